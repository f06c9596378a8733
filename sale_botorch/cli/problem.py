"""A problem file, read and checked as far as can be done without a call."""

from __future__ import annotations

import os
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sale_botorch._spelling import did_you_mean
from sale_botorch.cli import data as likelihood
from sale_botorch.cli import pairing
from sale_botorch.cli import parameters as parameter_section
from sale_botorch.cli.advice import for_the_command_line
from sale_botorch.cli.console import Mistake
from sale_botorch.cli.data import COLUMN, Data, read_data
from sale_botorch.cli.parameters import Parameter, read_parameters
from sale_botorch.cli.sections import Section, is_column, is_number, is_text, load, one_or_more
from sale_botorch.evaluation.program import SEED, Program
from sale_botorch.evaluation.program_templates import FORMAT_HINT

KEYS = {
    "parameters": (),
    "model": (
        *("command", "templates", "files", "stdin", "output"),
        *("column", "at", *pairing.DIALECT, "timeout", "keep", "stochastic"),
    ),
    "likelihood": likelihood.KEYS,
    "predict": pairing.PREDICT_KEYS,
    "run": (
        *("seed", "budget", "tolerance", "starts", "workers", "scheduler"),
        *("x0", "noise", "checkpoint", "device", "progress"),
    ),
}
# Where the folders of the calls go, within a run's.
CALLS = "calls"
# The range of the seeds of a stochastic program.
SEEDS = (0, 2**31 - 1)


@dataclass
class Problem:
    """What a problem file says.

    Attributes:
        folder: The run's folder.
        starts: The points to evaluate first. The first is that of `sale check`.
        chose_starts: Whether the file gave them.
        options: Those of the keys of `[run]` that `SALE` takes as they are.
    """

    path: Path
    folder: Path
    parameters: list[Parameter]
    program: Program
    data_sets: list[Data]
    starts: list[dict[str, float]]
    chose_starts: bool
    options: dict[str, Any]
    workers: int | None
    scheduler: str | None
    progress: bool | None
    stochastic: bool

    @property
    def data(self) -> Data | None:
        """The first data set, or None if the program gives a log density."""
        return self.data_sets[0] if self.data_sets else None

    def arguments(self) -> dict[str, Any]:
        """The arguments that `infer` and `SALE` share."""
        x0 = [list(start.values()) for start in self.starts]
        shared = parameter_section.arguments(self.parameters)
        return {**shared, **self.options, "x0": x0, "pass_as": "dict"}

    def comparison(self) -> dict[str, Any]:
        """The arguments of `Simulator` and `SALE` that describe the likelihood, if there is one."""
        if self.data is None:
            return {}
        nuisance = [p.name for p in self.parameters if p.name not in self.program.names]
        return {
            "likelihood": sum(data.likelihood() for data in self.data_sets),
            "nuisance": nuisance,
            "stochastic": self.stochastic,
        }

    def open(self, **more: Any) -> Any:
        """A `SALE` for it. This is where the last of its mistakes come to light."""
        from sale_botorch.runs.sale import SALE

        try:
            return SALE(**{"budget": "auto", **self.arguments(), **self.comparison(), **more})
        except (ValueError, TypeError) as error:
            raise Mistake(f"{self.path}: {for_the_command_line(str(error))}") from None


def read_problem(path: Path, calls: Path | None = None) -> Problem:
    """Read `path`. The calls' folders go to `calls`, or else within the run's."""
    file, base = load(path), Path(os.path.abspath(path)).parent
    file.allow(KEYS, KEYS)
    for name in ("parameters", "model"):
        if name not in file:
            raise file.mistake(None, f"the section [{name}] is missing.")
    model, run, likelihoods = (
        file.section("model"),
        file.section("run"),
        file.sections("likelihood"),
    )
    for name, section in (
        ("model", model),
        ("run", run),
        *(("likelihood", s) for s in likelihoods),
    ):
        section.allow(KEYS[name], KEYS)
    parameters = read_parameters(file.section("parameters"), base)
    by_name = {parameter.name: parameter for parameter in parameters}
    sets = [read_data(s, base, by_name, pairing.interpolates(model, s)) for s in likelihoods]
    folder = run_folder(path, run)
    program = _program(model, base, bool(sets), calls or folder / CALLS)
    if blocks := parameter_section.blocks(parameters):
        program.expand({block.name: block.names for block in blocks})
    paired = list(zip(likelihoods, sets, strict=True))
    try:
        program.want(pairing.wanted_outputs(model, program, paired, file.sections("predict")))
    except ValueError as error:
        raise file.mistake(None, str(error)) from None
    _check_seed(model, by_name, program, sets)
    _check_names(file, by_name, program, {name for data in sets for name in data.names})
    return Problem(
        path,
        folder,
        parameters,
        program,
        sets,
        _starts(run, parameters, program),
        "x0" in run,
        _options(run, bool(sets)),
        run.whole("workers", least=1),
        run.text("scheduler"),
        run.flag("progress") if "progress" in run else None,
        model.flag("stochastic"),
    )


def run_folder(path: Path, run: Section) -> Path:
    name = run.text("checkpoint") or f"{path.stem}.run"
    folder = Path(os.path.abspath(path.parent / os.path.expanduser(name)))
    if folder.is_file() or Path(os.path.abspath(path)).is_relative_to(folder):
        raise run.mistake("checkpoint", f"the run needs a folder of its own, and {name} is none.")
    return folder


def _program(model: Section, base: Path, has_data: bool, calls: Path) -> Program:
    def is_names(value: Any) -> bool:
        return value == [] or one_or_more(is_text)(value)

    column = model.get("column", one_or_more(is_column), f"{COLUMN}, or a list of them")
    if (at := model.get("at", is_column, COLUMN)) is not None and not has_data:
        raise model.mistake("at", "there are no data to interpolate to. Add a [likelihood].")
    arguments = {
        "templates": model.get("templates", is_names, "a list of file names", []),
        "files": model.get("files", is_names, "a list of file names", []),
        "stdin": model.text("stdin"),
        "output": model.text("output"),
        "column": column,
        "at": at,
        # Each data set brings its own positions.
        "onto": None if at is None else [0.0],
        **{key: model.values.get(key) for key in pairing.DIALECT},
        "timeout": model.seconds("timeout"),
        "keep": model.flag("keep"),
    }
    command = _command(model)
    try:
        return Program(command, **arguments, folder=calls, base=base)
    except (ValueError, TypeError, OSError) as error:
        keyed = str(error).partition(":")[0] in KEYS["model"]
        raise Mistake(f"{model.file}: model{'.' if keyed else ': '}{error}") from None


def _command(model: Section) -> list[Any]:
    def is_word(value: Any) -> bool:
        return is_text(value) or is_number(value) or value == ""

    command = model.need("command", one_or_more(is_word), 'a list such as ["./model", "input.txt"]')
    if isinstance(command, list):
        return command
    if not isinstance(command, str) or re.search(r"[<>|&;$*`\\\"']|\{\{ ", command):
        raise model.mistake("command", 'there is no shell. Write a list, as in ["./model", "-v"].')
    return shlex.split(command)


def _check_seed(
    model: Section, parameters: dict[str, Parameter], program: Program, sets: list[Data]
) -> None:
    if not model.flag("stochastic"):
        if SEED in program.names and SEED not in parameters:
            cause = "set it to true, so that each call gets a {{seed}} of its own."
        elif any(data.kind == "synthetic" for data in sets):
            cause = 'set it to true. kind = "synthetic" compares the data with a random program.'
        else:
            return
    elif not sets:
        cause = "this needs a [likelihood]. For a noisy log density, set noise in [run]."
    elif SEED in parameters:
        cause = "each call gets a {{seed}} of its own. Remove or rename the parameter seed."
    elif SEED not in program.names:
        cause = "the program needs its seed. Write {{seed}} in the command or in a template."
    else:
        return
    raise model.mistake("stochastic", cause)


def _check_names(
    file: Section, parameters: dict[str, Parameter], program: Program, compared: set[str]
) -> None:
    for template in (*program.inputs.arguments, *program.inputs.templates.values()):
        for name, line in template.places().items():
            if name not in (*parameters, SEED):
                in_command = template in program.inputs.arguments
                where = "command" if in_command else f"templates: {template.source}, line {line}"
                hint = did_you_mean(name, parameters) or " Add it to [parameters]."
                hint = FORMAT_HINT if ":" in name else hint
                raise file.section("model").mistake(where, f"{{{{{name}}}}} is no parameter.{hint}")
    read = {*program.names, *compared}
    for parameter in parameters.values():
        if parameter.name not in read:
            name = parameter.name if parameter.block is None else parameter.block.name
            raise file.section("parameters").mistake(
                name,
                f"nothing reads it. Write {{{{{name}}}}} in the command or in one of "
                "model.templates, name it in [likelihood], or remove it.",
            )
    if all(parameters[name].fixed is not None for name in parameters if name in program.names):
        raise file.section("model").mistake(None, "the program is given no parameter that varies.")
    for formats in program.number_formats():
        try:
            name = formats.name
            formats.check(*(parameters[name].support if name in parameters else SEEDS))
        except ValueError as error:
            raise file.section("parameters").mistake(formats.name, str(error)) from None
    if clash := [one.name for one in program.wanted if one.optional and one.name in parameters]:
        raise file.mistake("predict", f"{clash[0]!r} is a parameter too. Give it another name.")


def _starts(run: Section, parameters: list[Parameter], program: Program) -> list[dict[str, float]]:
    """The points of `x0`, or one typical point. A typical value stands in for a missing one."""
    expected = "a table such as { rate = 1.5 }, or a list of them"
    given = run.get("x0", one_or_more(lambda value: isinstance(value, dict)), expected, {})
    starts = []
    for values in given if isinstance(given, list) else [given]:
        section = Section(run.file, "run.x0", values)
        section.allow([parameter.name for parameter in parameters])
        start = {}
        for rank, parameter in enumerate(parameters):
            low, high = parameter.support
            start[parameter.name] = parameter.typical(rank)
            if parameter.name in section:
                value = section.need(parameter.name, is_number, "a number")
                if not low <= value <= high:
                    raise section.mistake(parameter.name, f"{value} is not in {low:g} to {high:g}.")
                start[parameter.name] = float(value) if parameter.fixed is None else parameter.fixed
        for formats in program.number_formats():
            for p in (p for p in parameters if p.name == formats.name):
                start[p.name] = formats.within(start[p.name], *p.support)
        starts.append(start)
    return starts


def _options(run: Section, has_data: bool) -> dict[str, Any]:
    if "noise" in run and has_data:
        raise run.mistake("noise", "this is for a noisy log density. The data's is likelihood.sd.")
    options = {
        "seed": run.whole("seed", least=0),
        "budget": run.whole("budget", least=1),
        "starts": run.whole("starts", least=1),
        "tolerance": run.get(
            "tolerance", lambda value: is_number(value) and 0 <= value < 1, "a number from 0 to 1"
        ),
        "noise": run.get(
            "noise",
            lambda value: value == "infer" or (is_number(value) and value >= 0),
            'a standard deviation, or "infer"',
        ),
        "device": run.text("device"),
    }
    return {key: value for key, value in options.items() if value is not None}
