"""The command line of `sale`."""

from __future__ import annotations

import argparse
import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from sale_botorch.cli.advice import for_the_command_line
from sale_botorch.cli.console import ERROR, INTERRUPTED, Mistake, warn

# Each command's module, argument and purpose. A module is imported only when its command runs.
COMMANDS = {
    "init": ("init", "FOLDER", "write a commented example that runs as it is"),
    "check": ("check", "FILE", "read a problem file, make one call, and show what came of it"),
    "run": ("run", "FILE", "run, resume or extend the inference of a problem file"),
    "status": ("status", "FOLDER", "show how far a run has come, even while it is running"),
    "report": ("status", "FOLDER", "write a run's report.html, draws.csv and summary.json"),
}
ARGUMENTS = {
    "init": "where to write it (default: here)",
    "FILE": "the problem file, such as problem.toml",
    "FOLDER": "a run's folder, such as problem.run, or any checkpoint",
}
EPILOG = """\
To begin: sale init, sale check problem.toml, sale run problem.toml

exit status:
  0    done; for run, converged
  2    an error
  3    run ended without converging
  130  interrupted
"""
# The package tells of bad input with these. Any other error is a fault of its own.
EXPLAINED = (Mistake, ValueError, OSError, RuntimeError, ImportError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Carry out one command, and return its exit status."""
    parser = _parser()
    given = parser.parse_args(arguments)
    if given.command is None:
        parser.print_help(sys.stderr)
        return ERROR
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the terminal's encoding lacks must not end a run.
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _warning(str(message))
            module = import_module(f"sale_botorch.cli.{COMMANDS[given.command][0]}")
            return int(getattr(module, given.command)(given.path.expanduser()))
    except KeyboardInterrupt:
        warn("sale: interrupted.")
        return INTERRUPTED
    except EXPLAINED as error:
        warn(f"sale: error: {error}")
    except Exception:
        traceback.print_exc()
    return ERROR


def _warning(message: str) -> None:
    warn(f"sale: warning: {for_the_command_line(message)}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sale",
        description="Infer the parameters of any program from data, in few of its runs.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, (_, argument, purpose) in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        command.add_argument(
            "path",
            metavar=argument,
            type=Path,
            nargs="?" if name == "init" else None,
            default=".",
            help=ARGUMENTS.get(name, ARGUMENTS[argument]),
        )
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        # Finding a package's metadata takes longer than all the rest of `sale --help`.
        from importlib.metadata import version

        print(f"sale {version('sale-botorch')}")
        parser.exit()
