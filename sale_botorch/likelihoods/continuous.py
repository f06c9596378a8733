"""Likelihoods of real-valued data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.labels import pair, read_labels
from sale_botorch.space.arrays import as_array

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
# The asymmetry, as a correlation, that float32 or six printed digits leave in a covariance.
ASYMMETRY = 1e-5


class Gaussian(DataSet):
    r"""`observed ~ N(outputs, sd²)`, or `N(outputs, cov)`.

    Args:
        observed: The data, of the outputs' shape. NaN is a missing value.
        sd: The errors' standard deviation: a number, an array, or a parameter's name.
        cov: In place of `sd`, the `m x m` covariance of the flattened data.
        output: The key of the simulator's dict that is compared with the data.
        missing: A fill value, or a list of them, that marks missing data as NaN does.

    Example:
        >>> Gaussian(flux, sd=errors, output="flux") + Gaussian(speed, sd="sigma", output="speed")
    """

    def __init__(
        self,
        observed: Any,
        sd: Any = None,
        *,
        cov: Any = None,
        output: str | None = None,
        missing: Any = None,
    ) -> None:
        super().__init__(observed, output, missing)
        if sd is not None and cov is not None:
            raise ValueError(f"{self.kind} was given both sd and cov. Pass only one.")
        self._root: Tensor | None = None
        self._constant = -HALF_LOG_2PI * len(self._data)
        if cov is None:
            self.read_setting("sd", sd)
        else:
            self.arguments["cov"] = as_array(cov, "cov")
            if self.labels is not None and len(self.labels) == 1:
                self.arguments["cov"] = pair(
                    self.labels * 2,
                    self.observed.shape * 2,
                    read_labels(cov),
                    self.arguments["cov"],
                    ("`observed`", "cov"),
                )
            self._root = _cholesky(self.arguments["cov"], self.present)
            self._constant -= float(self._root.diagonal().log().sum())

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        errors = F - self._data.to(F)
        if self._root is not None:
            rows = errors.reshape(-1, errors.shape[-1])
            white = torch.linalg.solve_triangular(self._root.to(F), rows.T, upper=False).T
            return self._constant - _squares(white).reshape(errors.shape[:-1]) / 2
        sd = self.setting("sd", F, X)
        if sd.shape[-1] > 1:
            return self._constant - sd.log().sum() - _squares(errors.mul_(1 / sd)) / 2
        sd = sd.squeeze(-1)
        value = self._constant - errors.shape[-1] * sd.log() - _squares(errors) / (2 * sd.square())
        return value.masked_fill(sd <= 0, -math.inf)

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        noise = torch.from_numpy(rng.standard_normal(F.shape))
        noise = noise * self.setting("sd", F, X) if self._root is None else noise @ self._root.T
        return (F + noise).numpy()


class LogNormal(Gaussian):
    r"""`log observed ~ N(log outputs, sd²)`, so the outputs are the data's medians.

    The density is that of `observed`, not of its log, so its evidence compares with a
    `Gaussian`'s. An output that is not positive has zero likelihood.

    Args:
        observed: Positive data, of the outputs' shape. NaN is a missing value.
        sd: The standard deviation of the log: a number, an array, or a parameter's name.
        cov: In place of `sd`, the `m x m` covariance of the logs.
        output: The key of the simulator's dict that is compared with the data.
        missing: A fill value, or a list of them, that marks missing data as NaN does.
    """

    def __init__(
        self,
        observed: Any,
        sd: Any = None,
        *,
        cov: Any = None,
        output: str | None = None,
        missing: Any = None,
    ) -> None:
        super().__init__(observed, sd, cov=cov, output=output, missing=missing)
        self.require("observed", self.observed, lambda a: a > 0, "positive, or NaN if missing")
        self._data = self._data.log()
        self._constant -= float(self._data.sum())

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        # The floor keeps NaN out of the gradient, and the log on its fast path.
        value = super().log_prob(F.clamp_min(torch.finfo(F.dtype).tiny).log(), X)
        return value.masked_fill(F.amin(dim=-1) <= 0, -math.inf)

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        return np.exp(super().draw(F.clamp_min(0).log(), X, rng))

    def ruled_out(self, F: np.ndarray) -> tuple[np.ndarray, str]:
        return F <= 0, "a positive output"


class StudentT(DataSet):
    r"""`observed = outputs + sd * t`, with independent Student-t errors, which forgive outliers.

    Args:
        observed: The data, of the outputs' shape. NaN is a missing value.
        sd: The scale, as in `scipy.stats.t`: a number, an array, or a parameter's name.
        df: The degrees of freedom, in the same forms.
        output: The key of the simulator's dict that is compared with the data.
        missing: A fill value, or a list of them, that marks missing data as NaN does.
    """

    def __init__(
        self,
        observed: Any,
        sd: Any = None,
        df: Any = 4.0,
        *,
        output: str | None = None,
        missing: Any = None,
    ) -> None:
        super().__init__(observed, output, missing)
        self.read_setting("sd", sd)
        self.read_setting("df", df)

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        sd, df = self.setting("sd", F, X), self.setting("df", F, X)
        width, power = sd * df.sqrt(), (df + 1) / 2
        constant = power.lgamma() - (df / 2).lgamma() - width.log() - math.log(math.pi) / 2
        tails = ((F - self._data.to(F)) / width).square().log1p()
        misfit = tails.sum(-1) * power[..., 0] if df.shape[-1] == 1 else tails @ power
        value = F.shape[-1] * constant.mean(-1) - misfit
        return value.masked_fill(~(width > 0).all(-1), -math.inf)

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_t(self.setting("df", F, X).numpy(), F.shape)
        return F.numpy() + self.setting("sd", F, X).numpy() * noise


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
