import math
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sale_botorch.evaluation.tables import text
from sale_botorch.evaluation.tables.table import read_number, read_table
from sale_botorch.evaluation.tables.text import TableError

NAN = math.nan
T, Y = [0.5, 1.0, 2.0], [0.001, -2.5, 1200.0]
CLEAN = "t,y\n0.5,0.001\n1,-2.5\n2,1200\n"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "data.txt"


def read(path, content, *columns, **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = read_table(path, columns, **options)
    return [table.column(column).tolist() for column in columns]


SAME_TABLE = {
    "clean": CLEAN,
    "no line end": CLEAN.strip(),
    "old Mac": CLEAN.replace("\n", "\r"),
    "DOS": CLEAN.replace("\n", "\r\n") + "\x1a",
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": f"Messung bei 25 °C – Müller\n{CLEAN}".encode("cp1252"),
    "German": "t;y\n0,5;0,001\n1;-2,5\n2;1.200,0\n",
    "French": "t;y\n0,5;0,001\n1;\u22122,5\n2;1\u202f200\n",
    "declared": "sep=;\nt;y\n0,5;1E-03\n1;-2,5\n2;1200\n",
    "quoted decimal commas": '"t","y"\n"0,5","0,001"\n"1","-2,5"\n"2","1200"\n',
    "quoted thousands": 't,y\n0.5,0.001\n1,-2.5\n2,"1,200"\n',
    "decimal commas and spaces": "t y\n0,5 0,001\n1,0 -2,5\n2,0 1200,0\n",
    "comma and space": " T , Y \n0.5, 0.001\n1, -2.5\n2, 1200\n",
    "tabs that align": "t\t\ty\n0.5\t0.001\n1\t\t-2.5\n2\t\t1200\n",
    "Fortran": "  t  y\n 5.0D-01 1.0d-03\n 1.0D+00-2.5D+00\n 2.0D+00 0.12+004\n",
    "savetxt": "# t y\n5.0e-01 1.0e-03\n1.0e+00 -2.5e+00\n2.0e+00 1.2e+03\n",
    "Markdown": "| t | y |\n|---|--:|\n| 0.5 | 0.001 |\n| 1 | -2.5 |\n| 2 | 1200 |\n",
    "titles": f"Run 3 of 5\nTemperature,27\n2024-03-01\n\n# by A. N. Other, 2024\n{CLEAN}",
    "title like the header": "y against t\n" + CLEAN.replace(",", " "),
    "a number for a title": f"2024\n{CLEAN}",
    "SPICE's remarks": CLEAN.replace("-2.5\n", "-2.5\n* new probe\n"),
    "lists": "t,y\n[0.5, 0.001]\n[1, -2.5]\n[2, 1200]\n",
    "units": CLEAN.replace("y\n", "y\n(s),(1/m)\n"),
    "no units": CLEAN.replace("y\n", "y\n-,-\n"),
    "four digits": "t;y\n5,000E-01;1,000E-03\n1,000E+00;-2,500E+00\n2,000E+00;1,200E+03\n",
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "margins": ",,,\n,Title,,\n,t,y,\n,0.5,0.001,\n,1,-2.5,\n,2,1200,\n,,,\n",
    "total": f"{CLEAN}\nTotal,1197.501\nEnd of data\n",
    "remarks": CLEAN.replace("-2.5\n", "-2.5  # odd, 2 tries\n# new probe\n"),
    "notes": 't,y,note\n0.5,0.001,"first;\n1,2"\n1,-2.5\n2,1200,on 12 March 2024 again\n',
    "pages": "t y\n----\n0.5 0.001\n\ft y\n----\n1 -2.5\n2 1200\n",
    "count first": "# t y\n3\n0.5 0.001\n1 -2.5\n2 1200\n",
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
@pytest.mark.parametrize("chatter", [False, True])
def test_a_table_reads_the_same_in_every_form(path, content, chatter):
    assert read(path, content, "t", "y", chatter=chatter) == [T, Y]
    assert read(path, content, 1, 2, chatter=chatter) == [T, Y]


@pytest.mark.parametrize(
    ("content", "column", "expected"),
    [
        ("t,y\n1,\n2,NA\n3,#N/A\n4,nan\n5\n6,7\n", "y", [NAN] * 5 + [7]),
        ("a\tb\tc\n1\t\t3\n4\t5\t\n", "b", [NAN, 5]),
        ("  a    b    c\n1.0  2.0  3.0\n4.0       6.0\n", "c", [3, 6]),
        ("t y\n1 2\n3\n", "y", [2, NAN]),
        ("1 2 3\n4  6\n", 2, [2, NAN]),
        ("site,y\nA,1\nB,\nC 2,3\n", "y", [1, NAN, 3]),
        ("site,y\nA,1\nB,2\nMean,1.5\n", "y", [1, 2]),
        ("Voltage, V\n1,5\n", "voltage, v", [1.5]),
        ("site\ty\nA\t1\nB 2\t3\n", 2, [1, 3]),
        ("site , y\nA , 1\nB 2 , 3\n", 2, [1, 3]),
        ("when,y\n2024-01-05 12:00,1.5\n2024-01-06 12:00,2.5\n", 2, [1.5, 2.5]),
        ("y\n1,5\n2\n", "y", [1.5, 2]),
        ("y\n1,234.5\n2.5\n", "y", [1234.5, 2.5]),
        ("0,05\n1,5\n", 1, [0.05, 1.5]),
        ("1,5\n2,7\n", 2, [5, 7]),
        ("t,y\n1,5\n2,7\n", 1, [1, 2]),
        ("t;y\n1;1,234\n", "y", [1.234]),
        ("t y\n1 1.234\n", "y", [1.234]),
        ("time (s) volts (V)\n1 2\n", "Volts  (V)", [2]),
        ("wall time   top speed\n1 2\n", "top speed", [2]),
        ("#,x,y\n1,2,3\n", "y", [3]),
        ('"x" "y"\n"1" 0.5 7\n"2" 0.6 8\n', "x", [0.5, 0.6]),
        (",x,y\n0,0.5,7\n1,0.6,8\n", "x", [0.5, 0.6]),
        ("V,v\n1,2\n", "v", [2]),
        ("t,300,400\n1,2,3\n", "400", [3]),
        ("I (µA)\n5\n".encode("cp1252"), "i (\u03bca)", [5]),
    ],
)
def test_particular_tables(path, content, column, expected):
    np.testing.assert_array_equal(read(path, content, column)[0], expected)


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("1,5\n2,7\n", 1, "line 1: '1,5' may be one number or two"),
        ("Voltage, V\n1,5\n2,7\n", 1, "line 2: '1,5' may be one number or two"),
        ("t;y\n1;987\n2;1.234\n", "y", "line 3: '1.234' may mean 1.234 or 1234"),
        ("t\ty\n1\t1,234\n", "y", "line 2: '1,234' may mean"),
        ("t;y\n0,5;0,987\n1,5;1.023\n", "y", "line 3: '1.023' may mean"),
        ("t,y\n1,5,2,5\n", "y", "line 2: it has 4 cells where the header has 2"),
        ("1,2\n3,4,5\n6,7\n", 2, "line 2: it has 3 cells"),
        ("t,y\n1,2.O\n2,3\n", "y", "line 2: '2.O' in 'y' is not a number"),
        ("t,y\n1,2\n2,<0.1\n", "y", "line 3: '<0.1'"),
        ("t,y\nabout 1,2\n2,3\n", "t", "line 2: 'about 1'"),
        ("t,y\n1x,2\n2,3\n", 1, "line 2: '1x'"),
        ("t,y\n1,2\n2,12%\n3,4\n", "y", "line 3: '12%'"),
        ("t,y\n1,2\n#REF!,3\n3,4\n", "t", "line 3: '#REF!'"),
        ("1.0 2.0\n2.0 ******\n", 2, "line 2: .*Fortran prints stars"),
        ("1 2 3\n4 6\n7 8 9\n", 2, "line 2: it has 2 of 3 cells"),
        ("t,y\n1,2\n\nt,z\n1,3\n", "y", "line 4: .*two tables"),
        ("t,y\n1,2\n\ny,t\n3,1\n", "y", "line 4: .*two tables"),
        ("t,voltage\n1,2\n", "votlage", "line 1: there is no column .*Did you mean 'voltage'"),
        ("1,2.5\n", "y", "line 1: .*No header"),
        ("1,2.5\n", 3, "line 1: there is no column 3"),
        ("y,t,Y \n1,2,3\n", " y", "line 1: columns 1 and 3"),
        ("wall time y\n1 2\n", "time", "line 1: the header has 3 words"),
        ("t,y\n", "y", "no row of numbers"),
        ("", 1, "no row of numbers"),
        (b"1 2\n3 4\n\0\0\0\0", 1, "line 3: .*not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), 1, "Save it as .xlsx or CSV"),
    ],
)
def test_an_unclear_table_is_refused_with_its_line(path, content, column, message):
    with pytest.raises(TableError, match=f"^data.txt.*{message}"):
        read(path, content, column)


def test_the_decimal_mark_settles_what_the_file_leaves_open(path):
    assert read(path, "1,5\n2,7\n", 1, decimal=",") == [[1.5, 2.7]]
    assert read(path, "1,5\n2,7\n", 1, decimal=".") == [[1, 2]]
    assert read(path, "1;987\n2;1.234\n", 2, decimal=",") == [[987, 1234]]
    assert read(path, "1;987\n2;1.234\n", 2, decimal=".") == [[987, 1.234]]


def test_a_programs_messages_may_surround_its_table(path):
    printed = "Solver 2.1\nstep 1 of 2\nt y\n0.5 0.001\nWarning: step cut to 0.1\n1 -2.5\n2 1200\n"
    assert read(path, printed + "Done in 0.3 s\n", 1, 2, chatter=True) == [T, Y]
    assert read(path, printed + "\nsteps cuts\n12 1\n", "t", "y", chatter=True) == [T, Y]


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("-12.5", -12.5),
        ("  -1.25D+01\r\n", -12.5),
        ("-12,5\n", -12.5),
        ("solver 2.1, 3 steps\n-12.5\ndone in 2 s\n", -12.5),
        ("# run 7\nlog density = -12.5\n", -12.5),
        ("-Infinity\n", -math.inf),
    ],
)
def test_one_number(path, printed, expected):
    path.write_text(printed)
    assert read_number(path, "output")[0] == expected


@pytest.mark.parametrize(
    "printed", ["1\n2\n", "-12.5 0.1\n", "step 3: -12.5\n", "ok\n", "-1,234\n"]
)
def test_one_number_is_not_guessed(path, printed):
    path.write_text(printed)
    with pytest.raises(TableError):
        read_number(path, "output")


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def test_a_workbook(path):
    rows = [
        ["Run", 3],
        [],
        [None, " T", "Y"],
        [None, 0.5, 1.234],
        [None, "1,5", None],
        [None, 2, 7],
    ]
    save_workbook(path, notes=[["Measured in", 2024]], data=rows)
    np.testing.assert_array_equal(read(path, None, "t", "y"), [[0.5, 1.5, 2], [1.234, NAN, 7]])
    with pytest.raises(TableError, match="'notes', 'data' each hold a table"):
        read(path, None, 1)
    assert read(path, None, 1, sheet="Data") == [[0.5, 1.5, 2]]


def test_a_formula_that_was_never_computed_is_not_a_missing_value(path):
    save_workbook(path, data=[["t", "y"], [1, 2], [2, "=B2*2"]])
    with pytest.raises(TableError, match="sheet 'data', line 3: .*formulas"):
        read(path, None, "y")


def test_a_table_past_the_limit_is_refused_unread(path):
    with open(path, "wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(TableError, match="the limit is 50 MB"):
        read(path, None, 1)
    with pytest.raises(TableError, match="2,000,000 lines"):
        read(path, "1\n" * 2_000_000, 1)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(text.MAX_BYTES + 1))
    with pytest.raises(TableError, match="once unpacked"):
        read(path, None, 1)


FORMATS = {
    "shortest": repr,
    "C": "{:.16e}".format,
    "Fortran": lambda x: f"{x:.16E}".replace("E", "D"),
    "short": "{:.3E}".format,
    "fixed": "{:.3f}".format,
    "whole": "{:.0f}".format,
}


@st.composite
def written_tables(draw):
    """The bytes of a table, its numbers, its names, and whether it could be read in two ways."""
    width = draw(st.integers(1, 4))
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", " ", "    "]))
    mark = "." if "," in delimiter else draw(st.sampled_from(".,"))
    form = draw(st.sampled_from(sorted(FORMATS)))
    number = st.floats(-1e6, 1e6).map(FORMATS[form])
    cell = number if width == 1 or delimiter.isspace() else number | st.sampled_from(["", "NA"])
    row = st.tuples(number, *[cell] * (width - 1))
    rows = draw(st.lists(row, max_size=5))
    rows.insert(draw(st.integers(0, len(rows))), draw(st.tuples(*[number] * width)))
    numbers = [[NAN if c in ("", "NA") else float(c.replace("D", "E")) for c in r] for r in rows]
    names = ["time", "Größe", "v(1)", "y_2"][:width] if draw(st.booleans()) else []
    above = ["Results of run 7", "# made 2024-03-01, by hand", "% 1 2 3", ""]
    lines = draw(st.lists(st.sampled_from(above), max_size=3))
    spell = draw(st.sampled_from([str, str.upper]))
    lines += [delimiter.join(map(spell, names))] * bool(names)
    for cells in rows:
        lines += [delimiter.join(cells).replace(".", mark)] + [""] * draw(st.integers(0, 1))
    content = draw(st.sampled_from(["\n", "\r\n"])).join(lines)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    # Three decimals may be thousands, and a lone comma between digits may be a delimiter.
    unclear = form in ("fixed", "shortest") and (mark == ",") != (delimiter == ";" and width > 1)
    unclear |= width == 1 and mark == "," and (form == "fixed" or not names)
    return content.encode(encoding), np.array(numbers), names, unclear


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(written_tables())
def test_any_ordinary_table_gives_its_numbers_or_a_question(path, written):
    content, numbers, names, unclear = written
    for columns in filter(None, (names, range(1, numbers.shape[1] + 1))):
        try:
            np.testing.assert_array_equal(read(path, content, *columns), numbers.T)
        except TableError as error:
            assert unclear and "decimal" in str(error)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.text('0123456789.,;\t\n\n  "#-eyNA|', max_size=40), st.sampled_from([1, 2, "y"]))
def test_any_text_gives_numbers_or_a_table_error(path, content, column):
    try:
        values = read(path, content, column)[0]
    except TableError as error:
        assert str(error).startswith("data.txt")
    else:
        assert 1 <= len(values) <= content.count("\n") + 1
