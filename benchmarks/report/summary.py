"""The headline table on our own problems, in `docs/benchmarks.md`."""

from benchmarks import suite
from benchmarks.awkward.problems import PROBLEMS as AWKWARD
from benchmarks.markdown import table
from benchmarks.metrics import WRONG_TV
from benchmarks.problems.simulators import SIMULATOR_NAMES
from benchmarks.records import at, middle
from benchmarks.report.simulators import FORMS, end_of, simulator_runs
from benchmarks.simulators.switches import KINDS


def summary() -> str:
    """A row for each kind of problem, from the runs that stop by themselves."""

    def simulators(parts: list[str], name: str) -> list:
        return [end_of(run) for part in parts for run in simulator_runs(part, name)]

    kinds = {
        "Simulators": [simulators(list(FORMS), name) for name in SIMULATOR_NAMES],
        "Simulators with a switch": [simulators(["switches"], n) for n in KINDS if n != "smooth"],
        "Log densities, up to 6 parameters": [
            at("defaults", "sale_defaults", name) for name in suite.UP_TO_SIX_PARAMETERS
        ],
        "With steps, holes or noise": [at("awkward", "sale_defaults", name) for name in AWKWARD],
        "With 10 to 26 parameters": [at("larger", "sale_within", name) for name in suite.LARGER],
    }
    rows = []
    for kind, problems in kinds.items():
        if not (calls := [round(middle(ends, "calls")) for ends in problems if ends]):
            continue
        ends = [end for some in problems for end in some]
        converged = [end["tv"] for end in ends if end["converged"]]
        verdicts = f"{len(converged)} of {len(ends)}", sum(tv > WRONG_TV for tv in converged)
        rows.append([kind, len(calls), f"{min(calls)}–{max(calls):,}", middle(ends), *verdicts])
    return table(["Kind", "Problems", "Calls", "TV", "Converged", "Wrongly"], rows)
