"""`run.json`: the settings of a run, and whether a new call may continue it."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch.loop.config import Config
from sale_botorch.space import Space
from sale_botorch.space.parameter import Parameter
from sale_botorch.space.priors import build_distribution
from sale_botorch.space.priors.joint import same_membership, with_marginals
from sale_botorch.storage import parts
from sale_botorch.storage.settings import Settings, read_noise, read_tolerance

FORMAT, VERSION = "sale-botorch", 3
# A prior is recognised by its log density at these quantiles, to within float32 rounding.
PROBE_LEVELS, PROBE_TOLERANCE = (0.1, 0.5, 0.9), 1e-5


def plain(number: float) -> float | str | None:
    """A float as strict JSON has it: NaN as null, infinities as "inf" and "-inf"."""
    if math.isnan(number):
        return None
    return number if math.isfinite(number) else repr(number)


def encode(settings: Settings) -> bytes:
    """The content of `run.json`."""
    space, comparison = settings.space, settings.comparison
    data = {
        "format": FORMAT,
        "version": VERSION,
        "parameters": [_describe(parameter) for parameter in space.parameters],
        "seed": settings.seed,
        "noise": settings.noise,
        "tolerance": settings.tolerance,
        "budget": settings.budget,
        "starts": settings.starts,
        "x0": settings.x0,
        "pass_as": space.pass_as,
        "config": parts.encode(settings.config),
        "constraint": space.constraint_signature,
        "simulator": comparison
        and {"nuisance": comparison.nuisance, "stochastic": comparison.stochastic},
    }
    return (json.dumps(data, indent=1, allow_nan=False) + "\n").encode()


def _describe(parameter: Parameter) -> dict[str, Any]:
    prior = None
    if parameter.prior is not None:
        x = parameter.spread(np.array(PROBE_LEVELS))
        values = list(map(plain, parameter.prior.log_prob(x).tolist()))
        prior = {"distribution": parameter.prior.recipe, "at": x.tolist(), "log_prob": values}
    return {
        "name": parameter.name,
        "bounds": list(map(plain, parameter.bounds)),
        "plausible": parameter.plausible,
        "log_scale": parameter.log_scale,
        "fixed": parameter.fixed,
        "periodic": parameter.periodic,
        "prior": prior,
    }


class Manifest:
    """The `run.json` of an existing checkpoint.

    Attributes:
        names: The parameters' names.
        seed: The run's seed.
        nuisance: The nuisance parameters of a simulator's run, and None for any other run.
        stochastic: Whether that simulator was declared stochastic.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._reading():
            self._data = json.loads(path.read_bytes())
            ours = isinstance(self._data, dict) and self._data.get("format") == FORMAT
            newer = ours and self._data["version"] > VERSION
        if not ours:
            raise ValueError(f"{path} does not belong to a SALE checkpoint. Use another folder.")
        if newer:
            raise ValueError(
                f"{path} has format version {self._data['version']}, which is newer than the "
                f"{VERSION} that this sale-botorch reads. Upgrade the package."
            )
        with self._reading():
            self._parameters = {entry["name"]: entry for entry in self._data["parameters"]}
            self._bounds = {
                name: tuple(map(float, entry["bounds"])) for name, entry in self._parameters.items()
            }
            self.names, self.seed = tuple(self._parameters), int(self._data["seed"])
            simulator = self._data.get("simulator")
            self.nuisance = None if simulator is None else tuple(simulator["nuisance"])
            self.stochastic = simulator is not None and bool(simulator.get("stochastic"))

    def settings(self, prior: Any, config: Config | None, constraint: Any = None) -> Settings:
        """The stored settings but for a likelihood. The arguments supply what no file can hold."""
        if not isinstance(prior, Mapping | None):
            raise TypeError(f"prior must be a dict, {{name: distribution}}, not {prior!r}.")
        priors = with_marginals(prior or {})
        with self._reading():
            entries = self._parameters.items()
            recipes = {name: e["prior"]["distribution"] for name, e in entries if e["prior"]}
            for name, recipe in recipes.items():
                if name not in priors and recipe is not None:
                    priors[name] = build_distribution(recipe)
            plausible = {name: e["plausible"] for name, e in entries if e["plausible"]}
            log_scale = [name for name, entry in entries if entry["log_scale"]]
            periodic = [name for name, entry in entries if entry.get("periodic")]
            fixed = {name: e["fixed"] for name, e in entries if e.get("fixed") is not None}
            pass_as, budget = self._data["pass_as"], self._data["budget"]
            noise, tolerance = read_noise(self._data["noise"]), self._data["tolerance"]
            tolerance, budget = read_tolerance(tolerance), None if budget is None else int(budget)
        if missing := [name for name in recipes if name not in priors]:
            raise ValueError(
                f"The prior of {missing} in {self._path.parent} is of a kind that a checkpoint "
                "cannot hold. Pass it again: SALE.load(path, prior={name: distribution})."
            )
        if constraint is None and self._data.get("constraint") is not None:
            raise ValueError(
                f"The run in {self._path.parent} has a constraint, which a checkpoint cannot hold. "
                "Pass it again: SALE.load(path, constraint=...)."
            )
        space = Space(
            self._bounds | fixed,
            prior=priors,
            plausible=plausible,
            log_scale=log_scale,
            pass_as=pass_as,
            periodic=periodic,
            constraint=constraint,
        )
        self._check_space(space)
        config = self.config() if config is None else config
        return Settings(
            space, config, self.seed, noise, tolerance, budget, self._x0(), starts=self._starts()
        )

    def config(self) -> Config:
        """The stored config, or an error that asks for it."""
        config = self._stored_config()
        if isinstance(config, parts.UnknownPart):
            raise ValueError(
                f"The config in {self._path.parent} has a part, {config}, that is not built in. "
                "Pass the run's config= again."
            )
        return config

    def continued_by(self, settings: Settings) -> Settings:
        """The settings with which to go on, or an error if they describe another run."""
        self._check_space(settings.space)
        if (self.nuisance is None) != (settings.comparison is None):
            self._refuse(
                "a plain log density, and no outputs of a simulator"
                if self.nuisance is None
                else "a simulator's outputs, which need a Simulator or likelihood="
            )
        if settings.comparison is not None:
            self._check("nuisance", list(self.nuisance or ()), list(settings.comparison.nuisance))
            # The calls of a simulator that turned out to be random are as good as any.
            if self.stochastic:
                self._check("stochastic", True, settings.comparison.stochastic)
        self._check("seed", self.seed, settings.seed)
        with self._reading():
            noise = self._data["noise"]
        self._check("noise", noise, settings.noise)
        stored = self._stored_config()
        if isinstance(stored, Config):
            self._check_config("config", parts.encode(stored), parts.encode(settings.config))
        return replace(
            settings, x0=settings.x0 or self._x0(), starts=settings.starts or self._starts()
        )

    def _starts(self) -> int | None:
        with self._reading():
            return None if self._data.get("starts") is None else int(self._data["starts"])

    def _x0(self) -> tuple[tuple[float, ...], ...]:
        with self._reading():
            points = np.array(self._data["x0"], dtype=float).reshape(-1, len(self._bounds))
        return tuple(map(tuple, points.tolist()))

    def _stored_config(self) -> Config | parts.UnknownPart:
        with self._reading():
            try:
                config = parts.decode(self._data["config"])
            except parts.UnknownPart as unknown:
                return unknown
            if not isinstance(config, Config):
                raise TypeError("config is not a Config")
        return config

    def _check_config(self, what: str, stored: Any, given: Any) -> None:
        if isinstance(stored, dict) and isinstance(given, dict) and "part" in stored:
            self._check(what, stored["part"], given.get("part") or given.get("custom"))
            for name, value in stored["fields"].items():
                self._check_config(f"{what}.{name}", value, given["fields"][name])
        else:
            self._check(what, stored, given)

    def _check_space(self, space: Space) -> None:
        self._check("parameter names", list(self._bounds), list(space.names))
        for parameter in space.parameters:
            name, entry = parameter.name, self._parameters[parameter.name]
            with self._reading():
                plausible = entry["plausible"] and tuple(entry["plausible"])
                log_scale, prior = entry["log_scale"], entry["prior"]
                same_prior = _same_prior(prior, parameter)
            # Format 1 took a circular prior for one on the whole line.
            if "periodic" in entry or parameter.prior is None or not parameter.prior.period:
                self._check(f"bounds[{name!r}]", self._bounds[name], parameter.bounds)
                self._check(
                    f"periodic for {name!r}", entry.get("periodic", False), parameter.periodic
                )
            self._check(f"plausible[{name!r}]", plausible, parameter.plausible)
            self._check(f"log_scale for {name!r}", log_scale, parameter.log_scale)
            if not same_prior:
                self._refuse(f"another prior for {name!r}")
        if (signature := self._data.get("constraint")) != space.constraint_signature:
            other = "a" if space.constraint is None else "another"
            self._refuse(f"{'no' if signature is None else other} constraint")

    def _check(self, what: str, stored: Any, given: Any) -> None:
        if stored != given:
            self._refuse(f"{what} = {stored!r}, not {given!r}")

    def _refuse(self, difference: str) -> None:
        results = "Y" if self.nuisance is None else "outputs"
        raise ValueError(
            f"The checkpoint {self._path.parent} holds a run with {difference}. Nothing was "
            "changed. Repeat that run's arguments, or use a new folder, where "
            f"data=(old.X, old.{results}) reuses the evaluations of old = SALE.load(path), "
            "if the function is the same and they lie within the bounds."
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(
                f"{self._path} is damaged ({type(error).__name__}: {error}). The evaluations are "
                "in evaluations.jsonl beside it, and a new run can take them as data=."
            ) from error


def _same_prior(stored: dict[str, Any] | None, parameter: Parameter) -> bool:
    if stored is None or parameter.prior is None:
        return stored is None and parameter.prior is None
    if not same_membership(stored["distribution"], parameter.prior, PROBE_TOLERANCE):
        return False
    values = parameter.prior.log_prob(np.array(stored["at"], dtype=float))
    expected = [float(value) for value in stored["log_prob"]]
    return np.allclose(values, expected, rtol=PROBE_TOLERANCE, atol=PROBE_TOLERANCE)
