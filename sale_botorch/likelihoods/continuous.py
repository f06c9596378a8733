"""Likelihoods of real-valued data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from sale_botorch.likelihoods.counts import ROUNDING
from sale_botorch.likelihoods.errors import ErrorModel
from sale_botorch.likelihoods.labels import pair, read_labels
from sale_botorch.space.arrays import as_array

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
# The asymmetry, as a correlation, that float32 or six printed digits leave in a covariance.
ASYMMETRY = 1e-5
# The relative step of the central differences that give the t distribution function a gradient.
DIFFERENCE = 1e-5


class Gaussian(ErrorModel):
    r"""`observed ~ N(outputs, sd²)`, or `N(outputs, cov)`, or with a fuller model of the errors.

    Each of `sd`, `relative`, `jitter`, `correlation`, `discrepancy` and `length` is a number, an
    array, or a parameter's name.

    Args:
        observed: The data, of the outputs' shape. NaN is a missing value.
        sd: The errors' standard deviation.
        cov: In place of `sd` and all that follows, the `m x m` covariance of the flattened data.
        relative, jitter: The variance is `(sd + relative * |output|)² + jitter²`.
        correlation: Standardised residuals that lie Δ apart have the correlation `correlation^Δ`.
        discrepancy, length: The sd and the length of a Matérn-3/2 process along `at`, which is
            added to the outputs and integrated out.
        at: The data's positions, such as times or dates. By default they are 0, 1, 2, ...
        censored: For each datum, -1 if the truth is below it, 1 if above, and otherwise 0.
        output: The key of the simulator's dict that is compared with the data.
        missing: A fill value, or a list of them, that marks missing data as NaN does.

    Example:
        >>> Gaussian(flux, sd=errors, output="flux") + Gaussian(speed, sd="sigma", output="speed")
        >>> Gaussian(flow, sd="a", relative="b", correlation="phi")
    """

    def __init__(
        self,
        observed: Any,
        sd: Any = None,
        *,
        cov: Any = None,
        relative: Any = None,
        jitter: Any = None,
        correlation: Any = None,
        discrepancy: Any = None,
        length: Any = None,
        at: Any = None,
        censored: Any = None,
        output: str | None = None,
        missing: Any = None,
    ) -> None:
        super().__init__(observed, output, missing)
        errors = {"relative": relative, "jitter": jitter, "correlation": correlation}
        errors |= {"discrepancy": discrepancy, "length": length, "at": at, "censored": censored}
        self._root: Tensor | None = None
        self._constant = -HALF_LOG_2PI * len(self._data)
        if cov is None:
            self.read_errors(sd, errors)
            return
        if both := [name for name, value in ({"sd": sd} | errors).items() if value is not None]:
            raise ValueError(
                f"{self.kind} was given both {both[0]} and cov, which is already the whole law of "
                "the errors. Pass only one."
            )
        matrix = as_array(cov, "cov")
        if self.labels is not None and len(self.labels) == 1:
            axes, shape = self.labels * 2, self.observed.shape * 2
            matrix = pair(axes, shape, read_labels(cov), matrix, ("`observed`", "cov"))
        self.arguments["cov"], self._root = matrix, _cholesky(matrix, self.present)
        self._constant -= float(self._root.diagonal().log().sum())

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        if self._root is not None:
            return self._constant - _squares(self.innovations(F, X)[0]) / 2
        if self.arguments.keys() != {"sd"}:
            return super().log_prob(F, X)
        # The commonest case takes the fewest passes over the data.
        errors, sd = self.transform(F) - self._data.to(F), self.setting("sd", F, X)
        if sd.shape[-1] > 1:
            return self._constant - sd.log().sum() - _squares(errors.mul_(1 / sd)) / 2
        sd = sd.squeeze(-1)
        value = self._constant - errors.shape[-1] * sd.log() - _squares(errors) / (2 * sd.square())
        return value.masked_fill(sd <= 0, -math.inf)

    def innovations(self, F: Tensor, X: Tensor | None) -> tuple[Tensor, Tensor]:
        if self._root is None:
            return super().innovations(F, X)
        errors, root = self._data.to(F) - self.transform(F), self._root.to(F)
        white = torch.linalg.solve_triangular(root, errors.reshape(-1, len(root)).T, upper=False)
        return white.T.reshape(errors.shape), root.diagonal()

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        if self._root is None:
            return super().draw(F, X, rng)
        noise = torch.from_numpy(self.standard_draws(F, X, rng))
        return (self.transform(F) + noise @ self._root.T).numpy()

    def log_pdf(self, z: Tensor, X: Tensor | None) -> Tensor:
        return -HALF_LOG_2PI - z.square() / 2

    def total_log_pdf(self, z: Tensor, X: Tensor | None) -> Tensor:
        return -HALF_LOG_2PI * z.shape[-1] - _squares(z) / 2

    def log_cdf(self, z: Tensor, X: Tensor | None, places: Tensor | None = None) -> Tensor:
        return torch.special.log_ndtr(z)

    def normal_scores(self, z: Tensor, X: Tensor | None) -> np.ndarray:
        return z.numpy().copy()

    def standard_draws(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(F.shape)


class LogNormal(Gaussian):
    r"""`log observed ~ N(log outputs, sd²)`, so the outputs are the data's medians.

    The density is that of `observed`, not of its log, so its evidence compares with a
    `Gaussian`'s. An output that is not positive has zero likelihood, except for a 0 where the truth
    is known to lie below a limit.

    Args:
        observed: Positive data, of the outputs' shape. NaN is a missing value.
        sd: The standard deviation of the log: a number, an array, or a parameter's name.
        cov: In place of `sd`, the `m x m` covariance of the logs.
        output: The key of the simulator's dict that is compared with the data.
        **options: The other arguments of `Gaussian`, which act on the logs. There is no
            `relative`, since these errors grow with the output already.
    """

    def __init__(
        self,
        observed: Any,
        sd: Any = None,
        *,
        cov: Any = None,
        output: str | None = None,
        **options: Any,
    ) -> None:
        if options.get("relative") is not None:
            raise ValueError(
                "LogNormal takes no `relative`: its errors are in proportion to the output "
                "already. For errors with a floor, use Gaussian(observed, sd, relative=...)."
            )
        super().__init__(observed, sd, cov=cov, output=output, **options)
        self.require("observed", self.observed, lambda a: a > 0, "positive, or NaN if missing")
        self._data = self._data.log()
        self._constant -= float(self._data.sum())

    @property
    def jacobian(self) -> Tensor:
        return -self._data

    def transform(self, F: Tensor) -> Tensor:
        # The floor keeps NaN out of the gradient, and the log on its fast path.
        return F.clamp_min(torch.finfo(F.dtype).tiny).log()

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        lowest = (F if self._censored is None else F + self._slack().to(F)).amin(dim=-1)
        return super().log_prob(F, X).masked_fill(lowest <= 0, -math.inf)

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        return np.exp(super().draw(F, X, rng))

    def ruled_out(self, F: np.ndarray) -> tuple[np.ndarray, str]:
        return F + self._slack().numpy() <= 0, "a positive output"

    def _slack(self) -> Tensor:
        """How far below zero each output may be rounded."""
        slack = torch.zeros_like(self._data)
        if self._censored is not None:
            places, sides = self._censored
            slack[places[sides < 0]] = ROUNDING
        return slack


class StudentT(ErrorModel):
    r"""`observed = outputs + sd * t`, with Student-t errors, which forgive outliers.

    Args:
        observed: The data, of the outputs' shape. NaN is a missing value.
        sd: The scale, as in `scipy.stats.t`: a number, an array, or a parameter's name.
        df: The degrees of freedom, in the same forms.
        relative, jitter, at, censored, output, missing: As for `Gaussian`.
        correlation: As for `Gaussian`. What is new in each standardised residual is Student-t.
        discrepancy, length: Refused, since only Gaussian errors let it be integrated out.
    """

    def __init__(
        self,
        observed: Any,
        sd: Any = None,
        df: Any = 4.0,
        *,
        relative: Any = None,
        jitter: Any = None,
        correlation: Any = None,
        discrepancy: Any = None,
        length: Any = None,
        at: Any = None,
        censored: Any = None,
        output: str | None = None,
        missing: Any = None,
    ) -> None:
        super().__init__(observed, output, missing)
        if discrepancy is not None or length is not None:
            raise ValueError(
                "StudentT takes no `discrepancy` or `length`: the process can be integrated out "
                "only under Gaussian errors. Use Gaussian, or `correlation`."
            )
        errors = {"relative": relative, "jitter": jitter, "correlation": correlation}
        self.read_errors(sd, errors | {"at": at, "censored": censored})
        self.read_setting("df", df)

    def log_pdf(self, z: Tensor, X: Tensor | None) -> Tensor:
        df = self.setting("df", z, X)
        power = (df + 1) / 2
        constant = power.lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2
        return torch.addcmul(constant, power, (z.square() / df).log1p(), value=-1)

    def log_cdf(self, z: Tensor, X: Tensor | None, places: Tensor | None = None) -> Tensor:
        df = self.setting("df", z, X)
        df = df if places is None or df.shape[-1] == 1 else df[..., places]

        def exact(df: Tensor, z: Tensor) -> Tensor:
            # Torch has no incomplete beta function.
            return z.new_tensor(
                special.stdtr(*(t.double().numpy(force=True) for t in (df, z)))
            ).log()

        value = exact(df, z)
        if z.requires_grad or df.requires_grad:
            dz, ddf = (
                DIFFERENCE * (1 + z.detach().double().abs()),
                DIFFERENCE * df.detach().double(),
            )
            by_z = (exact(df, z + dz) - exact(df, z - dz)) / (2 * dz)
            by_df = (exact(df + ddf, z.double()) - exact(df - ddf, z.double())) / (2 * ddf)
            value = value + (by_z * (z - z.detach()) + by_df * (df - df.detach())).to(z)
        return value

    def standard_draws(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_t(self.setting("df", F, X).numpy(), F.shape)


def _squares(errors: Tensor) -> Tensor:
    # A norm makes one pass over the errors, and no copy of them.
    return torch.linalg.vector_norm(errors, dim=-1).square()


def _cholesky(cov: np.ndarray, present: np.ndarray) -> Tensor:
    """The lower factor of the covariance of the data present."""
    m = len(present)
    if cov.shape != (m, m) and not cov.size == m == 1:
        raise ValueError(
            f"cov has shape {cov.shape}, but `observed` has {m} values, so it must be {m} x {m}. "
            "For independent errors, pass their standard deviations as sd."
        )
    cov = cov.reshape(m, m)[np.ix_(present, present)]
    if not np.isfinite(cov).all():
        raise ValueError("cov holds NaN or an infinite value where data are present.")
    if (variances := cov.diagonal()).min() <= 0:
        raise ValueError(
            f"cov is not positive definite: its diagonal holds {variances.min():g}. To leave out "
            "a datum, make it NaN in `observed`."
        )
    scales = np.outer(np.sqrt(variances), np.sqrt(variances))
    if (np.abs(cov - cov.T) > ASYMMETRY * scales).any():
        raise ValueError(
            "cov is not symmetric. If only one triangle is filled, complete it with "
            "cov + cov.T - np.diag(np.diag(cov))."
        )
    root, failed = torch.linalg.cholesky_ex(torch.from_numpy((cov + cov.T) / 2))
    # Rounding can carry a singular matrix through, with a pivot that is all error.
    if failed or (root.diagonal().numpy() ** 2 / variances).min() < 4 * m * np.finfo(float).eps:
        raise ValueError(
            "cov is not positive definite: the smallest eigenvalue of its correlations is "
            f"{np.linalg.eigvalsh(cov / scales)[0]:.2g}. Drop data that repeat others, or add a "
            "variance to its diagonal."
        )
    return root
