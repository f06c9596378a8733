"""What the likelihoods of real-valued data share: the size of the errors, and their dependence."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from sale_botorch.likelihoods import discrepancy
from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.layout import counted
from sale_botorch.likelihoods.series import Series, as_days, colour, whiten

# A correlation of neighbours that cannot exceed this does nothing.
NO_CORRELATION = 0.01


class ErrorModel(DataSet):
    """Data that are the outputs plus errors, on a scale such as their own or their logarithm's.

    A subclass gives the law of a standardised error, which is symmetric about 0.
    """

    _series: Series | None = None
    # The censored data's places among those present, and -1 or 1 for each.
    _censored: tuple[Tensor, Tensor] | None = None

    @abstractmethod
    def log_pdf(self, z: Tensor, X: Tensor | None) -> Tensor:
        """The log density of `... x k` standardised errors."""

    @abstractmethod
    def log_cdf(self, z: Tensor, X: Tensor | None, places: Tensor | None = None) -> Tensor:
        """The log probability below standardised errors: of all data, or of those at `places`."""

    @abstractmethod
    def standard_draws(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        """Independent standardised errors, in the shape of `F`."""

    def total_log_pdf(self, z: Tensor, X: Tensor | None) -> Tensor:
        """The sum of `log_pdf` over the data."""
        return self.log_pdf(z, X).sum(-1)

    def transform(self, F: Tensor) -> Tensor:
        """Outputs on the scale on which the errors act."""
        return F

    @property
    def jacobian(self) -> Tensor | None:
        """The log Jacobian of `transform` at each datum, if it has one."""
        return None

    def read_errors(self, sd: Any, given: Mapping[str, Any]) -> None:
        """Take in `sd` and the keywords of the error model, of which None means absent."""
        given = {name: value for name, value in given.items() if value is not None}
        _check_combination(self.kind, given)
        widened = "relative" in given or "jitter" in given
        if sd is not None or not widened:
            self.read_setting("sd", sd, zero=widened)
        for name in ("relative", "jitter", "discrepancy", "length"):
            if name in given:
                self.read_setting(name, given[name], zero=name != "length")
        if self._all_zero("sd", "relative", "jitter").any():
            raise ValueError(f"{self.kind} has a datum with no error at all. Give a positive sd.")
        if "at" in given or "correlation" in given:
            self._series = self._read_positions(given.get("at"))
        if "correlation" in given:
            self._read_correlation(given["correlation"])
        if "censored" in given:
            self._read_censored(given["censored"])

    @property
    def series(self) -> Series:
        return self._series or super().series

    def check(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        super().check(bounds)
        if (setting := self._settings.get("correlation")) is None:
            return
        named = isinstance(setting, str)
        low, high = bounds[setting] if named else map(float, setting.aminmax())  # type: ignore[index, union-attr]
        if named and (low < self._least_correlation or high > 1 or abs(low + high) == 2):
            raise ValueError(
                f"{self.kind} has correlation={setting!r}, whose bounds are {(low, high)}. They "
                f"must lie within {self._least_correlation:g} and 1{self._why_positive}."
            )
        step = self.series.steps[self.series.linked].min(initial=np.inf)
        if 1 < step < np.inf and max(-low, high) ** step < NO_CORRELATION < max(-low, high):
            warnings.warn(
                f"The nearest data of {self.kind} lie {step:g} apart, so that their correlation is "
                f"at most {max(-low, high):g}^{step:g}, which is none. Give `at` in larger units.",
                stacklevel=2,
            )

    def scale(self, F: Tensor, X: Tensor | None) -> Tensor:
        """The size of the errors: `... x k`, or `... x 1` if all data share it."""
        scale = self.setting("sd", F, X) if self.has("sd") else F.new_zeros(1)
        if self.has("relative"):
            scale = torch.addcmul(scale, self.setting("relative", F, X), F.abs())
        if self.has("jitter"):
            scale = torch.addcmul(self.setting("jitter", F, X).square(), scale, scale).sqrt()
        return scale

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        if self._censored is not None:
            value = self.pointwise(F, X).sum(-1)
        else:
            z, scale, links = self._whitened(F, X)
            k = F.shape[-1]
            value = -_log_product(scale, k) - (_log_product(links[1], k - 1) if links else 0)
            if self.has("discrepancy"):
                deviance = discrepancy.deviance(self._observed(z, scale, links, F, X))
                value = value + k * self.log_pdf(F.new_zeros(()), X) - deviance / 2
            else:
                value = value + self.total_log_pdf(self._unsort(z), X)
            if self.jacobian is not None:
                value = value + float(self.jacobian.sum())
        # An error of size 0, or a correlation of 1, leaves NaN or an infinity of either sign.
        return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def innovations(self, F: Tensor, X: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each datum's standardised error given the data before it, and the unit of that error."""
        z, scale, links = self._whitened(F, X)
        unit = scale * _for_each_datum(links[1], F, 1.0) if links else scale
        if self.has("discrepancy"):
            errors, sd = discrepancy.innovations(self._observed(z, scale, links, F, X))
            z, unit = errors / sd, unit * sd
        return self._unsort(z), self._unsort(unit)

    def pointwise(self, F: Tensor, X: Tensor | None) -> Tensor:
        z, unit = self.innovations(F, X)
        terms = self.log_pdf(z, X) - unit.log()
        if self.jacobian is not None:
            terms = terms + self.jacobian.to(F)
        if self._censored is None:
            return terms
        places, sides = self._censored[0].to(F.device), self._censored[1].to(F)
        return terms.index_copy(-1, places, self.log_cdf(-sides * z[..., places], X, places))

    def residuals(self, F: Tensor, X: Tensor | None, rng: np.random.Generator | None) -> np.ndarray:
        z = self.innovations(F, X)[0]
        scores = self.normal_scores(z, X)
        if self._censored is not None:
            places, sides = self._censored
            # A censored datum stands for a draw from beyond its limit.
            beyond = self.log_cdf(-sides * z[:, places], X, places).numpy()
            share = beyond - (np.log(2) if rng is None else rng.standard_exponential(beyond.shape))
            scores[:, places.numpy()] = -sides.numpy() * special.ndtri_exp(share)
        return scores

    def normal_scores(self, z: Tensor, X: Tensor | None) -> np.ndarray:
        """The standard normal values with the same probability below them as `z`."""
        return -z.sign().numpy() * special.ndtri_exp(self.log_cdf(-z.abs(), X).numpy())

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        z = torch.from_numpy(self.standard_draws(F, X, rng))
        if links := self._links(F, X):
            z = self._unsort(colour(self.series.sort(z), *links))
        new = self.transform(F) + z * self.scale(F, X)
        if self.has("discrepancy"):
            bias = torch.from_numpy(discrepancy.draw(self._steps(F, X).expand_as(F).numpy(), rng))
            new = new + self.setting("discrepancy", F, X) * self._unsort(bias)
        return new.numpy()

    def filled(self, F: np.ndarray) -> np.ndarray:
        found = super().filled(F)
        if self._censored is not None:
            # Any large output suits a datum that is known only to lie above a limit.
            above = self._censored[0][self._censored[1] > 0].numpy()
            found[above] &= F[above] < 0
        return found

    def ruled_out(self, F: np.ndarray) -> tuple[np.ndarray, str]:
        exact = self._all_zero("sd", "jitter") & self.has("relative")
        return exact & (F == 0), "an sd above zero beside `relative` where the output is zero"

    def _all_zero(self, *names: str) -> np.ndarray:
        """For each datum, whether these settings are all absent or 0."""
        zero = np.ones(len(self._data), bool)
        for setting in (self._settings[name] for name in names if self.has(name)):
            zero &= False if isinstance(setting, str) else setting.numpy() == 0
        return zero

    def _whitened(self, F: Tensor, X: Tensor | None) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """In the series' order: the AR(1) innovations, the errors' size, and the links if any."""
        scale = self.scale(F, X)
        z = (self._data.to(F) - self.transform(F)) / scale
        if self._series is not None:
            z, scale = self._series.sort(z), self._series.sort(scale)
        links = self._links(F, X)
        return whiten(z, *links) if links else z, scale, links

    def _links(self, F: Tensor, X: Tensor | None) -> tuple[Tensor, ...]:
        if not self.has("correlation") or F.shape[-1] == 1:
            return ()
        return self.series.links(self.setting("correlation", F, X))

    def _unsort(self, values: Tensor) -> Tensor:
        return values if self._series is None else self._series.unsort(values)

    def _steps(self, F: Tensor, X: Tensor | None) -> Tensor:
        series = self.series
        length = series.sort(self.setting("length", F, X))
        return discrepancy.scaled_steps(series.steps, series.linked, length)

    def _observed(
        self, z: Tensor, scale: Tensor, links: tuple[Tensor, ...], F: Tensor, X: Tensor | None
    ) -> discrepancy.Observed:
        size = self.series.sort(self.setting("discrepancy", F, X)) / scale
        if not links:
            return discrepancy.Observed(z, self._steps(F, X), size, None)
        rho, fresh = _for_each_datum(links[0], F, 0.0), _for_each_datum(links[1], F, 1.0)
        return discrepancy.Observed(
            z, self._steps(F, X), size / fresh, size.roll(1, -1) * rho / fresh
        )

    def _read_positions(self, at: Any) -> Series:
        shape = self.observed.shape
        long = [axis for axis, length in enumerate(shape) if length > 1]
        if isinstance(at, str):
            raise TypeError(f"at={at!r} is a name. Pass the data's positions, such as their times.")
        if at is None and len(long) > 1:
            raise ValueError(
                f"`observed` of {self.kind} is a table of shape {shape}, so `correlation` needs "
                "`at` to say which way its series run: a position for each row, or each column."
            )
        if at is None:
            return super().series
        at = as_days(at)
        if len(long) > 1 and np.ndim(at) == 1 and not hasattr(at, "iloc"):
            if len(axes := [axis for axis in long if shape[axis] == len(at)]) > 1:
                raise ValueError(
                    f"`at` has {len(at)} values, and `observed` has shape {shape}. Pass "
                    "at[:, None] if the series run down the columns, or at[None] for the rows."
                )
            if axes:
                at = np.reshape(at, [-1 if axis == axes[0] else 1 for axis in range(len(shape))])
        elif (
            len(long) > 1
            and np.ndim(at) == 1
            and len(at) == shape[0]
            and not (self.labels and self.labels[0])
        ):
            at = np.reshape(at.to_numpy(), (-1, *[1] * (len(shape) - 1)))
        positions = self.read_array("at", at)
        self.require("at", positions, np.isfinite, "finite")
        if self.arguments["at"].size == 1 < self.observed.size:
            raise ValueError(f"`at` is one number, but `observed` has {counted(shape)}.")
        # The series of a table run along the first axis on which the positions change.
        moves = [a for a in long if (np.abs(np.diff(positions, axis=a)) > 0).any()]
        groups = np.arange(self.observed.size).reshape(shape)
        groups = groups.min((moves or long)[0], keepdims=True) if long else groups
        return Series(
            positions.ravel()[self.present], np.broadcast_to(groups, shape).ravel()[self.present]
        )

    @property
    def _least_correlation(self) -> float:
        """A negative correlation has only whole powers."""
        return -1.0 if (self.series.steps % 1 == 0).all() else 0.0

    @property
    def _why_positive(self) -> str:
        return "" if self._least_correlation else ", since the steps of `at` are not whole numbers"

    def _read_correlation(self, value: Any) -> None:
        series, least = self.series, self._least_correlation
        if (tied := series.steps == 0).any():
            first, second = map(self.name, series.order[tied.argmax() :][:2])
            raise ValueError(
                f"The data {first} and {second} of {self.kind} have the same `at`, so "
                "`correlation` would make their errors equal. Give each series a column or a "
                "likelihood of its own, or use `discrepancy`, which replicates share."
            )
        expected = f"{'above -1' if least else 'at least 0'} and below 1{self._why_positive}"
        self.read_values("correlation", value, lambda a: (a >= least) & (abs(a) < 1), expected)

    def _read_censored(self, value: Any) -> None:
        if isinstance(value, str) or (
            not isinstance(value, Tensor) and np.asarray(value).dtype == bool
        ):
            raise TypeError(
                "censored must say on which side of each datum the truth lies: -1 below it, 1 "
                "above it, and 0 where it was measured. For a mask of low values, pass -1 * mask."
            )
        sides = self.read_array("censored", value)
        self.require("censored", sides, lambda a: np.isin(a, (-1, 0, 1)), "-1, 0 or 1")
        sides = sides.ravel()[self.present]
        if len(places := np.flatnonzero(sides)):
            self._censored = torch.from_numpy(places), torch.from_numpy(sides[places])
        if len(places) and (other := next(filter(self.has, ("correlation", "discrepancy")), None)):
            raise ValueError(
                f"{self.kind} cannot combine `censored` with `{other}`: the probability of "
                "dependent data beyond their limits has no closed form. Drop one of the two, or "
                "give the censored data a likelihood of their own."
            )


def _check_combination(kind: str, given: Mapping[str, Any]) -> None:
    if "discrepancy" in given and (absent := [n for n in ("length", "at") if n not in given]):
        raise ValueError(
            f"{kind} has `discrepancy` but no `{'` or `'.join(absent)}`. It needs `at`, the data's "
            "positions, and `length`, the distance over which the model's bias changes."
        )
    if "length" in given and "discrepancy" not in given:
        raise ValueError(f"{kind} has `length` but no `discrepancy`, the sd of the model's bias.")


def _log_product(factors: Tensor, count: int) -> Tensor:
    """Of `count` factors, given as `... x count`, or as `... x 1` if they are equal."""
    return factors.log().sum(-1) * (count // factors.shape[-1])


def _for_each_datum(links: Tensor, F: Tensor, first: float) -> Tensor:
    """Values between neighbours as `... x k`, with `first` for the datum that follows none."""
    later = links.expand(*links.shape[:-1], F.shape[-1] - 1)
    return torch.nn.functional.pad(later, (1, 0), value=first)
