import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from sale_botorch import likelihoods
from sale_botorch._runtime import normal, seeded
from sale_botorch.diagnostics.audit import Audit, Evidence
from sale_botorch.diagnostics.margins import MARGIN_CHECKS, judge_margins
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.layout import read_outputs
from sale_botorch.loop.config import Config
from sale_botorch.loop.fields import FieldLearner
from sale_botorch.models.domain import Domain
from sale_botorch.models.observations import Note, Observations, note_table
from sale_botorch.sampling.hmc import log_integral, run_hmc, warm_up
from sale_botorch.space import Space
from sale_botorch.space.scores import NormalScores

LIKE = torch.zeros(1, dtype=torch.float64)
LAW = stats.multivariate_normal([1, -2, 30], [[1, 0.9, 0], [0.9, 1, -2], [0, -2, 100]])
DATA = np.array([3.0, 5, 4, 7])


def test_a_joint_prior_has_scipys_density_in_any_order():
    prior = {"s": stats.expon(), ("a", "b", "c"): LAW}
    space = Space(dict.fromkeys("csab", (None, None)), prior=prior)
    X = space.draw(4000, seeded(0))
    exact = LAW.logpdf(X[:, [2, 3, 0]]) + stats.expon.logpdf(X[:, 1])
    assert np.allclose(space.log_prior(X), exact)
    assert np.allclose(pickle.loads(pickle.dumps(space)).log_prior(X), exact)
    assert np.corrcoef(X[:, 2], X[:, 3])[0, 1] == pytest.approx(0.9, abs=0.02)
    assert space.log_prior(torch.full_like(X[0], torch.inf)) == -torch.inf
    same = torch.distributions.MultivariateNormal(torch.tensor(LAW.mean), torch.tensor(LAW.cov))
    assert np.allclose(
        Space(prior={("a", "b", "c"): same}).log_prior(X[:, :3]), LAW.logpdf(X[:, :3])
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": {("a", "b"): LAW}}, "names 2 parameters"),
        ({"prior": {("a", "b"): stats.norm()}}, "dict.fromkeys"),
        ({"prior": {("a", "b", "a"): LAW}}, "more than once"),
        ({"prior": {("a", "b", "c"): LAW}, "bounds": {"a": 1}}, "cannot be fixed"),
        (
            {
                "prior": {
                    ("a", "b"): stats.multivariate_normal(cov=np.ones((2, 2)), allow_singular=True)
                }
            },
            "singular",
        ),
    ],
)
def test_a_bad_joint_prior_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Space(**arguments)


def mixed_space():
    laws = [stats.norm(3, 2), stats.lognorm(0.5), stats.uniform(-1, 3), stats.t(4)]
    prior = {("a", "b", "c"): LAW} | {f"p{j}": laws[j % 4] for j in range(52)}
    return Space(prior=prior | {"s": stats.uniform(0.2, 0.6)}), laws


def test_normal_scores_give_the_prior_and_come_back():
    space, laws = mixed_space()
    scores, Z = NormalScores(space), normal(LIKE, seeded(0), 500, space.cube_dim)
    X = scores.points(Z)
    assert torch.allclose(scores.from_cube(scores.to_cube(Z)), Z, atol=1e-7)
    for j, law in enumerate(laws, 3):
        assert np.allclose(stats.norm.ppf(law.cdf(X[:, j])), Z[:, j], atol=2e-3)
    exact = sum(laws[j % 4].logpdf(X[:, 3 + j]) for j in range(52)) + LAW.logpdf(X[:, :3])
    assert np.allclose(space.log_prior(X), exact - np.log(0.6))


def fitted(likelihood, width=1.0):
    space = mixed_space()[0]
    comparison = Comparison(space, likelihood, ["s"])
    learner = FieldLearner.of(space, Config(), comparison)
    Z = width * normal(LIKE, seeded(0), 60, space.cube_dim)
    F = 4 * (0.2 * Z[:, :4] + 0.1 * Z[:, 4:8].sin()).exp()
    X = learner.scores.points(Z)
    y = comparison.score([(x.tolist(), read_outputs(f.numpy())) for x, f in zip(X, F, strict=True)])
    data = Observations(space.to_unit(X), F.new_tensor(y), 0 * F[:, 0], F)
    return learner.fit(data, {})[0], data


@pytest.mark.parametrize(
    "likelihood",
    [
        likelihoods.Gaussian(DATA, sd="s", relative=0.1, correlation="s"),
        likelihoods.Gaussian(DATA, sd=0.3, at=np.arange(4.0), discrepancy="s", length="s"),
        likelihoods.Gaussian(DATA, sd="s", censored=[0, -1, 0, 1]),
        likelihoods.StudentT(DATA, "s", 4),
        likelihoods.LogNormal(DATA, "s"),
        likelihoods.NegativeBinomial(DATA, "s"),
        likelihoods.Poisson(DATA)
        + likelihoods.Batched(lambda F, X: -F[:, 0] * X[:, -1] - X[:, 3] ** 2),
    ],
    ids=repr,
)
def test_the_slope_is_that_of_the_density(likelihood):
    density = fitted(likelihood)[0].density
    density = replace(density, slack=density.emulator.errors)
    S, way = normal(LIKE, seeded(1), 2, 8, density.dim + len(density.slack))
    S[0] *= 3  # beyond the trust region
    rise = (density(S + 1e-6 * way)[0] - density(S - 1e-6 * way)[0]) / 2e-6
    assert torch.allclose((density(S)[1] * way).sum(-1), rise, rtol=1e-3, atol=1e-3)


def test_mass_that_the_emulator_invents_is_caught():
    surrogate, data = fitted(likelihoods.Gaussian(DATA, sd="s"), width=0.3)
    scores = surrogate.density.calls.scores

    def findings(width, miss):
        notes = [Note("refine", 0, y + miss, 0.1) for y in data.y.tolist()]
        evidence = Evidence(replace(data, table=note_table(notes, LIKE)), LIKE, active=True)
        draws = scores.to_cube(width * normal(LIKE, seeded(2), 200, data.X.shape[1]))
        return judge_margins(Audit(surrogate, Domain(), evidence, draws), MARGIN_CHECKS).findings

    near, far = findings(0.2, 0.1), findings(1.5, 5.0)
    assert near["coverage"].passed and near["holdout"].passed
    assert not far["coverage"].passed and not far["holdout"].passed


class HalfBanana:
    """x > 0 is normal, and y is normal about x² with sd 0.3. The integral is 0.3 pi."""

    def __call__(self, S):
        x, gap = S[:, 0], (S[:, 1] - S[:, 0] ** 2) / 0.3
        return -(x**2 + gap**2) / 2, torch.stack([-x + 2 * x * gap / 0.3, -gap / 0.3], -1)

    def allows(self, S):
        return S[:, 0] > 0

    def precision(self, S):
        J = torch.stack([-2 * S[:, 0], torch.ones_like(S[:, 0])], -1) / 0.3
        return J.mT @ J / len(S) + torch.eye(2).to(S)


def test_hmc_draws_and_integrates_a_curved_density_with_a_wall():
    density, generator = HalfBanana(), seeded(0)
    chains = warm_up(density, torch.ones(400, 2).to(LIKE), 5, generator)
    chains, states = run_hmc(density, chains, 60, generator)
    assert np.allclose(states[20:].mean((0, 1)), [np.sqrt(2 / np.pi), 1], atol=0.08)
    estimate, sd = log_integral(density, chains, 20, generator)
    assert abs(estimate - np.log(0.3 * np.pi)) < 3 * sd < 0.3
