"""Tensors follow their inputs, and torch's settings stay the user's."""

import subprocess
import sys
from contextlib import contextmanager

import pytest
import torch

import sale_botorch as sale
from sale_botorch.diagnostics.posterior import SurrogatePosterior
from sale_botorch.generation import AnnealedObjectiveSampling, SALESampling
from sale_botorch.models.feasibility import learn_feasibility
from sale_botorch.models.observations import Observations
from sale_botorch.sampling import ESA, sample_expected_posterior
from tests.surrogates import BOUNDS, banana, make, points

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@contextmanager
def hostile_defaults():
    """A tensor made without a device or a dtype is then empty, or single precision."""
    assert torch.get_default_dtype() == torch.float32
    torch.set_default_device("meta")
    try:
        yield
    finally:
        torch.set_default_device(None)


def run_samplers(model, bounds):
    generator = torch.Generator().manual_seed(0)
    sample = sample_expected_posterior(model, bounds, 500, generator=generator)
    annealed = AnnealedObjectiveSampling(model, bounds, esa=ESA(levels=4), generator=generator)
    posterior = SurrogatePosterior.from_model(model, bounds)
    return [
        sample,
        annealed(sample),
        SALESampling(model, bounds, generator=generator)(sample, 3),
        posterior.sample(50, generator),
        posterior.sample(50, generator, "expected"),
        posterior.mode(),
        sample.new_tensor([posterior.tv_estimate, posterior.log_evidence]),
    ]


@pytest.mark.parametrize("kind", ["default", "paper_matern", "stock"])
def test_samplers_ignore_the_default_device_and_dtype(kind):
    model = make(kind)
    with hostile_defaults():
        results = run_samplers(model, BOUNDS)
    assert all(result.dtype == torch.float64 for result in results)
    torch.testing.assert_close(results, run_samplers(model, BOUNDS), atol=0, rtol=0)


def test_the_classifier_ignores_them_too():
    U = points(30) / 20 + 0.2
    data = Observations(U, torch.where(U[:, 0] > 0.25, -torch.inf, U[:, 1]), U[:, 0] * 0)
    with hostile_defaults():
        margin = learn_feasibility(data).margin(U)
    assert torch.equal(margin > 0, data.y.isfinite())


def short_run(**options):
    box = {"a": (-2, 3), "b": (10, 14)}
    return sale.infer(
        lambda x: banana(x).item(), box, budget=14, seed=0, tolerance=0, progress=False, **options
    )


def test_a_run_is_the_same_for_any_thread_count_and_restores_it():
    expected, counts = short_run().X, []
    torch.set_num_threads(2)
    try:
        X = short_run(callback=lambda step: counts.append(torch.get_num_threads())).X
        assert set(counts) == {torch.get_num_threads()} == {2}
    finally:
        torch.set_num_threads(1)
    assert torch.equal(X, expected)


def test_importing_changes_no_global_setting():
    program = """
import warnings, botorch.fit, botorch.acquisition.input_constructors, numpy, torch
def settings():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
            numpy.geterr(), list(warnings.filters), torch.is_grad_enabled())
before = settings()
import sale_botorch
assert settings() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@needs_cuda
@pytest.mark.parametrize("kind", ["default", "paper", "stock"])
def test_samplers_on_cuda(kind):
    sample, annealed, queries, *_ = run_samplers(make(kind).cuda(), BOUNDS.cuda())
    assert sample.is_cuda and annealed.is_cuda and queries.is_cuda


@needs_cuda
def test_a_cuda_run_returns_cpu_results():
    result = short_run(device="cuda")
    assert next(result.model.parameters()).is_cuda
    assert not result.log_prob(result.sample(10)).is_cuda
