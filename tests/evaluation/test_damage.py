"""Every line of a table is a header, a row, or plainly neither."""

import math
import random

import numpy as np
import pytest

from sale_botorch.evaluation.tables.table import read_number, read_table
from sale_botorch.evaluation.tables.text import TableError

NAN = math.nan


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("damage") / "data.txt"

    def read(content, *columns, **options):
        path.write_text(content, encoding="utf-8")
        if not columns:
            return read_number(path, "output")[0]
        table = read_table(path, columns, **options)
        return [table.column(column).tolist() for column in columns]

    return read


def damaged(rng, cells, delimiter):
    """A line that spells no other valid row: none of these deletes a cell or changes a digit."""
    cells, i = list(cells), rng.randrange(len(cells))
    cell, j = cells[i], rng.randrange(len(cells[i]))
    how = rng.randrange(11)
    if how == 0:
        cells = ["*" * len(cell) for cell in cells]
    elif how == 1:
        cells[:2] = [cells[0] + cells[1].replace(" ", "1")]
    elif how == 2:
        left, right = rng.choice(["[]", "()", "{}", '""', ("[[", "]"), ("[", ""), ("", "]")])
        return left + delimiter.join(cells) + right
    elif how == 3:
        return rng.choice([other for other in ",;\t|" if other != delimiter]).join(cells)
    else:
        cells[i] = [
            "*" * len(cell),
            cell + rng.choice(["s", "kg", "%", "°C"]),
            cell + rng.choice([" s", " kg"]),
            f"({cell.strip()})",
            cell[:j] + rng.choice("OlxZ?") + cell[j:],
            cell.replace(".", ". "),
            "#REF!".rjust(len(cell)),
        ][how - 4]
    return delimiter.join(cells)


def test_after_one_line_is_damaged_the_numbers_are_the_same_or_refused(read):
    rng, refused = random.Random(0), 0
    for _ in range(1500):
        width, count = rng.choice([2, 3, 4]), rng.choice([4, 7])
        delimiter = rng.choice([",", ";", "\t", " ", ""])
        form = rng.choice(["{:.2f}", "{:.4e}"] if delimiter else ["{:9.2f}", "{:12.4e}"]).format
        rows = [
            [form((row + 1) / 2), *(form(rng.uniform(10, 99)) for _ in range(width - 1))]
            for row in range(count)
        ]
        names = [name.rjust(0 if delimiter else len(rows[0][0])) for name in "tyzu"[:width]]
        lines = [delimiter.join(row) for row in rows]
        place = rng.choice([0, count // 2, count - 1])
        lines[place] = damaged(rng, rows[place], delimiter)
        header = rng.random() < 0.7
        content = "\n".join([delimiter.join(names)] * header + lines) + "\n"
        chosen = sorted(rng.sample(range(width), rng.randint(1, width)))
        columns = ["tyzu"[i] if header else i + 1 for i in chosen]
        try:
            found = read(content, *columns, chatter=rng.random() < 0.5)
        except TableError:
            refused += 1
        else:
            assert found == [[float(row[i]) for row in rows] for i in chosen], content
    assert 500 < refused < 1400


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id,x,y\n1,1,2\n2,2,3\nctrl,3,4\n", [2, 3, 4]),
        ("id,x,y\nctrl,1,2\n2,2,3\n3,3,4\n", [2, 3, 4]),
        ("id,x,y\nblank,1,1\n2,2,3\n3,3,4\n", [1, 3, 4]),
        ("id,x,y\n1,1,2\n2,2,3\nSD,0.7,0.7\n", [2, 3]),
        ("x,y\n1,20.5\n2,30.5\n3,10\nYhteensä,61.0\n", [20.5, 30.5, 10]),
        ("id,y\n#1,2\n#2,3\n", [2, 3]),
        ('id,y\nA,2\n"#2",3\n', [2, 3]),
        ("id,y\nwell 1,2\nwell 2 #3,3\n", [2, 3]),
        ("x,well,y\n1,A,2\n2,B2 #3,3\n", [2, 3]),
        ("id,x,y\n1,1,2\n# 2,2,9\n3,3,4\n", [2, 4]),
        ("x,y\n2,\n\n3,1\n4,2\n", [NAN, 1, 2]),
        ("day,y\n2024-01-01,\n2024-01-02,1\n2024-01-03,\n", [NAN, 1, NAN]),
        ('y\n""\n2\n', [NAN, 2]),
        ("x y\n[[0. 1.]\n [1. 2.]\n [2. 3.]]\n", [1, 2, 3]),
        ("x,y\n(0.0, 1.0)\n(1.0, 2.0)\n", [1, 2]),
        ("x y\n0 1\n\x1b[31m1 2\x1b[0m\n", [1, 2]),
        ("x y\n0 1\n1 2\n\nx y\n2 3\n3 4\n", [1, 2, 3, 4]),
        ("when y\n2024-01-05 12:00 1.5\n2024-01-05 13:00 2.5\n", [1.5, 2.5]),
    ],
)
def test_an_unusual_row_is_read(read, content, expected):
    np.testing.assert_array_equal(read(content, "y")[0], expected)


@pytest.mark.parametrize(
    ("content", "chatter", "message"),
    [
        ("  x    y\n0.0  1.0\n1.01500.0\n2.0  3.0\n", True, "line 3"),
        ("  x    y\n0.0  1.0\n1.0  2.0\n2.0*****\n", True, "line 4: .*stars"),
        ("  x   z   y\n  1  10  20\n  2  111200\n  3  12  22\n", False, "line 3"),
        ("x y\n0 1\n1 2\n2 3\nsolver failed to converge\n4 5\n", True, "line 5: .*a row seems"),
        ("x y\n0.0 1.0\nwriting now... 0.4 2.0\n1.0 3.0\n", True, "line 3"),
        ("x y\n[[0. 1.]\n [1. 2.]\n ...\n [9. 3.]]\n", True, "line 4: rows were left out"),
        ("id,x,y\n1,1,2\n#2,2,3\n3,3,4\n", False, "line 3: .*comment, or a row"),
        ("x y\n1 2 g\n2 3 g\n3 4 kg\n", False, "line 4: .*a unit of its own"),
        ("x  y  z\n0  1  2\n7  8\n1  1  2\n7  8\n", True, "line 3"),
        ("id,x,y\n1,1,2\n2,2,3\nMax,3,9\n", False, "line 4"),
        ("x,y\n1,2\n2,3\nend,4\n", False, "line 4: .*skip = '\\^end'"),
        ("x,y\n1,2\n2,4\nMean,3\n3,4\n", False, "line 4: .*sums up"),
        ("x,y,z\n1,20,1\n2,21,2\n3,1\n4,22,1\n", False, "line 4: .*2 of 3 cells"),
        ("x,y,note\n1,2,a\n2,2,5,\n3,4,\n", False, "line 3: .*cut in two"),
        ("x y\n0 1\n1 2\n\nx y\n0.5 9\n1.5 9\n", True, "line 5: .*two tables"),
        ("# x y\n0 1\n1 2\n# x z\n0 9\n1 9\n", False, "line 4: .*two tables"),
        ("x y\n0 1\n1 2\n\na b c\n1 2 3\n\nx y\n2 3\n", True, "line 8: a second table"),
    ],
)
def test_a_doubtful_line_is_refused_with_its_number(read, content, chatter, message):
    with pytest.raises(TableError, match=message):
        read(content, "x", "y", chatter=chatter)


@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
@pytest.mark.parametrize(
    "line",
    ["Elapsed 0.53", "iterations 20", "STOP 0", "real\t0m0.003s", "(c) 2024", "chi2 1.5"],
)
def test_a_figure_under_a_table_is_no_row(read, delimiter, line):
    table = "x y\n0.5 1\n1.0 2\n1.5 3\n".replace(" ", delimiter)
    assert read(f"{table}{line}\n", "y") == [[1, 2, 3]]


def test_another_word_under_a_table_is_refused_if_it_has_the_cells_of_a_row(read):
    assert read("x y z\n0.5 1 7\n1.0 2 8\nEnergy 0.53\n", "y") == [[1, 2]]
    assert read("id y z\nA 1 7.5\nB 2 8.5\nCPU time 0.02\n", "y") == [[1, 2]]
    for last in "blank 0.53", "ERR 0.53":
        with pytest.raises(TableError, match="line 4"):
            read(f"x y\n0.5 1\n1.0 2\n{last}\n", "y")


def test_keys_settle_what_the_file_leaves_open(read):
    assert read("x,y\n1,2\n2,3\nend,4\n", "x", "y", skip=["^end"]) == [[1, 2], [2, 3]]
    twice = "x y\n0 1\n1 2\n\nx y\n0 8\n1 9\n"
    assert [read(twice, "y", table=n)[0] for n in (1, 2, -1)] == [[1, 2], [8, 9], [8, 9]]
    found = read("id,y\nA,n.d.\nB,-9999\nC,1\n", "y", missing=["N.D.", -9999])
    np.testing.assert_array_equal(found, [[NAN, NAN, 1]])


def test_a_program_may_print_another_table_after_its_own(read):
    assert read("x y\n0 1\n1 2\nu v w\n" + "1 2 3\n" * 9, "y", chatter=True) == [[1, 2]]
    assert read("x y z\n0 1 0\nWarning: stiff\nsteps 12\n1 2 0\n", "y", chatter=True) == [[1, 2]]


@pytest.mark.parametrize(
    "printed",
    [
        "Error in line 12",
        "iterations: 20\n**********",
        "iterations: 20",
        "loglike = -3.5, steps = 10",
        "loglike = ******\nx = 2.5",
        "12\nloglike = -3.5",
        "Elapsed: 0.5",
        "dt = 0.01",
        "Result: ****\n12",
        "Segmentation fault 11",
        "chi2 = 3.5",
        "-log L = 3.5",
        "Segmentation fault: 11",
        "n = 3",
        "Retry 2",
        "Found 12 modes",
        "The mesh was refined 2.5 fold",
        "energy = -3.5e\nx = 2.5",
        "x = 2.5\n********",
        "converged: iterations = 20",
    ],
)
def test_another_number_is_not_taken_for_the_log_density(read, printed):
    with pytest.raises(TableError, match="pattern = "):
        read(printed)


@pytest.mark.parametrize(
    "form",
    [
        *("lnL {}", "result = {}", "took 3s\nlogp={}", "[{}]", "n: 2\n{}", "energy = {}"),
        *("Total energy: {} eV", "Solver 1.2.3\n2024-03-01\ntook 3s\nE={}", "Done. E = {}"),
        *("*****\n{}\n*****", "Log-likelihood (no errors): {}", "signal loglike = {}"),
    ],
)
@pytest.mark.parametrize("value", [-3.5, 2.5, -3, 0])
def test_a_log_density_is_read_whatever_its_value(read, form, value):
    assert read(form.format(value)) == value
