import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sale_botorch.evaluation.outages import Outage
from sale_botorch.evaluation.program import Program, ProgramError
from sale_botorch.evaluation.program_templates import Formats, Template, spelled

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the programs are shell scripts")
# One child stays in the program's process group, and one leaves it, as the ranks of MPI do.
FAMILY = """
sleep 300 & echo $! >> {pids}
{python} -S -c 'import os, time; os.setsid(); print(os.getpid(), flush=True); time.sleep(300)' >> {pids} &
echo $$ >> {pids}
wait
"""  # noqa: E501
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="orphans are only adopted on Linux")


@pytest.fixture
def program(tmp_path):
    def make(script, **options):
        (tmp_path / "model.sh").write_text(script)
        options = {"templates": ["model.sh"], "folder": "calls", "base": tmp_path, **options}
        return Program(["sh", "model.sh"], **options)

    return make


def folders(tmp_path):
    return sorted(path.name.partition("-")[0] for path in (tmp_path / "calls").iterdir())


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def family(tmp_path):
    pids = tmp_path / "pids"
    pids.touch()
    return FAMILY.format(pids=pids, python=sys.executable), lambda: pids.read_text().split()


def alive(pids):
    return [pid for pid in pids if psutil.pid_exists(int(pid))]


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.text(st.characters(exclude_characters="{}")), min_size=3, max_size=3),
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from(["a", "k.1", "λ max", "$(x)", "\\1", "2nd"]),
    st.sampled_from(["", " ", "\t"]),
)
def test_a_template_changes_only_its_places_and_keeps_every_bit(texts, value, name, space):
    template = Template("input", f"{{{{{space}{name}{space}}}}}".join(texts))
    assert template.places() == {name: texts[0].count("\n") + 1}
    assert template.filled({name: value}) == spelled(value).join(texts)
    assert float(spelled(value)).hex() == value.hex() and "." in spelled(value)


def test_a_number_format_gives_every_place_the_same_rounded_value(program):
    model = program("echo '{{a:8.2f}}|{{ a:.4e }}|{{a}}|{{n:3d}}|' > out; echo 1", keep=True)
    model({"a": 1.23456, "n": 6.7})
    assert next(model.folder.glob("*/out")).read_text() == "    1.23|1.2300e+00|1.23|  7|\n"
    with pytest.raises(ValueError, match="123460.00 does not fit {{a:8.2f}}"):
        model({"a": 123456.0, "n": 1})
    with pytest.raises(NameError, match="A number format is written as"):
        program("echo {{a:F10.4}}")({"a": 1.0})


def test_a_format_keeps_a_value_within_its_bounds_or_refuses_them():
    formats = Formats("a", ["6.2f"])
    assert [formats.within(x, 0.001, 0.996) for x in (0.002, 0.503, 0.9955)] == [0.01, 0.5, 0.99]
    assert formats.within(0.001, 0, 1) == 0.01
    for bounds, cause in [((0, 0.05), "fewer than 10"), ((0, 1e3), "fit"), ((0.125,) * 2, "fixed")]:
        with pytest.raises(ValueError, match=cause):
            formats.check(*bounds)


def test_braces_of_other_languages_stay():
    template = Template("input", "R1 {{{R}}} {R} {{1, 2.5e3}} {{1},{2}} {{}} n={{n}}")
    assert list(template.places()) == ["R", "n"]
    filled = template.filled({"R": 1e-7, "n": 40})
    assert filled == "R1 {1.0e-07} {R} {{1, 2.5e3}} {{1},{2}} {{}} n=40"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_template_keeps_its_encoding_and_line_ends(tmp_path, encoding):
    (tmp_path / "in.txt").write_bytes("25 °C\r\nµ = {{µ}}\r\n".encode(encoding))
    options = {"templates": "in.txt", "keep": True, "folder": "calls", "base": tmp_path}
    assert Program(["echo", "{{µ}}"], **options)({"µ": 0.1 + 0.2}) == 0.1 + 0.2
    (kept,) = tmp_path.glob("calls/good-*/in.txt")
    assert kept.read_bytes() == "25 °C\r\nµ = 0.30000000000000004\r\n".encode(encoding)


def test_parallel_calls_have_a_folder_each_and_leave_none(program, tmp_path):
    model = program("echo {{a}} > out; sleep 0.1", output="out")
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(model, [{"a": a} for a in range(4)])) == [0, 1, 2, 3]
    assert folders(tmp_path) == []


def test_there_is_no_shell(tmp_path):
    model = Program(["echo", "$(echo 5); echo `echo x` *", "{{a}}"], folder=tmp_path)
    with pytest.raises(ProgramError):
        model({"a": 1})
    (printed,) = tmp_path.glob("*/stdout.txt")
    assert printed.read_text() == "$(echo 5); echo `echo x` * 1\n"


def test_files_standard_input_and_a_program_beside_them(tmp_path):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "first").write_text("1\n")
    (tmp_path / "second").write_text("2\n")
    (tmp_path / "in").write_text("{{a}}\n")
    (tmp_path / "model").write_text("#!/bin/sh\ncat tables/first $1 -; echo spoilt > $1\n")
    (tmp_path / "model").chmod(0o755)
    model = Program(
        ["./model", "second"],
        templates=["in"],
        files=["tables"],
        stdin="in",
        column=1,
        base=tmp_path,
    )
    assert pickle.loads(pickle.dumps(model))({"a": 3.5}).tolist() == [1, 2, 3.5]
    assert (tmp_path / "second").read_text() == "2\n"


def test_columns_are_interpolated_to_the_data(program):
    script = "printf 't u v\\n2 4 0\\n1 2 {{a}}\\n1e-12 0 0\\n3 nan inf\\n'"
    outputs = program(script, column=["U", 3], at="t", onto=[1.5, 0, 2])({"a": 8})
    assert list(outputs) == ["U", "3"]
    np.testing.assert_allclose([outputs["U"], outputs["3"]], [[3, 0, 4], [4, 0, 0]])


ROWS = "1 1.50e+00\\n2 2.50e+00\\n3 3.50e+00\\n"


@pytest.mark.parametrize(
    ("script", "cause", "mismatch"),
    [
        (
            f"printf '{ROWS}4 1\\n' > out; echo diverged >&2; exit 3",
            "status 3; stderr: diverged",
            0,
        ),
        ("kill -SEGV $$", "killed by SIGSEGV", 0),
        ("kill -TERM $$", "killed by SIGTERM", 0),
        ("touch out.txt", "it wrote no out. Did you mean 'out.txt'", 0),
        ("touch out", "no row of numbers", 0),
        (f"printf '{ROWS}4 4.5' > out", "line 4: the file is half written", 0),
        (f"printf '{ROWS}4 4.50e+0' > out", "line 4: the file is half written", 0),
        (f"printf '{ROWS}4 4.50e' > out", "line 4", 0),
        (f"printf '{ROWS}4' > out", "line 4", 0),
        ("printf '1 NaN\\n4 NaN\\n' > out", "all its numbers are NaN", 0),
        (
            f"printf '{ROWS}' > out",
            "from 1 to 3, and the data lie outside that range, from 1 to 4",
            1,
        ),
        (f"printf '{ROWS}4 1\\n3 7\\n' > out", "line 5: its column `at` has 3 twice", 1),
        ("printf '1\\n4\\n' > out", "no column 2", 1),
    ],
)
def test_a_failed_call_keeps_and_names_its_folder(program, tmp_path, script, cause, mismatch):
    with pytest.raises(ProgramError, match=cause) as caught:
        program(script, output="out", column=2, at=1, onto=[1, 4])({"a": 1.5})
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error.folder) in str(error) and error.mismatch == mismatch
    assert folders(tmp_path) == ["failed"] and (error.folder / "stderr.txt").exists()
    assert "a = 1.5" in (error.folder / "failure.txt").read_text()


def test_a_missing_line_end_is_suspect_only_where_other_calls_had_one(program):
    model = program("printf -- -12; [ {{a}} = 0 ] || echo .5")
    assert (model({"a": 0}), model({"a": 1})) == (-12, -12.5)
    with pytest.raises(ProgramError, match="half written"):
        model({"a": 0})


@on_linux
def test_an_output_that_a_child_still_writes_is_no_result(program):
    with pytest.raises(ProgramError, match="still writing out"):
        program("exec > out; echo 1; sleep 300 &", output="out")({})


@pytest.mark.parametrize("files", [["results"], ["results/out"]])
def test_an_old_output_is_never_read(program, tmp_path, files):
    (tmp_path / "results").mkdir()
    (tmp_path / "results" / "out").write_text("1\n")
    with pytest.raises(ProgramError, match="wrote no results/out"):
        program("true", files=files, output="results/out")({})


def test_a_timeout_is_a_failed_call(program, tmp_path):
    with pytest.raises(ProgramError, match="timeout after 0.1 s"):
        program("sleep 300", timeout=0.1)({})
    assert folders(tmp_path) == ["failed"]


@on_linux
def test_a_call_that_is_given_up_ends_all_its_children(program, tmp_path):
    script, pids = family(tmp_path)
    with pytest.raises(Outage):
        program(script).run({}, print, unwanted=lambda: len(pids()) == 3)
    assert alive(pids()) == [] and folders(tmp_path) == []


@on_linux
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "SIGKILL"])
def test_no_process_outlives_its_job(tmp_path, number):
    script, pids = family(tmp_path)
    code = (
        "import signal, sys; from sale_botorch.evaluation.program import Program\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "assert 'torch' not in sys.modules\n"
        f"Program(['sh', '-c', {script!r}], folder={str(tmp_path)!r})({{}})"
    )
    root = Path(__file__).parents[2]
    with subprocess.Popen([sys.executable, "-c", code], cwd=root, start_new_session=True) as job:
        wait_for(lambda: len(pids()) == 3 or job.poll() is not None)
        os.killpg(job.pid, number)
    assert len(pids()) == 3
    wait_for(lambda: not alive(pids()))


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 'write: No space left on device' >&2; exit 1", "disk is full"),
        ("kill -TERM $PPID $$", "ended from outside"),
    ],
)
def test_the_machines_faults_are_not_the_points(program, tmp_path, script, cause):
    with pytest.raises(Outage, match=cause):
        program(script)({})
    assert folders(tmp_path) == []


def test_a_program_that_changes_or_goes_during_a_run_is_an_outage(tmp_path):
    shutil.copy(shutil.which("echo"), tmp_path / "echo")
    model = Program(["./echo", "1"], base=tmp_path)
    assert model({}) == 1
    (tmp_path / "echo").write_text("echo 2\n")
    with pytest.raises(Outage, match="changed during the run"):
        model({})
    with pytest.raises(Outage, match="could not be started.*#!/bin/sh"):
        Program(["./echo"], base=tmp_path)({})
    (tmp_path / "echo").unlink()
    with pytest.raises(Outage, match="disappeared"):
        model({})


def test_the_fingerprint_follows_what_the_program_is_given(program, tmp_path):
    (tmp_path / "table").write_text("1")
    first = program("echo 1", files=["table"]).fingerprint()
    assert program("echo 1", files=["table"], timeout=5, keep=True).fingerprint() == first
    others = [program("echo 2", files=["table"]), program("echo 1", files=["table"], column=1)]
    (tmp_path / "table").write_text("2")
    others.append(program("echo 1", files=["table"]))
    assert len({first, *(other.fingerprint() for other in others)}) == 4


def test_a_point_must_have_the_names_of_the_templates(program, tmp_path):
    model = program("echo {{rate}}")
    with pytest.raises(TypeError, match='pass_as="dict"'):
        model(np.ones(1))
    with pytest.raises(NameError, match="{{rate}} is no parameter. Did you mean 'Rate'"):
        model({"Rate": 1.0})
    assert not (tmp_path / "calls").exists()
