"""What BoTorch and GPyTorch promise of any exact GP."""

import copy
import io
import pickle

import pytest
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.cross_validation import efficient_loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths

from sale_botorch import Result
from sale_botorch.models import LogDensityGP, PaperGP
from tests.surrogates import BOUNDS, banana, points

close = torch.testing.assert_close
COUNT = 10


@pytest.fixture(params=[LogDensityGP, PaperGP])
def model(request):
    X = points(COUNT)
    known = torch.linspace(0.01, 0.2, COUNT).double().unsqueeze(-1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield request.param(X, banana(X), BOUNDS, known).eval()


def rebuilt(model, X, y, known):
    """A model with the same hyperparameters, built on its data and these."""
    old = model.train_inputs[0], model.train_targets, model.likelihood.noise_covar.known
    X, y, known = (torch.cat(pair) for pair in zip(old, (X, y, known), strict=True))
    other = type(model)(X, y, BOUNDS, known)
    other.load_state_dict(model.state_dict())
    return other


def agree(first, second, X):
    close(first.posterior(X).mean, second.posterior(X).mean)
    close(first.posterior(X).variance, second.posterior(X).variance)


@pytest.mark.parametrize("shape", [(COUNT,), (3,), (1,), (2, COUNT)])
def test_the_likelihood_adds_to_a_prediction_the_noise_of_a_new_value(model, shape):
    X = points(torch.Size(shape).numel(), seed=1).view(*shape, 2)
    noise = model.likelihood.noise_covar.law().nugget + 0.105
    latent = model(X)
    close(model.likelihood(latent).variance, latent.variance + noise)
    close(model.likelihood(latent, X).variance, latent.variance + noise)
    close(model.posterior(X, observation_noise=True).variance[..., 0], latent.variance + noise)
    close(model.likelihood(latent.mean).variance, noise.expand(shape))
    given = torch.full_like(latent.mean, 2.0)
    close(model.likelihood(latent, noise=given).variance, latent.variance + 2)


def test_cross_validation_uses_the_noise_of_the_training_values(model):
    found = efficient_loo_cv(model).posterior.mean.flatten()
    X, y, known = model.train_inputs[0], model.train_targets, model.likelihood.noise_covar.known
    for left_out in (0, int(y.argmin())):
        kept = torch.arange(COUNT) != left_out
        rest = type(model)(X[kept], y[kept], BOUNDS, known[kept])
        rest.load_state_dict(model.state_dict())
        close(found[left_out], rest.posterior(X[~kept]).mean[0, 0])


def test_a_fantasy_model_is_the_model_of_all_the_data(model):
    X, probes = points(3, seed=1), points(5, seed=2)
    y, known = banana(X)[:, 0] + 1, torch.tensor([0.0, 0.5, 2.0]).double()
    before = model.posterior(probes).mean
    agree(model.get_fantasy_model(X, y, noise=known), rebuilt(model, X, y, known), probes)
    typical = rebuilt(model, X, y, torch.full_like(y, 0.105))
    agree(model.get_fantasy_model([X], y), typical, probes)
    agree(model.condition_on_observations(X, y.unsqueeze(-1)), typical, probes)
    batched = model.get_fantasy_model(X, torch.stack([y - 3, y]))
    close(batched.posterior(probes).mean[1], typical.posterior(probes).mean)
    close(model.posterior(probes).mean, before)


def test_new_training_data_keep_their_known_noise(model):
    X = points(12, seed=1)
    other = type(model)(X, banana(X), BOUNDS, 0.105)
    other.load_state_dict(model.state_dict())
    model.set_train_data(X, banana(X)[:, 0], strict=False)
    agree(model, other, points(4, seed=2))


@pytest.mark.parametrize("fantasies", [False, True])
def test_botorchs_sample_paths_have_the_posteriors_moments(model, fantasies):
    if fantasies:
        model = model.fantasize(points(2, seed=3), SobolQMCNormalSampler(torch.Size([2]), seed=0))
    X = torch.cat([points(4, seed=1), points(COUNT)[:2]])
    posterior = model.posterior(X)
    values = draw_matheron_paths(model, torch.Size([1000]))(X)
    z = (values - posterior.mean[..., 0]) / posterior.variance[..., 0].sqrt()
    assert z.mean(0).abs().max() < 0.15 and z.std(0).log().abs().max() < 0.2


def test_botorchs_prior_paths_have_the_priors_moments(model):
    X = points(4, seed=1)
    prior = model.forward(X)
    z = (draw_kernel_feature_paths(model, torch.Size([1000]))(X) - prior.mean) / prior.stddev
    assert z.mean(0).abs().max() < 0.15 and z.std(0).log().abs().max() < 0.2


def test_thompson_sampling_climbs_a_path(model):
    X = points(6, seed=1).view(3, 2, 2).requires_grad_()
    acquisition = PathwiseThompsonSampling(model)
    assert torch.autograd.gradcheck(acquisition, X, atol=1e-3)


def test_a_list_of_models_predicts_and_fantasises(model):
    both, X = ModelListGP(model, copy.deepcopy(model)), points(COUNT, seed=1)
    noisy = model.posterior(X, observation_noise=True).variance
    close(both.posterior(X, observation_noise=True).variance, noisy.expand(-1, 2))
    Y = banana(X)
    joined = both.condition_on_observations([X, X], Y.expand(-1, 2))
    agree(joined.models[1], model.condition_on_observations(X, Y), points(3, seed=2))


def test_a_used_model_and_its_fantasies_survive_copies(model):
    X = points(3, seed=1)
    model.posterior(X.clone().requires_grad_())
    for original in model, model.condition_on_observations(X, banana(X)):
        original.posterior(X)
        file = io.BytesIO()
        torch.save(original, file)
        file.seek(0)
        saved = torch.load(file, weights_only=False)
        for other in pickle.loads(pickle.dumps(original)), copy.deepcopy(original), saved:
            agree(other, original, points(4, seed=2))


def test_a_result_from_a_model_survives_a_pickle(model):
    result = Result.from_model(model, BOUNDS)
    twin = pickle.loads(pickle.dumps(result))
    agree(twin.model, model, points(3, seed=1))
    close(twin.log_prob(result.X), result.log_prob(result.X))


def test_what_would_be_a_wrong_number_is_refused(model):
    X = points(3, seed=1)
    with pytest.raises(ValueError, match="one output"):
        model.posterior(X, output_indices=[1])
    with pytest.raises(ValueError, match="finite"):
        model.condition_on_observations(X, banana(X) * torch.nan)
    with pytest.raises(ValueError, match=r"\(3, 2\) and \(1, 1\)"):
        model.condition_on_observations(X, banana(X)[:1])
    with pytest.raises(UnsupportedError, match="map_generator"):
        draw_kernel_feature_paths(model, torch.Size([1]), map_generator=None)
    with pytest.raises(UnsupportedError, match="float64"):
        model.float().posterior(X)
