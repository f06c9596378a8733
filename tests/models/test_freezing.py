import pytest
import torch
from botorch.exceptions import BotorchWarning, UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Warp
from gpytorch.kernels import PeriodicKernel
from gpytorch.means import LinearMean

from sale_botorch.models import LogDensityGP
from sale_botorch.models.scalar.freezing import ModelReader, freeze
from tests.surrogates import BOUNDS, KINDS, banana, fit, make, points


@pytest.mark.parametrize("bounds", [None, BOUNDS, 2 * BOUNDS - 5])
@pytest.mark.parametrize("kind", KINDS)
def test_frozen_posterior_is_gpytorchs(kind, bounds):
    model, X = make(kind), points(12, seed=1).view(3, 4, 2)
    ours, theirs = freeze(model, bounds).posterior(X), model.posterior(X)
    torch.testing.assert_close(ours.mean, theirs.mean, atol=1e-6, rtol=0)
    covariances = (p.distribution.covariance_matrix for p in (ours, theirs))
    torch.testing.assert_close(*covariances, atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("kind", ["default", "paper", "stock_raw"])
def test_a_new_row_equals_conditioning_the_model(kind):
    model, new, X = make(kind), points(2, seed=2), points(6, seed=1)
    # The second value is far below the rest, where the default's noise has grown.
    values = banana(new) - torch.tensor([[0.0], [50.0]])
    gp = freeze(model)
    for x, y in zip(new, values, strict=True):
        gp = gp.extended(gp.to_unit(x), y - gp.offset)
    model.posterior(X)
    theirs = model.condition_on_observations(new, values).posterior(X)
    torch.testing.assert_close(gp.posterior(X).mean, theirs.mean, atol=1e-5, rtol=0)
    torch.testing.assert_close(gp.posterior(X).variance, theirs.variance, atol=1e-7, rtol=1e-5)


def test_pending_points_take_variance_and_leave_the_mean():
    gp = freeze(make("paper"))
    U = gp.to_unit(points(5, seed=3))
    after = gp.believing(U[:2])
    torch.testing.assert_close(after.mean(U), gp.mean(U))
    assert (after.sd(U[:2]) <= gp.noise.nugget.sqrt()).all()


def test_the_reader_sees_a_refit_a_reload_and_new_data():
    model, read, X = make("stock"), ModelReader(), points(3, seed=1)
    saved = {name: value.clone() for name, value in model.state_dict().items()}
    first = read(model)
    assert read(model) is first
    changes = [
        lambda: fit(model),
        lambda: model.load_state_dict(saved),
        lambda: model.set_train_data(targets=-model.train_targets),
    ]
    for change in changes:
        before = read(model).posterior(X).mean
        change()
        torch.testing.assert_close(read(model).posterior(X).mean, model.posterior(X).mean)
        assert not torch.allclose(read(model).posterior(X).mean, before)


@pytest.mark.parametrize(
    "build",
    [
        lambda X, Y: SingleTaskGP(X, Y.repeat(1, 2)),
        lambda X, Y: SingleTaskGP(X.expand(2, -1, -1), Y.expand(2, -1, -1)),
        lambda X, Y: SingleTaskGP(X, Y, covar_module=PeriodicKernel()),
        lambda X, Y: SingleTaskGP(X, Y, mean_module=LinearMean(2)),
        lambda X, Y: SingleTaskGP(X, Y.exp(), outcome_transform=Log()),
        lambda X, Y: SingleTaskGP(X, Y, input_transform=Warp(2, [0, 1])),
        lambda X, Y: ModelListGP(SingleTaskGP(X, Y), SingleTaskGP(X, Y)),
    ],
)
def test_an_unsupported_model_is_told_what_is_supported(build):
    X = points(6)
    with pytest.raises(UnsupportedError, match="RBF or Matérn"):
        freeze(build(X.sigmoid(), banana(X) - 40))


def test_a_noise_floor_of_many_nats_points_to_our_model():
    X = points(10)
    with pytest.warns(BotorchWarning, match="LogDensityGP"):
        freeze(SingleTaskGP(X, 1e3 * banana(X), input_transform=Normalize(2)))


@pytest.mark.parametrize("bounds", [BOUNDS.flip(0), BOUNDS[:, :1], BOUNDS * float("nan")])
def test_bad_bounds_are_named(bounds):
    with pytest.raises(ValueError, match="bounds must be"):
        freeze(make("paper"), bounds)
    with pytest.raises(ValueError, match="bounds must be"):
        LogDensityGP(points(5), banana(points(5)), bounds)
