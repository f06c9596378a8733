"""Where a program's numbers are, and how they are paired with the data's positions."""

import datetime
import json
import math

import numpy as np
import pytest
from scipy.io import netcdf_file

from sale_botorch.evaluation.program import Program
from sale_botorch.evaluation.program_readings import Readings
from sale_botorch.evaluation.tables.dates import DateError, read_dates
from sale_botorch.evaluation.tables.text import TableError

T, Y, NAN = [0.0, 1.0, 2.0], [10.0, 20.0, 40.0], math.nan


@pytest.fixture
def read(tmp_path):
    """What a `Program` makes of an output, without the time that its process takes."""

    def read(content, **options):
        path = tmp_path / "out"
        if callable(content):
            with open(path, "w+b") as file:
                content(file)
        else:
            path.write_text(content)
        program, readings = Program(["true"], **options), Readings()
        readings.read(path, program.wanted)
        for error in readings.errors.values():
            raise error
        return program.outputs(readings)

    return read


def table(x, y):
    return "t y\n" + "".join(f"{a} {b}\n" for a, b in zip(x, y, strict=True))


def hdf5(file, units=None):
    with pytest.importorskip("h5py").File(file, "w") as root:
        root["t"], root["y"], root["fit/logl"] = T, np.float32(Y), -3.5
        root["t"].attrs["units"] = units or "s"


def netcdf(file):
    with netcdf_file(file, "w") as root:
        root.createDimension("t", 4)
        root.createVariable("t", "d", ["t"])[:] = [*T, 3]
        root.variables["t"].units = "hours since 2024-01-01 00:00:00"
        y = root.createVariable("y", "h", ["t"])
        y[:], y.scale_factor, y.add_offset, y._FillValue = [0, 20, 60, -1], 0.5, 10, np.int16(-1)


RECORDS = [{"t": t, "y": y} for t, y in zip(T, Y, strict=True)]
FILES = {
    "JSON": (json.dumps({"t": T, "y": Y}, indent=1), {}),
    "nested": (json.dumps({"t": T, "run": {"y": Y}}), {"column": "run.y"}),
    "keyed": (json.dumps({"run": {"t": T, "y": Y}}), {"key": "run/y", "column": None}),
    "records": (json.dumps({"rows": RECORDS}), {"key": "rows"}),
    "JSON lines": ("\n".join(map(json.dumps, RECORDS)), {}),
    "matrix": (json.dumps(np.c_[T, Y].tolist(), indent=1), {"column": 2, "at": 1}),
    "npy": (lambda file: np.save(file, np.c_[T, Y]), {"column": 2, "at": 1}),
    "fields": (lambda file: np.save(file, np.rec.fromarrays([T, Y], names="t,y")), {}),
    "npz": (lambda file: np.savez_compressed(file, t=T, y=Y), {}),
    "HDF5": (hdf5, {}),
    "NetCDF": (netcdf, {}),
    "pattern": ("t=0 y=10,\nok\nt=1 y=20\nt=2 y=40", {"pattern": r"t=(?P<t>\S+) y=(?P<y>\S+)"}),
}


@pytest.mark.parametrize(("content", "options"), FILES.values(), ids=FILES)
def test_every_kind_of_file_gives_the_same_curve(read, content, options):
    options = {"column": "y", "at": "t", "onto": [2, 0.5], **options}
    assert read(content, **options).tolist() == [40, 15]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("loglike = -3.5, steps = 10\n", {"pattern": r"loglike = (\S+)"}),
        ("loglike: -3.5D+00 steps = 10\n", {"pattern": "loglike"}),
        ("L = -9\nL = -3.5\n", {"pattern": r"(?s).*L = (\S+)"}),
        ('[INFO] 3 steps\n{"n": 3, "fit": {"logl": -3.5}}\n[done]\n', {"key": "fit.logl"}),
        ('{"log_density": -3.5}', {}),
        ('{"rate": 2}\n-3.5\n', {}),
        (hdf5, {"key": "/fit/logl"}),
        (lambda file: np.save(file, -3.5), {}),
    ],
)
def test_a_log_density_is_found_where_it_is_said_to_be(read, content, options):
    assert read(content, **options) == -3.5


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("L = -9\nL = -3.5\n", {"pattern": r"L = (\S+)"}, "finds 2 numbers"),
        ("L = -3.5e+02\n", {"pattern": r"L = (-?[\d.]+)"}, "only a part of a number"),
        ("L = -3.5\n", {"pattern": r"(\d\.\d)"}, "only a part of a number"),
        ("L = *****\n", {"pattern": "L ="}, "stars"),
        ('{"logl": -3.5, "n": 3}', {}, "Say which to read, with key"),
        ('{"steps": 3}', {}, "Say which to read"),
        ('{"logl": -3.5, "logl": 1}', {"key": "logl"}, "twice"),
        ('{"logl": true}', {"key": "logl"}, "not a real number"),
        ('{"fit": {"logl": 1}}', {"key": "fit.logll"}, "Did you mean 'logl'"),
        ('{"y": [1, 2', {"key": "y"}, "line 1: this is not JSON"),
        ('{"y": 1}\n"y": 2}\n{"y": 3}', {"column": "y"}, "line 2"),
        (lambda file: file.write(b"\x93NUMPY\x01"), {}, "cannot be read as .npy"),
        (lambda file: np.save(file, [1j]), {}, "not a real number"),
        (lambda file: np.save(file, np.array([{}])), {}, "cannot be read"),
    ],
)
def test_an_unclear_place_is_refused(read, content, options, message):
    with pytest.raises(TableError, match=message):
        read(content, **options)


def test_netcdf_brings_its_dates_and_fill_values(read):
    onto = ["2024-01-01 01:30", "2024-01-01 03:00"]
    np.testing.assert_allclose(read(netcdf, column="y", at="t", onto=onto), [30, NAN], atol=1e-6)
    with_units = {"column": "y", "at": "t", "onto": [datetime.date(2024, 1, 2)]}
    assert read(lambda file: hdf5(file, "days since 2024-1-1"), **with_units) == 20


@pytest.mark.parametrize("offset", [0, 2_460_000, 1_700_000_000])
def test_the_range_of_an_output_does_not_depend_on_its_offset(read, offset):
    content, options = table(np.add(T, offset), Y), {"column": "y", "at": "t"}
    assert read(content, **options, onto=[offset + 2 + 1e-6]) == 40
    with pytest.raises(TableError, match="outside that range"):
        read(content, **options, onto=[offset + 2.1])


@pytest.mark.parametrize("output", [1, -1], ids=["rising output", "falling output"])
@pytest.mark.parametrize("data", [1, -1], ids=["rising data", "falling data"])
@pytest.mark.parametrize("apart", [0, 1e-12])
def test_both_sides_of_a_step_pair_up(read, output, data, apart):
    content = table([0, 1, 1 + apart, 2][::output], [1, 2, 7, 8][::output])
    found = read(content, column="y", at="t", onto=[0.5, 1, 1, 1.5][::data])
    assert found[::data].tolist() == pytest.approx([1.5, 2, 7, 7.5])


def test_one_datum_or_replicates_on_a_step_come_after_it(read):
    content, options = table([0, 1, 1, 2], [1, 2, 7, 8]), {"column": "y", "at": "t"}
    assert read(content, **options, onto=[0, 1]).tolist() == [1, 7]
    assert read(content, **options, onto=[0, 0, 1, 1]).tolist() == [1, 1, 7, 7]
    with pytest.raises(TableError, match="step at 1, where the data have 3 rows"):
        read(content, **options, onto=[0, 1, 1, 1])


def test_two_sweeps_are_not_merged_but_further_points_of_one_are(read):
    x, options = np.array([0, 1, 2, 3, 0.5, 1.5, 2.5]), {"column": "y", "at": "t", "onto": [1.5]}
    assert read(table(x, x**2), **options) == 2.25
    with pytest.raises(TableError, match="line 6: .*two curves"):
        read("t y\n0 0\n1 1\n2 2\n\n0.5 0.9\n1.5 1.9\n", **options)
    for t, y in [(x, x + 9 * (x % 1)), ([0, 1, 2, 3, 2.5, 1.5, 0.5], [0, 1, 2, 3, 2.6, 1.6, 0.6])]:
        with pytest.raises(TableError, match="two curves"):
            read(table(t, y), **options)


@pytest.mark.parametrize("bad", [NAN, -9999.0, 1e30])
def test_nan_and_fill_values_reach_only_the_data_that_lean_on_them(read, bad):
    content = table([0, 0.1, 0.1 + 0.2, 0.4], [1, bad, 3, 4])
    found = read(content, column="y", at="t", onto=[0, 0.2999, 0.3, 0.35])
    np.testing.assert_allclose(found, [1, bad, 3, 3.5])


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-03-14 18:00", "2024-03-14T18:00:00.000", "2024/3/14 6:00 PM", "14.03.2024 18:00"),
        *("14/03/2024 18:00", "3/14/24 18:00", "14-Mar-24 18:00", "March 14th, 2024 6:00 p.m."),
        *("Thu, 14 Mar 2024 18:00:00 GMT", "2024-03-14T19:30+01:30", "20240314T18:00Z"),
    ],
)
def test_a_date_in_its_usual_spellings(cell):
    assert read_dates([cell]).values == np.datetime64("2024-03-14").astype(int) + 0.75


def test_the_order_of_day_and_month_is_never_guessed():
    assert np.diff(read_dates(["01/02/2024", "13/02/2024"]).values) == 12
    assert np.diff(read_dates(["01/02/2024", "01/03/2024"], "%m/%d/%Y").values) == 1
    for cells, message in [
        (["01/02/2024", "01/03/2024"], 'dates = "%d/%m/%Y" or dates = "%m/%d/%Y"'),
        (["13/02/2024", "02/14/2024"], "another order"),
        (["13/02/24"], "2013-02-24 or 2024-02-13"),
        (["2024-02-30"], "not a date"),
        (["2024-02-03 10:00Z", "2024-02-03 11:00"], "no time zone"),
    ]:
        with pytest.raises(DateError, match=message):
            read_dates(cells)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("t,y\n2024-01-31,1\n2024-02-02,3\n", {}),
        ("t y\n2024-01-31 1\n2024-02-02 3\nsteps 2\n", {}),
        ("t,hour,y\n31.01.2024,18:00,1\n01.02.2024,06:00,3\n", {}),
        ("t y\n20240131 1\n20240202 3\n", {}),
        ("t y\n0 1\n48 3\n", {"dates": "hours since 2024-01-31"}),
    ],
)
def test_dates_are_an_axis(read, content, options):
    onto = np.array(["2024-02-01"], "datetime64[ns]")
    assert read(content, column="y", at="t", onto=onto, **options) == 2


def test_dates_are_not_compared_with_numbers_or_across_time_zones(read):
    with pytest.raises(TableError, match="days since"):
        read(table([0, 30000], [1, 2]), column="y", at="t", onto=["2024-01-01"])
    with pytest.raises(TableError, match="time zone"):
        read("t,y\n2024-01-01T00:00+02,1\n", column="y", at="t", onto=["2024-01-01"])
