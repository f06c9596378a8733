"""The posterior that a run found, in the user's coordinates."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from sale_botorch._checks import check_integer
from sale_botorch._runtime import draw_seed, seeded
from sale_botorch.diagnostics import Diagnostic
from sale_botorch.diagnostics.audit import DEFAULT_TOLERANCE
from sale_botorch.diagnostics.posterior import SurrogatePosterior
from sale_botorch.likelihoods.simulator import Simulator
from sale_botorch.results import derived, exports, fit, many, plots, summary, validation
from sale_botorch.results.assessment import Assessment
from sale_botorch.results.evaluations import Findings, Mode, history_row, training_data
from sale_botorch.results.predictions import Derived, Prediction, Predictor
from sale_botorch.results.report import Report, report
from sale_botorch.space import Space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Draws behind the summary and the exports: a mean is then good to 0.016 sd.
DRAWS = 4000
# Contours need more to come out smooth.
CORNER_DRAWS = 30_000
FIT_DRAWS = 2000
# Draws go to the user's coordinates in place, so that only the answer grows with their number.
_CONVERTED_AT_ONCE = 10_000
LAWS = ("plugin", "expected")


class Result:
    r"""A posterior, its evidence, and how far to trust them.

    Made by `infer`, `SALE.result` and `Result.from_model`. All tensors are float64, on the
    CPU, in the user's coordinates, with columns in the order of `names`.

    Attributes:
        names: The parameters' names.
        X: The `n x d` evaluated points.
        Y: The `n x 1` values as the function returned them, NaN for a failed call. For a
            simulator they are the log likelihoods at `X`, nuisance parameters included.
        history: A dict per evaluation: purpose, branch, BO probability, error estimate, timings.
        stop_reason: `"tolerance"`, `"budget"`, `"callback"`, `"interrupted"`, `"running"`
            (an unfinished run) or `"model"` (from `from_model`).

    Example:
        >>> result = infer(log_density, {"rate": (0.1, 5), "scale": (0.01, 2)})
        >>> print(result.summary())
        >>> draws = result.sample(4000)
    """

    def __init__(
        self,
        posterior: SurrogatePosterior,
        space: Space,
        X: Tensor,
        Y: Tensor,
        history: Sequence[Mapping[str, Any]],
        *,
        stop_reason: str,
        tolerance: float,
        seed: int,
        noise_returned: bool = False,
        noise_sd: float = 0.0,
        predictor: Predictor | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._posterior = posterior
        self._space = space
        self._predictor, self._notes = predictor, tuple(notes)
        self._tolerance = tolerance
        self._seed = seed
        self._noise_sd = None if noise_returned else noise_sd
        self._streams_used = {"sample": 0, "validate": 0}
        self.names = space.names
        self.X = X.clone()
        self.Y = Y.clone()
        self.history = [dict(row) for row in history]
        self.stop_reason = stop_reason

    @classmethod
    def from_model(cls, model: Model, bounds: Any, *, seed: int = 0) -> Result:
        r"""The posterior implied by a fitted model of the log density.

        Args:
            model: A `LogDensityGP`, or a single-output exact GP with an RBF or Matérn kernel.
            bounds: A `2 x d` tensor, `{name: (low, high)}`, or `d` pairs. All finite.
            seed: Seeds the evidence, the error estimate and the draws.

        Raises:
            UnsupportedError: If the model is of another kind.
        """
        seed = check_integer("seed", seed, minimum=0)
        space = Space(bounds)
        posterior = SurrogatePosterior.from_model(model, space.bounds, seed=seed)
        X, Y = training_data(model)
        history = [history_row("data")] * len(X)
        judged: dict[str, Any] = {"stop_reason": "model", "tolerance": DEFAULT_TOLERANCE}
        return cls(posterior, space, X, Y, history, seed=seed, **judged)

    @property
    def log_evidence(self) -> float:
        """The log of the integral of the target, times the prior if one was given."""
        return float(self._posterior.log_evidence) + self._log_volume

    @property
    def log_evidence_sd(self) -> float:
        """The error of `log_evidence`: the surrogate's and the sampler's."""
        return float(self._posterior.log_evidence_sd)

    @property
    def tv_estimate(self) -> float:
        """An estimate of the total-variation distance to the true posterior."""
        return float(self._posterior.tv_estimate)

    @property
    def converged(self) -> bool:
        """Whether every one of `diagnostics` has passed."""
        return bool(self._posterior.converged(self._tolerance))

    @property
    def diagnostics(self) -> dict[str, Diagnostic]:
        """The checks of the computation by name, each with `passed` and `message`."""
        findings = self._posterior.verdict(self._tolerance).findings
        return {name: Diagnostic(bool(f.passed), f.message) for name, f in findings.items()}

    @property
    def fit_checks(self) -> dict[str, Diagnostic]:
        """The checks of the model against the data, which do not change `converged`.

        They are `"size"`, `"correlation"`, `"spread"` and `"outliers"` of the residuals. There are
        none unless a built-in likelihood holds the data.
        """
        return dict(self._assessment.fit_checks)

    @property
    def contraction(self) -> dict[str, float]:
        """By name, each free parameter's posterior sd over its prior sd, on its modelled scale."""
        return dict(self._assessment.contraction)

    @property
    def mean_error(self) -> dict[str, float]:
        """By name, the estimated error of each parameter's posterior mean, in posterior sds."""
        space = self._space
        errors = self._posterior.mean_errors(lambda U: space.unwrap(space.from_unit(U)))
        return dict(zip(self.names, errors.tolist(), strict=True)) | dict.fromkeys(space.fixed, 0.0)

    @property
    def modes(self) -> list[Mode]:
        """The separate modes that were found, each with `location` and `mass`, largest first."""
        return [Mode(mode.location.clone(), mode.mass) for mode in self._modes]

    @property
    def mode(self) -> Tensor:
        """The `d`-dim point where `log_prob` is highest."""
        return self._mode.clone()

    @cached_property
    def outputs(self) -> Any:
        """A simulator's outputs, or a log density's derived quantities, or else None.

        It is a tensor or a dict of tensors, in the shapes in which they were returned, behind an
        axis with a row for each call. The row of a failed call is NaN.
        """
        return None if self._predictor is None else self._predictor.outputs

    @cached_property
    def model(self) -> Model:
        """The fitted BoTorch model.

        For plain bounded parameters it maps a point to the log density. A log-scale or
        unbounded parameter enters on its warped scale, and the output then includes the
        Jacobian, as it includes the log prior if one was given. A fixed parameter has no
        column, and a periodic one runs over one period around the posterior. A simulator's model
        is an `OutputGP`, unless a GP of the log density predicted better.
        """
        return self._posterior.model(self._space.model_bounds)

    def sample(
        self,
        n: int,
        law: str = "plugin",
        *,
        seed: int | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        r"""Near-independent draws from the posterior.

        Each call gives fresh draws, and the sequence of calls follows from the run's seed.
        Global random states are not used.

        Args:
            n: The number of draws.
            law: `"plugin"`, the law of `log_prob`, or `"expected"`, the average of the
                posteriors that the surrogate thinks possible.
            seed: Gives the same draws every time.
            generator: A CPU generator to draw from, in place of `seed`.

        Returns:
            An `n x d` tensor.
        """
        n = check_integer("n", n, minimum=0)
        if law not in LAWS:
            raise ValueError(f"law={law!r} is unknown. Use 'plugin' or 'expected'.")
        if generator is None:
            generator = self._generator("sample", seed)
        elif seed is not None:
            raise ValueError(f"Both seed={seed!r} and a generator were given. Pass only one.")
        elif not isinstance(generator, torch.Generator) or generator.device.type != "cpu":
            raise TypeError(
                f"generator={generator!r} is not a CPU torch.Generator. Pass one, or use seed=."
            )
        if n == 0:
            return self.X.new_empty(0, self._space.dim)
        draws = self._posterior.sample(n, generator, law=law)
        X = draws.new_empty(n, self._space.dim) if self._space.fixed else draws
        for start in range(0, n, _CONVERTED_AT_ONCE):
            rows = slice(start, start + _CONVERTED_AT_ONCE)
            X[rows] = self._space.from_unit(draws[rows])
        return X

    def log_prob(self, X: Any) -> Tensor:
        r"""The normalised log density of the plug-in posterior, -inf outside the bounds.

        Args:
            X: `n x d` points as a tensor, array or list, or a DataFrame or dict by name.

        Returns:
            An `n`-dim tensor. A point with a NaN coordinate gets NaN.
        """
        X = self._space.points(X)
        log_prob = X.new_full(X.shape[:-1], -torch.inf)
        inside = self._space.contains(X) & self._space.allows(X)
        if inside.any():
            in_cube = self._posterior.log_prob(self._space.to_unit(X[inside]))
            in_user = in_cube - self._log_volume - self._space.log_warp(X[inside])
            # A warp's Jacobian can be infinite on a bound, where the density is zero.
            log_prob[inside] = torch.where(in_cube.isneginf(), in_cube, in_user)
        return log_prob.masked_fill(X.isnan().any(-1), torch.nan)

    def predict(self, X: Any) -> Prediction:
        r"""The emulator's `mean` and `sd` of the outputs, or of the derived quantities.

        Args:
            X: `n x d` points within the bounds. Nuisance parameters may be left out.

        Returns:
            A pair, each in the form of `outputs` with a row for each point. The sd is the
            emulator's own error, without the noise of data. For a stochastic simulator they are
            the mean and sd of a new run.
        """
        predictor = self._need_predictor("predict")
        mean, sd = predictor.predict(predictor.points(X))
        return Prediction(predictor.layout.unflatten(mean), predictor.layout.unflatten(sd))

    def summary(self) -> str:
        """Mean, sd and quantiles by name, the evidence, failures, the verdict and the fit."""
        text = summary.describe(self._findings, self._draws(DRAWS), self._assessment)
        return f"{text}\n\n{derived.describe(self._derived)}" if self._derived.names else text

    def report(self) -> Report:
        """The verdict, table, figures and failed calls as one page: `.save("report.html")`."""
        figures: dict[str, Any] = {"corner": self.plot_corner, "progress": self.plot_progress}
        if self._predictor is not None and self._predictor.comparison is not None:
            figures["fit"] = self.plot_fit
        if self._assessment.sets:
            figures["information"] = self.plot_information
        if self._space.many:
            figures["contraction"] = self._assessment.plot_contraction
        page = report(self._findings, self._draws(DRAWS), self._assessment, figures)
        page.table += derived.rows(self._derived)
        page.notes += derived.notes(self._derived)
        return page

    def validate(
        self,
        log_density: Callable[[Any], Any] | Simulator,
        n: int = 50,
        *,
        tails: int | None = None,
        seed: int | None = None,
    ) -> validation.Validation:
        r"""Check the posterior against `n` fresh calls, made at draws from it.

        Draws from a posterior that is too narrow all come out as predicted, so a few more calls
        go just beyond them, along its ridges.

        A call that fails is recorded and left out. Ctrl-C ends the check early and returns
        what was evaluated. The result itself does not change.

        Args:
            log_density: The function or the `Simulator` that the run was given.
            n: The number of draws. Pareto k needs at least 21.
            tails: The number of calls beyond them. By default a quarter of `n`, and at most four
                for each parameter.
            seed: Picks the points. By default each check uses new ones.

        Returns:
            Held-out errors, importance weights, Pareto k, a corrected evidence, and the
            points and values. Print it for a summary.
        """
        if not callable(log_density) and not isinstance(log_density, Simulator):
            raise TypeError(
                f"log_density={log_density!r} is not callable. Pass the run's function first, "
                "as in validate(log_density, 50)."
            )
        comparison = self._predictor and self._predictor.comparison
        if getattr(log_density, "stochastic", False) or (comparison and comparison.stochastic):
            raise ValueError(
                "validate compares log densities, and one call of a stochastic simulator has "
                'none. Its calls were checked as they came: see diagnostics["holdout"] and '
                'diagnostics["scatter"].'
            )
        n = check_integer("n", n, minimum=2)
        usual = min(n // 4, 4 * self._space.cube_dim)
        tails = usual if tails is None else check_integer("tails", tails, minimum=0)
        # The sampler now and then repeats a draw, which is not worth a second call.
        draws = self.sample(2 * n, generator=(generator := self._generator("validate", seed)))
        X = draws.new_tensor(list(dict.fromkeys(map(tuple, draws.tolist())))[:n])
        U, log_q = self._posterior.tail_points(tails, generator)
        X = torch.cat([X, self._space.from_unit(U)])
        return validation.validate(
            log_density,
            self._space,
            X,
            log_prob=self.log_prob(X),
            log_evidence=self.log_evidence,
            sampler_sd=self._posterior.sampler_sd,
            noise_sd=self._noise_sd,
            tail_log_q=log_q - self._log_volume - self._space.log_warp(X[len(X) - len(U) :]),
        )

    def plot_corner(
        self, *, truth: Any = None, reference: Any = None, evaluations: bool = False
    ) -> Figure:
        r"""Marginal densities, and the 68% and 95% credible contours of each pair.

        Of more than 50 parameters it shows the five that are best determined.

        Args:
            truth: A point to mark: `d` values, or a dict with any of the names.
            reference: `m x d` draws to compare with, such as those of a long MCMC run.
            evaluations: Whether to show the evaluated points that fall in the panels.
        """
        space, shown = self._space, None
        if space.many:
            shown = list(map(self.names.index, self._assessment.shown(many.IN_FIGURE)))
        draws = self._draws(DRAWS if space.many else CORNER_DRAWS)
        return plots.corner(self.X, space, draws, truth, reference, evaluations, shown)

    def plot_progress(self) -> Figure:
        """Values by purpose, the best value, the BO probability and the estimated error."""
        return plots.progress(self._findings)

    def plot_fit(self, x: Any = None, *, observed: Any = None) -> Figure:
        r"""The data, beside 95% bands of the outputs and of new data under the posterior.

        Args:
            x: The data's positions, such as their times: an array, or a dict by output.
            observed: Data to show for a `Batched` likelihood, whose own are not known: an array,
                or a dict by output.
        """
        predictor, draws = self._need_predictor("plot_fit"), self._draws(FIT_DRAWS)
        rng = np.random.default_rng(draw_seed(seeded(self._seed, "fit")))
        return plots.fit(fit.predictive_series(predictor, draws, x, observed, rng))

    def plot_information(self, x: Any = None) -> Figure:
        """Which data inform which parameter. `x` gives their positions, as in `plot_fit`."""
        return self._assessment.plot_information(x)

    def to_arviz(self, n: int = DRAWS) -> Any:
        """`n` draws as ArviZ data, with a variable per parameter and derived quantity.

        A built-in likelihood adds `observed_data`, `posterior_predictive` and `log_likelihood`.
        """
        findings, draws = self._exported(n)
        data = self._assessment.pointwise(draws[:, : len(self.names)])
        return exports.to_arviz(findings, draws, data)

    def to_getdist(self, n: int = DRAWS) -> Any:
        """`n` draws as a `getdist.MCSamples`, with the bounds as its ranges."""
        findings, draws = self._exported(n)
        return exports.to_getdist(findings, draws, self.log_prob(draws[:, : len(self.names)]))

    def to_dataframe(self, n: int = DRAWS) -> Any:
        """`n` draws as a `pandas.DataFrame`, with a column per parameter and derived quantity."""
        return exports.to_dataframe(*self._exported(n))

    def __repr__(self) -> str:
        names = f"({self.names[0]!r}, ..., {self.names[-1]!r})" if self._space.many else self.names
        return f"Result(names={names}, evaluations={len(self.X)}, stop_reason={self.stop_reason!r})"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    @property
    def _findings(self) -> Findings:
        found = self.log_evidence, self.log_evidence_sd, self.tv_estimate, self.converged
        facts = *found, self.stop_reason, self._tolerance, self._notes
        checks = self.diagnostics, self.mean_error, self._modes, self._posterior.verdict().noise_sd
        return Findings(self.names, self._space, self.X, self.Y, self.history, *facts, *checks)

    @property
    def _log_volume(self) -> float:
        low, high = self._space.model_bounds
        return float((high - low).log().sum())

    @cached_property
    def _mode(self) -> Tensor:
        return self._top()

    @cached_property
    def _modes(self) -> tuple[Mode, ...]:
        if len(groups := self._posterior.modes()) == 1:
            return (Mode(self._mode, 1.0),)
        return tuple(Mode(self._top(U), len(U) / sum(map(len, groups))) for U in groups)

    def _top(self, draws: Tensor | None = None) -> Tensor:
        space = self._space
        top = self._posterior.mode(lambda U: -space.log_warp(space.from_unit(U)), draws)
        return space.from_unit(top)

    @cached_property
    def _default_draws(self) -> Tensor:
        return self.sample(DRAWS, generator=seeded(self._seed, "report"))

    @cached_property
    def _assessment(self) -> Assessment:
        return Assessment(self._space, self._default_draws, self._predictor, self._seed)

    @cached_property
    def _derived(self) -> Derived:
        return self._derived_at(self._default_draws)

    def _derived_at(self, draws: Tensor) -> Derived:
        if self._predictor is None:
            return Derived((), draws[:, :0], draws[0, :0])
        return self._predictor.derived(draws)

    def _exported(self, n: int) -> tuple[Findings, Tensor]:
        """The findings and `n` draws, with the derived quantities after the parameters."""
        draws = self._draws(n)
        names, values, _ = (self._derived if n <= DRAWS else self._derived_at(draws)).known()
        return self._findings._replace(names=self.names + names), torch.cat([draws, values[:n]], 1)

    def _need_predictor(self, method: str) -> Predictor:
        if self._predictor is None:
            raise ValueError(
                f"{method} needs outputs, and this run has only values of the log density. Pass "
                "infer a Simulator(simulate, likelihood), or return derived quantities in a dict."
            )
        return self._predictor

    def _draws(self, n: int) -> Tensor:
        """Draws that are the same every time, so that reports agree and leave `sample` alone."""
        if check_integer("n", n, minimum=1) <= DRAWS:
            return self._default_draws[:n].clone()
        return self.sample(n, generator=seeded(self._seed, "report"))

    def _generator(self, stream: str, seed: int | None) -> torch.Generator:
        if seed is not None:
            return seeded(check_integer("seed", seed, minimum=0), stream)
        self._streams_used[stream] += 1
        return seeded(self._seed, stream, self._streams_used[stream])
