"""Fitting a GP to the smooth piece of a log density that has a cliff.

The values beyond the cliff are raised by their drop, or set aside, before the GP sees them. Which
those are is kept in the learner's memory, beside the hyperparameters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from sale_botorch.models.domain import Domain, Mask
from sale_botorch.models.frame import Frame, read_frame
from sale_botorch.models.noise import JITTER
from sale_botorch.models.observations import Observations
from sale_botorch.models.scalar.cliff import CLEAR, Cliff
from sale_botorch.models.scalar.sides import Smooth, Split
from sale_botorch.models.scalar.surrogate import ScalarSurrogate

Memory = dict[str, Tensor]

# For each finite value: whether it lies beyond, what it is raised by, and the variance of that.
_SIDES = "cliff.sides"
# The count of values at the last search, and the nats by which the cliff led then.
_SEARCH = "cliff.search"
# A raised value is set aside if it is less sure than this variance, or if it would top the best
# value by this many nats and so draw the GP's frame away from the posterior.
_VAGUE, _ABOVE_BEST = 1.0, 4.0
# A search is worth its time if the GP misses a value of the bulk by this many nats, and the data
# have grown by the first factor since the last one. The second applies if values contradict it.
_ROUGH, _GROWTH, _URGENT_GROWTH = 0.7, 1.2, 1.06
_ROUNDS = 3
# Nats of evidence: what a cliff must gain, what a GP loses that takes two values of the bulk for
# noise, and the lead beyond which a smooth fit is not tried again.
_MARGIN, _CONTRADICTED, _DECISIVE = 8.0, 30.0, 40.0
# A GP bent by a cliff has put it down to noise. The search allows no more than this nugget, or
# this share of the fitted one, and this slope.
_NUGGET, _NUGGET_SHARE, _SLOPE = 1e-3, 1 / 30, 0.07
# The search's priors depart from a quadratic by these amplitudes, in units of the frame's fall.
_AMPLITUDES = (0.2, 12.0)
# Nats that a refit may be expected to add to a split whose drop is an exact polynomial.
_REFIT_GAIN = 25.0


def levelled(data: Observations, memory: Memory) -> Observations:
    """The finite values as the GP of the upper piece takes them."""
    data = data.finite()
    if _SIDES not in memory:
        return data
    _, shift, variance = memory[_SIDES].unbind(-1)
    data = data[: len(shift)]
    raised = replace(data, y=data.y + shift, noise_var=data.noise_var + variance)
    return raised[_useful(raised.y, variance, data.y.max())]


def without_cliff(memory: Memory) -> Memory:
    """The hyperparameters alone. The rest holds only for the rows that it was fitted to."""
    return {name: value for name, value in memory.items() if name not in (_SIDES, _SEARCH)}


def _useful(raised: Tensor, variance: Tensor, best: Tensor | float) -> Tensor:
    return (variance == 0) | ((variance < _VAGUE) & (raised < best + _ABOVE_BEST))


class CliffBelief(ScalarSurrogate):
    """A GP of the upper piece. The cliff reaches the samplers through its domain."""

    cliff: Cliff
    top: float

    @classmethod
    def of(cls, gp: ScalarSurrogate, cliff: Cliff, top: float) -> Self:
        """`gp` with a cliff, where `top` is the best value as it was returned."""
        made = cls(gp.prior, gp.noise, gp.X, gp.y, gp.variances, gp.offset, gp.bounds, gp.factor)
        made.cliff, made.top = cliff, top
        return made

    def _read(self, new: Observations) -> tuple[Tensor, Observations, Tensor]:
        mean, value, sd = super().forecast(new).unsqueeze(-1)
        # The noise is that of the value itself, so that a low one is not called fallen lightly.
        variance = torch.maximum(sd.square(), self.noise(value - self.offset))
        odds, shift, doubt = self.cliff.read(new.X, mean - value, variance)
        return odds, replace(new, y=new.y + shift, noise_var=new.noise_var + doubt), doubt

    def forecast(self, new: Observations) -> Tensor:
        return super().forecast(self._read(new)[1])

    def conditioned(self, new: Observations) -> Self:
        odds, raised, doubt = self._read(new)
        gp, cliff = self, self.cliff.given(new.X, odds)
        if _useful(raised.y, doubt, self.top):
            gp = super().conditioned(raised)
        else:
            cliff = replace(cliff, aside=torch.cat([cliff.aside, new.X]))
        return self.of(gp, cliff, max(self.top, float(new.y)))

    def domain(self, observations: Observations, allowed: Mask | None) -> Domain:
        return replace(super().domain(observations, allowed), cliff=self.cliff)


class _Fit(NamedTuple):
    gp: ScalarSurrogate
    memory: Memory
    split: Split


@dataclass(frozen=True)
class CliffFitter:
    """Decides between one smooth GP and a GP with a cliff, by their evidence.

    Args:
        data: The finite evaluations.
        optimise: Fits the GP of `levelled` data from a memory, and gives it with its own.
        build: Makes that GP from a memory as it is.
        infer_noise: Whether the GP's nugget is real noise.
    """

    data: Observations
    optimise: Callable[[Memory], tuple[ScalarSurrogate, Memory]]
    build: Callable[[Memory], ScalarSurrogate]
    infer_noise: bool

    def fit(self, memory: Memory) -> tuple[ScalarSurrogate, Memory]:
        """The new surrogate, and what `restore` needs."""
        searched, lead = memory[_SEARCH].tolist() if _SEARCH in memory else (0, 0.0)
        sides = self._followed(memory) if _SIDES in memory else {}
        best, growth = self._fitted(without_cliff(memory), sides), len(self.data) / max(searched, 1)
        # Only a GP that may take low values for noise is ours to second-guess.
        if best.gp.noise.slope > 0 and growth >= _URGENT_GROWTH and self._arrived:
            doubtful = growth >= _GROWTH and (self._rough(best.gp) or (sides and lead < _DECISIVE))
            if doubtful or self._contradicted(best.gp):
                searched, (best, lead) = len(self.data), self._contest(best, lead)
        memory = best.memory | {_SEARCH: self.data.y.new_tensor([searched, lead])}
        return self._surrogate(best), memory if searched else best.memory

    def restore(self, memory: Memory) -> ScalarSurrogate:
        """The surrogate that `fit` gave with this memory."""
        return self._surrogate(self._judged(self.build(memory), memory))

    def _contest(self, held: _Fit, lead: float) -> tuple[_Fit, float]:
        """The best of the present fit, one with a new split and one with none, and its lead."""
        rivals = [held]
        # A better split gives a better kernel, which may show a better split still.
        while len(rivals) <= _ROUNDS and rivals[-1] is max(rivals, key=self._merit):
            split, last = self._search(rivals[-1].gp), rivals[-1]
            # A split that differs in the far tails alone is the same one.
            near = self._matters(split, last.gp)
            new = ((split.fallen != last.split.fallen) & near).any()
            if not (
                new
                and (sides := self._sides(split, last.gp))
                and _promise(split) > self._merit(last)
            ):
                break
            rivals.append(self._fitted({}, sides))
        if _SIDES in held.memory and lead < _DECISIVE:
            rivals.append(self._fitted({}, {}))
        best = max(rivals, key=self._merit)
        smooth = [self._merit(fit) for fit in rivals if _SIDES not in fit.memory]
        return best, self._merit(best) - smooth[0] if smooth else lead

    def _merit(self, fit: _Fit) -> float:
        cost = _MARGIN * (_SIDES in fit.memory) + _CONTRADICTED * self._contradicted(fit.gp)
        return (fit.split.score or self._smooth(fit.gp).split(fit.split.fallen).score) - cost

    def _fitted(self, hyperparameters: Memory, sides: Memory) -> _Fit:
        gp, fitted = self.optimise(hyperparameters | sides)
        fit = self._judged(gp, fitted | sides)
        return self._fitted(hyperparameters, {}) if sides and fit.split.drop is None else fit

    def _judged(self, gp: ScalarSurrogate, memory: Memory) -> _Fit:
        nothing = torch.zeros_like(self.data.y)
        if _SIDES not in memory:
            # Its evidence is left for `_merit`, since most runs never ask.
            return _Fit(gp, memory, Split(nothing > 0, None, nothing, nothing, nothing, 0.0))
        split = self._smooth(gp).split(memory[_SIDES][:, 0] > 0)
        # An edge needs a value that has shown its side.
        shown = (split.odds.abs() >= CLEAR).any()
        return _Fit(gp, memory, split if shown else split._replace(drop=None))

    def _surrogate(self, fit: _Fit) -> ScalarSurrogate:
        if (drop := fit.split.drop) is None:
            return fit.gp
        (_, shift, variance), data = fit.memory[_SIDES].unbind(-1), self.data
        aside, frame = data.X[~_useful(data.y + shift, variance, data.y.max())], self._frame
        cliff = Cliff.between(data.X, fit.split.odds, drop, frame.centre, frame.whitening(), aside)
        return CliffBelief.of(fit.gp, cliff, float(data.y.max()))

    def _followed(self, memory: Memory) -> Memory:
        """The sides of all the values, from those of the earlier ones."""
        gp, known = self.build(memory), memory[_SIDES][:, 0] > 0
        new = self.data[len(known) :]
        fallen, values = known, new.y - gp.offset
        if len(new):
            sd = (gp.sd(new.X).square() + gp.noise(values, new.noise_var)).sqrt()
            fallen = torch.cat([known, gp.mean(new.X) - values > 3 * sd])
        smooth = self._smooth(gp)
        return self._sides(smooth.improved(smooth.split(fallen)), gp)

    def _sides(self, split: Split, gp: ScalarSurrogate) -> Memory:
        """The memory of a split, or none if it lowers nothing that would be near the top."""
        if (split.fallen & self._matters(split, gp)).sum() < 2:
            return {}
        return {_SIDES: torch.stack([split.fallen.to(split.shift), split.shift, split.doubt], -1)}

    def _matters(self, split: Split, gp: ScalarSurrogate) -> Tensor:
        """Flags of the points that would be near the top but for a cliff."""
        raised = torch.maximum(self.data.y + split.shift, gp.mean(self.data.X) + gp.offset)
        return raised > self._near_top

    def _search(self, gp: ScalarSurrogate) -> Split:
        """The most promising split, under the GP's prior and two that no cliff has bent."""
        own = self._smooth(gp, strict=True)
        Z, y, fall = own.Z, self.data.y - self.data.y.max(), self._frame.fall
        inner, dim = Z @ Z.mT, Z.shape[-1]
        bumps = (-torch.cdist(Z, Z).square() / (11 * dim)).clamp_min(-300).exp()
        quadratic, noise = (dim + 3) ** 2 + inner + 0.1 * inner.square(), self._noise(gp, True)
        priors = [own]
        for amplitude in _AMPLITUDES:
            kernel = fall**2 * (quadratic + amplitude**2 * bumps)
            kernel.diagonal().mul_(1 + 10 * JITTER).add_(noise.clamp_min(_NUGGET))
            priors.append(Smooth(Z, y + fall * inner.diagonal() / 2, kernel))
        starts = [(prior, prior.split(flags)) for prior in priors for flags in prior.guesses()]
        starts.sort(key=lambda start: -_promise(start[1]))
        return max((prior.improved(split) for prior, split in starts[:2]), key=_promise)

    @property
    def _near_top(self) -> Tensor:
        return self.data.y.max() - (10 + 2 * self.data.X.shape[-1])

    @property
    def _arrived(self) -> bool:
        """Whether the climb is over. On the way up, any fit is rough."""
        return int((self.data.y > self._near_top).sum()) >= 3 * self.data.X.shape[-1] + 3

    @property
    def _frame(self) -> Frame:
        return read_frame(self.data.X, self.data.y)

    def _noise(self, gp: ScalarSurrogate, strict: bool) -> Tensor:
        y, known = self.data.y - gp.offset, self.data.noise_var
        if not strict:
            return gp.noise(y, known)
        law = gp.noise
        if not self.infer_noise:
            least = law.nugget.clamp_max(_NUGGET)
            law = replace(law, nugget=(law.nugget * _NUGGET_SHARE).clamp_min(least))
        # A value is as noisy as the fit says only where the fit is as low as the value.
        gentle = replace(law, slope=law.slope.clamp_max(_SLOPE))
        expected = torch.maximum(y, gp.mean(self.data.X))
        return torch.maximum(gentle(y, known), law(expected, known))

    def _smooth(self, gp: ScalarSurrogate, strict: bool = False) -> Smooth:
        embedded, frame = gp.prior.embed(self.data.X), self._frame
        kernel = gp.prior.covariance(embedded, embedded)
        noise = self._noise(gp, strict) + 10 * JITTER * kernel.diagonal()
        residuals = self.data.y - gp.offset - embedded[1] @ gp.prior.trend_mean
        Z = (self.data.X - frame.centre) @ frame.whitening()
        return Smooth(Z, residuals, kernel + torch.diag(noise))

    def _rough(self, gp: ScalarSurrogate) -> bool:
        """Whether the others mispredict a value of the bulk, once they could fix a quadratic."""
        count, dim = gp.X.shape
        if count < math.comb(dim + 2, 2) + 4 * dim + 8:
            return False
        errors = gp.held_out()[0]
        return bool((errors.abs() > _ROUGH)[torch.maximum(gp.y, gp.y - errors) > _bulk(gp)].any())

    def _contradicted(self, gp: ScalarSurrogate) -> bool:
        """Whether the GP puts its bulk on two values that it takes for noise."""
        ignored = (gp.fitted > _bulk(gp)) & (gp.y < gp.noise.level) & (gp.fitted - gp.y > 3)
        return int(ignored.sum()) >= 2


def _promise(split: Split) -> float:
    return split.score + _REFIT_GAIN * (split.drop is not None and split.drop.middle is None)


def _bulk(gp: ScalarSurrogate) -> Tensor:
    """The value above which about 99% of a Gaussian's mass lies."""
    return gp.best - (3.5 + 0.8 * gp.X.shape[-1])
