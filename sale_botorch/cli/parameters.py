"""The section `[parameters]`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sale_botorch._spelling import did_you_mean
from sale_botorch.cli.blocks import Block, read_block
from sale_botorch.cli.sections import Section, is_number, is_text

KEYS = ("bounds", "prior", "plausible", "log_scale", "periodic")
FORMS = "a number, { bounds = [low, high] } or { prior = { name = ..., ... } }"
GOLDEN = (math.sqrt(5) - 1) / 2
Interval = tuple[float, float]


@dataclass(frozen=True)
class Parameter:
    """A line of the section, or a row of a `block`. A `fixed` integer stays one."""

    name: str
    fixed: float | None = None
    bounds: Interval = (-math.inf, math.inf)
    prior: Any = None
    plausible: Interval | None = None
    log_scale: bool = False
    periodic: bool = False
    block: Block | None = None

    @property
    def support(self) -> Interval:
        if self.fixed is not None:
            return self.fixed, self.fixed
        low, high = self.bounds if self.prior is None else self.prior.support()
        return max(self.bounds[0], float(low)), min(self.bounds[1], float(high))

    def typical(self, rank: int) -> float:
        """A value near the middle. Programs often divide by zero at the very middle, or where two
        parameters are equal, so each `rank` gets another offset."""
        if self.fixed is not None:
            return self.fixed
        level = 0.45 + 0.1 * ((rank + 1) * GOLDEN % 1)
        low, high = self.plausible or self.support
        if self.prior is not None and self.plausible is None:
            start, end = self.prior.cdf([low, high])
            if low < (value := float(self.prior.ppf(start + level * (end - start)))) < high:
                return value
        if self.log_scale and low > 0:
            return float(low * (high / low) ** level)
        return low + level * (high - low)


def read_parameters(section: Section, base: Path) -> list[Parameter]:
    """`base` is the folder of the problem file."""
    parameters = []
    for name, value in section.values.items():
        is_block = isinstance(value, dict) and "table" in value
        parameters += _rows(section, name, base) if is_block else [_read(section, name)]
    if all(parameter.fixed is not None for parameter in parameters):
        raise section.mistake(
            None, "there is nothing to infer. Add name = { bounds = [low, high] }."
        )
    return parameters


def arguments(parameters: list[Parameter]) -> dict[str, Any]:
    """The arguments of `infer` that describe them."""
    joint = [block for block in blocks(parameters) if block.correlations is not None]
    priors: dict[Any, Any] = {block.names: block.joint() for block in joint}
    priors |= {p.name: p.prior for p in parameters if p.prior is not None and p.block not in joint}
    return {
        "bounds": {p.name: p.bounds if p.fixed is None else p.fixed for p in parameters},
        "prior": priors or None,
        "plausible": {p.name: p.plausible for p in parameters if p.plausible} or None,
        "log_scale": [p.name for p in parameters if p.log_scale],
        "periodic": [p.name for p in parameters if p.periodic],
    }


def blocks(parameters: list[Parameter]) -> list[Block]:
    return list(dict.fromkeys(p.block for p in parameters if p.block is not None))


def _rows(section: Section, name: str, base: Path) -> list[Parameter]:
    block = read_block(section.section(name), name, base)
    if taken := [own for own in block.names if own in section]:
        raise section.mistake(taken[0], f"this is also a row of the block {name}. Rename it.")
    rows = enumerate(zip(block.names, block.low.tolist(), block.high.tolist(), strict=True))
    return [
        _checked(section, Parameter(own, None, (low, high), block.marginal(row), block=block))
        for row, (own, low, high) in rows
    ]


def _read(section: Section, name: str) -> Parameter:
    value = section.values[name]
    if is_number(value) and math.isfinite(value):
        return Parameter(name, fixed=value)
    if isinstance(value, list):
        return _checked(section, Parameter(name, bounds=_interval(section, name)))
    own = section.section(name, FORMS)
    own.allow(KEYS)
    if "bounds" not in own and "prior" not in own:
        raise own.mistake(None, "it needs bounds = [low, high], a prior, or both.")
    parameter = Parameter(
        name,
        bounds=_interval(own, "bounds") if "bounds" in own else (-math.inf, math.inf),
        prior=_prior(own) if "prior" in own else None,
        plausible=_interval(own, "plausible") if "plausible" in own else None,
        log_scale=own.flag("log_scale"),
        periodic=own.flag("periodic"),
    )
    return _checked(section, parameter)


def _checked(section: Section, parameter: Parameter) -> Parameter:
    (low, high), plausible = parameter.support, parameter.plausible
    has_scale = parameter.prior is not None or plausible is not None
    if low >= high:
        cause = "its prior is zero throughout its bounds."
    elif not (has_scale or math.isfinite(high - low)):
        cause = "an infinite bound needs a prior, or plausible = [low, high]."
    elif parameter.log_scale and (low < 0 or (low == 0 and not has_scale)):
        cause = "log_scale needs a lower bound above 0."
    elif plausible and not (
        low <= plausible[0] and plausible[1] <= high and sum(plausible) * 0 == 0
    ):
        cause = f"plausible must be finite, and lie within {low:g} to {high:g}."
    else:
        return parameter
    raise section.mistake(parameter.name, cause)


def _interval(section: Section, key: str) -> Interval:
    def test(value: Any) -> bool:
        pair = isinstance(value, list) and len(value) == 2 and all(map(is_number, value))
        return pair and value[0] < value[1]

    low, high = section.need(key, test, "two numbers, [low, high], with low below high")
    return float(low), float(high)


def _prior(parameter: Section) -> Any:
    from scipy import stats

    section = parameter.section("prior", 'a table such as { name = "norm", loc = 0, scale = 1 }')
    families = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous)}
    name = section.need("name", is_text, 'a family of scipy.stats, such as "norm"')
    if name not in families:
        common = {"normal": "norm", "gaussian": "norm", "lognormal": "lognorm", "student_t": "t"}
        hint = did_you_mean(common.get(name.lower(), name), families)
        raise section.mistake("name", f"{name!r} is no continuous family of scipy.stats.{hint}")
    shapes = (families[name].shapes or "").replace(",", " ").split()
    section.allow(("name", *shapes, "loc", "scale"))
    keys = [*shapes, *(key for key in ("loc", "scale") if key in section)]
    prior = families[name](**{key: section.need(key, is_number, "a number") for key in keys})
    if not prior.support()[0] < prior.support()[1]:
        raise section.mistake(None, f"these values are out of range for scipy.stats.{name}.")
    return prior
