"""Build the references and print their diagnostics as a Markdown table."""

import argparse
from pathlib import Path

from benchmarks.problems import PROBLEM_NAMES, Problem, get_problem
from benchmarks.problems.base import no_reference
from benchmarks.problems.simulators import SIMULATOR_NAMES, get_simulator
from benchmarks.published import CASE_NAMES, get_case


def _get(name: str, data_dir: Path | None) -> Problem:
    if name in CASE_NAMES:
        return get_case(name, data_dir).problem.scalar
    if name in SIMULATOR_NAMES and name not in PROBLEM_NAMES:
        return get_simulator(name, data_dir).scalar
    return get_problem(name, data_dir)


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.problems", description=__doc__)
    parser.add_argument("names", nargs="*", help="default: all problems")
    parser.add_argument("--data", type=Path, help="third-party data (default: $SALE_DATA)")
    args = parser.parse_args()
    names = args.names or (*CASE_NAMES, *PROBLEM_NAMES, *SIMULATOR_NAMES)
    try:
        problems = [_get(name, args.data) for name in names]
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    print("| Problem | Reference | Draws | R-hat | ESS | Log evidence |\n" + "|---" * 6 + "|")
    for problem in {problem.name: problem for problem in problems}.values():
        if problem.make_reference is no_reference:
            continue
        truth = problem.truth
        found = truth.diagnostics
        mixing = f"{found['r_hat']:.3f} | {found['ess']:,.0f}" if "ess" in found else "|"
        print(
            f"| `{problem.name}` | {found['method']} | {len(truth.draws):,} | {mixing} "
            f"| {truth.log_evidence:z.3f} ± {truth.log_evidence_sd:.4f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
