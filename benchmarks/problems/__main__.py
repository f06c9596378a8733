"""Build the references and print their diagnostics as a Markdown table."""

import argparse
from pathlib import Path

from benchmarks.problems import PROBLEM_NAMES, get_problem
from benchmarks.problems.simulators import SIMULATOR_NAMES, get_simulator


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.problems", description=__doc__)
    parser.add_argument("names", nargs="*", help="default: all problems")
    parser.add_argument("--data", type=Path, help="third-party data (default: $SALE_DATA)")
    args = parser.parse_args()
    only = [name for name in SIMULATOR_NAMES if name not in PROBLEM_NAMES]
    try:
        problems = [
            get_simulator(name, args.data).scalar if name in only else get_problem(name, args.data)
            for name in args.names or (*PROBLEM_NAMES, *only)
        ]
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    print("| Problem | Reference | Draws | R-hat | ESS | Log evidence |\n" + "|---" * 6 + "|")
    for problem in {problem.name: problem for problem in problems}.values():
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
