"""Programs written against earlier releases, and the files that those wrote, keep working."""

import json
import math
import re
import shutil
from dataclasses import replace
from importlib import import_module
from inspect import Parameter, getattr_static, isfunction, signature
from pathlib import Path

import numpy as np
import pytest
import torch

import sale_botorch as sale
from sale_botorch.diagnostics.inherited import had_finished
from sale_botorch.models.observations import Observations
from tests.fixtures import make_format2 as format2
from tests.fixtures import make_released as released
from tests.fixtures import make_runs

# Each module, its public names, and their members. A trailing = marks an optional argument.
# Lines are only ever added to this list, so a name may come again with more arguments.
PUBLIC = """
[sale_botorch]
SALE(bounds=, *, prior=, plausible=, log_scale=, budget=, tolerance=, seed=, x0=, data=, noise=,
        pass_as=, checkpoint=, config=, device=)
    load(path, *, prior=, config=, device=)
    ask(q=)
    tell(X, Y=, Yvar=)
    result()
    save(path)
    close()
    __enter__()
    __exit__(*exception)
    settled names X Y pending
Config(surrogate=, ssmcmc=, policy=, refresh=, stopping=, guard=, initial_points=)
    paper()
    initial_size(dim)
    surrogate ssmcmc policy refresh stopping guard initial_points
Result(posterior, space, X, Y, history, *, stop_reason, tolerance, seed, noise_returned=,
        noise_sd=)
    from_model(model, bounds, *, seed=)
    sample(n, law=, *, seed=, generator=)
    log_prob(X)
    summary()
    validate(log_density, n=, *, seed=)
    plot_corner(*, truth=, reference=, evaluations=)
    plot_progress()
    to_arviz(n=)
    to_getdist(n=)
    to_dataframe(n=)
    log_evidence log_evidence_sd tv_estimate converged mode model
    names X Y history stop_reason
SALEAcquisition(model, bounds, X_pending=, *, policy=, generator=)
    forward(X)
    bounds seed
acquisition
generation
infer(log_density, bounds=, *, prior=, plausible=, log_scale=, budget=, tolerance=, seed=, x0=,
        data=, noise=, pass_as=, workers=, executor=, timeout=, checkpoint=, config=, device=,
        progress=, callback=)
loop
models
results
sampling

[sale_botorch.acquisition]
LogNormalVariance(model, X_pending=)
    forward(X)
    bo_probability
UncertaintyReduction(model, bo_probability, X_pending=)
    forward(X)
    bo_probability
WeightedVarianceReduction(model, sample, bo_probability=, centred=, X_pending=)
    forward(X)
    sample
    centred bo_probability

[sale_botorch.generation]
AcquisitionSearch(*, starts=, iterations=)
    acquisition(model, generator)
    choose(situation)
    starts iterations
AnnealedObjective(esa=)
    choose(situation)
    esa
AnnealedObjectiveSampling(model, bounds, *, esa=, trim=, X_pending=, generator=)
    forward(X=, num_samples=)
    bounds
    model X_pending
ConfidenceBoundSearch(*, starts=, iterations=, delta=)
    acquisition(model, generator)
    choose(situation)
    delta starts iterations
CurvatureAllocation(neighbours=, spacing=, cap=)
    __call__(model)
    neighbours spacing cap
FixedAllocation(probability)
    __call__(model)
    probability
LogNormalEntropySearch(*, starts=, iterations=)
    acquisition(model, generator)
    choose(situation)
    starts iterations
LogNormalVarianceSearch(*, starts=, iterations=)
    acquisition(model, generator)
    choose(situation)
    starts iterations
MonteCarloReduction(candidates=)
    choose(situation)
    candidates
Policy(allocation=, optimisation=, calibration=, trim=)
    choose(gp, sample, pending, failed, domain, generator)
    allocation optimisation calibration trim
ProxyReduction()
    choose(situation)
RandomInterleaving(branch)
    choose(situation)
    branch
SALESampling(model, bounds, *, policy=, X_pending=, generator=)
    forward(X=, num_samples=)
    bounds
    model X_pending
SearchRegion(sample, bounds, trim=)
    contains(X)
    bounds centre whitening limits
ThompsonSearch(*, starts=, iterations=, features=)
    acquisition(model, generator)
    choose(situation)
    features starts iterations
VarianceReduction(tilt=, stretch=, survey=)
    choose(situation)
    tilt stretch survey
WholeBox(branch, points=)
    choose(situation)
    points branch

[sale_botorch.loop]
CalibrationRefresh(window=, mean_limit=, variance_limit=, tail=, tail_limit=, persistence=,
        shrink=, growth=, min_interval=, max_interval=)
    tick(clock, count, residuals, rise)
    window mean_limit variance_limit tail tail_limit persistence shrink growth min_interval
    max_interval
ErrorStopping()
    met(review, tolerance, posterior)
GrowingRefresh(min_interval=, share=, leap=, surprise=)
    tick(clock, count, residuals, rise)
    min_interval share leap surprise
StabilityStopping(bo_probability=, psrf_excess=)
    met(review, tolerance, posterior)
    bo_probability psrf_excess
Step(calls, budget, x, value, failure, branch, best, tv_estimate, run)
    calls budget x value failure branch best tv_estimate run

[sale_botorch.models]
LogDensityGP(train_X, train_Y, bounds, train_Yvar=, *, infer_noise=, settings=)
    custom_fit(mll, **options)
    prior()
    forward(X)
    to_unit(X)
    set_train_data(inputs=, targets=, strict=)
    posterior(X, output_indices=, observation_noise=, posterior_transform=, **kwargs)
    condition_on_observations(X, Y, noise=, **kwargs)
    bounds offset likelihood train_inputs train_targets
    covar_module
PaperGP(train_X, train_Y, bounds, train_Yvar=, *, infer_noise=, settings=)
    prior()
    forward(X)
    to_unit(X)
    custom_fit(mll, **options)
    set_train_data(inputs=, targets=, strict=)
    posterior(X, output_indices=, observation_noise=, posterior_transform=, **kwargs)
    condition_on_observations(X, Y, noise=, **kwargs)
    spread bounds offset likelihood train_inputs train_targets
    covar_module
PaperSurrogate(nu=, log_signal_sd=, log_signal_limit=, lengthscale=, log_lengthscale_sd=,
        min_lengthscale=, nugget_shape=, nugget_scale=, min_nugget=, max_nugget=)
    build(X, y, known, bounds, infer_noise)
    fit(model, warm)
    nu log_signal_sd log_signal_limit lengthscale log_lengthscale_sd min_lengthscale nugget_shape
    nugget_scale min_nugget max_nugget
SupportGuard(headroom=, sd=, penalty=)
    headroom sd penalty
Surrogate(shear=, harmonics=, bend=, noise_slope=, fit_points=, fit_iterations=)
    build(X, y, known, bounds, infer_noise)
    fit(model, warm)
    shear harmonics bend noise_slope fit_points fit_iterations

[sale_botorch.results]
Validation(X, Y, Yvar, failures, interrupted, weights, weighted_rmse=, weighted_mae=,
        discrete_tv=, tv=, effective_sample_size=, pareto_k=, log_evidence=, log_evidence_sd=)
    weighted_rmse weighted_mae discrete_tv tv effective_sample_size pareto_k log_evidence
    log_evidence_sd X Y Yvar failures interrupted weights

[sale_botorch.sampling]
ESA(levels=, cooling=, proposals=, langevin_share=, langevin_step=, exchanges=,
        auxiliary_proposals=, pcn_step=, features=, jitter=, refine_iterations=)
    levels cooling proposals langevin_share langevin_step exchanges auxiliary_proposals pcn_step
    features jitter refine_iterations temperatures
SSMCMC(size=, steps=, warmup=, chains=, features=, scouts=)
    size steps warmup chains features scouts
sample_expected_posterior(model, bounds, n, *, settings=, generator=)

[sale_botorch.integrations.ax]
generation_strategy(*, seed=)
get_result(client)

[sale_botorch.integrations.cobaya]
SALESampler(info_sampler, model, output=, packages_path=, name=)
    initialize()
    run()
    samples(combined=, skip_samples=, to_getdist=)
    products(**kwargs)
    output_files_regexps(output, info=, minimal=)
    budget tolerance seed draws use_ref progress sampler_type
    workers emulate starts

[sale_botorch]
SALE(bounds=, *, likelihood=, nuisance=, stochastic=, periodic=, constraint=, starts=)
    load(path, *, likelihood=, constraint=)
    tell(X, Y=, Yvar=, *, outputs=)
    seeds(X)
    outputs
Config(*, emulation=)
    emulation
Program(command, *, templates=, files=, stdin=, output=, column=, at=, onto=, decimal=, timeout=,
        keep=, folder=, base=, key=, pattern=, skip=, table=, dates=, missing=)
    __call__(point, seed=)
Result
    predict(X)
    report()
    validate(log_density, n=, *, tails=)
    plot_fit(x=, *, observed=)
    plot_information(x=)
    outputs diagnostics fit_checks contraction mean_error modes
SALEAcquisition(model, bounds, X_pending=, *, likelihood=, objective=)
Simulator(simulate, likelihood, nuisance=, *, stochastic=)
    simulate likelihood nuisance stochastic
infer(log_density, bounds=, *, periodic=, constraint=, starts=)
diagnostics
likelihoods

[sale_botorch.diagnostics]
Diagnostic(passed, message)
    passed message

[sale_botorch.generation]
ClimbAllocation(neighbours=, spacing=, cap=, climbing=)
    __call__(model)
    neighbours spacing cap climbing
TrustClimb(esa=)
    choose(situation)
    esa

[sale_botorch.likelihoods]
Batched(function)
Binomial(observed, trials, *, log_odds=, output=, missing=)
Gaussian(observed, sd=, *, cov=, output=, relative=, jitter=, correlation=, discrepancy=, length=,
        at=, censored=, missing=)
    forward(samples, X=)
Likelihood
    bind(names=, outputs=)
LogNormal(observed, sd=, *, cov=, output=, **options)
NegativeBinomial(observed, dispersion, *, output=, missing=)
Poisson(observed, *, output=, missing=)
StudentT(observed, sd=, df=, *, output=, relative=, jitter=, correlation=, discrepancy=, length=,
        at=, censored=, missing=)
Synthetic(observed, output=, *, missing=)

[sale_botorch.loop]
ErrorStopping(reach=, skip=)
    reach skip

[sale_botorch.models]
OutputGP(train_X, train_Y, bounds, *, log_density=, columns=)
    predict(X)
    held_out_error()
    posterior(X, output_indices=, observation_noise=, posterior_transform=, **kwargs)
    condition_on_observations(X, Y, **kwargs)
    num_outputs batch_shape
Surrogate(*, gain=)
    gain

[sale_botorch.results]
Mode(location, mass)
    location mass
Validation
    outputs tail_X tail_Y missing_mass
"""
HISTORY_KEYS = """branch bo_probability tv_estimate failure call_seconds fit_seconds ssmcmc_seconds
bo_seconds ur_seconds"""


def entries():
    """(module, name, member or None, arguments or None) for each entry of the list."""
    for line in PUBLIC.replace("\n        ", " ").strip().splitlines():
        if line.startswith("["):
            module = line.strip("[]")
            continue
        for word, arguments in re.findall(r"(\w+)(\(.*\))?", line):
            if not line.startswith(" "):
                name = word
            yield module, name, word if line.startswith(" ") else None, arguments or None


def broken_calls(current, arguments):
    """The ways in which a call that was valid for `arguments` is not valid for `current`."""
    kinds = {parameter.kind for parameter in current}
    by_position = [p.name for p in current if p.kind is Parameter.POSITIONAL_OR_KEYWORD]
    by_name = {*by_position, *(p.name for p in current if p.kind is Parameter.KEYWORD_ONLY)}
    faults, positional, required = [], True, set()
    for index, word in enumerate(re.findall(r"[*\w=]+", arguments)):
        name = word.rstrip("=")
        if word.startswith("*"):
            positional = False
            kind = Parameter.VAR_KEYWORD if word.startswith("**") else Parameter.VAR_POSITIONAL
            faults += [f"{word} is gone"] * (word != "*" and kind not in kinds)
        elif name not in by_name:
            faults.append(f"{name} is gone")
        elif positional and by_position[index : index + 1] != [name]:
            faults.append(f"{name} has moved")
        if name == word:
            required.add(name)
    needed = {p.name for p in current if p.default is p.empty} & by_name
    return faults + [f"{name} is now required" for name in sorted(needed - required)]


@pytest.fixture(scope="module")
def instances():
    """An object of each class whose public attributes are set when it is made."""
    result = sale.SALE.load(released.FOLDER / "checkpoint", prior=released.priors()).result()
    bounds = torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    X = torch.linspace(-1, 1, 6, dtype=torch.float64).unsqueeze(-1)
    model = sale.models.LogDensityGP(X, -X.square(), bounds)
    made = [
        result,
        model,
        sale.models.PaperGP(X, -X.square(), bounds),
        sale.SALEAcquisition(model, bounds, generator=torch.Generator()),
        sale.acquisition.LogNormalVariance(model),
        sale.acquisition.UncertaintyReduction(model, 0.5),
        sale.acquisition.WeightedVarianceReduction(model, X),
        sale.generation.AnnealedObjectiveSampling(model, bounds),
        sale.generation.SALESampling(model, bounds),
        sale.generation.SearchRegion(X, bounds),
        sale.Simulator(format2.line, format2.likelihood()),
    ]
    return {type(instance): instance for instance in made}


def test_the_check_of_arguments_sees_each_kind_of_break():
    def faults(function):
        return broken_calls(signature(function).parameters.values(), "(a, b=, *, c=, **more)")

    assert faults(lambda a, b=0, new=0, *, c=0, **more: 0) == []
    assert faults(lambda a, new=0, b=0, *, c=0, **more: 0) == ["b has moved"]
    assert faults(lambda a, b, **more: 0) == ["c is gone", "b is now required"]
    assert faults(lambda a, b=0, *, c=0, new: 0) == ["**more is gone", "new is now required"]


def test_every_public_name_is_in_its_place_and_takes_its_arguments(instances):
    faults = []
    for module, name, member, arguments in entries():
        owner, label = import_module(module), ".".join(filter(None, (module, name, member)))
        if member is not None:
            owner = getattr(owner, name, None)
        elif name not in owner.__all__:
            faults.append(f"{label} has left __all__")
        word = member or name
        if word in getattr(owner, "__dataclass_fields__", ()):
            continue
        if not hasattr(owner, word) and not hasattr(instances.get(owner), word):
            faults.append(f"{label} is gone")
        elif arguments is not None:
            current = list(signature(getattr(owner, word)).parameters.values())
            if member is not None and isfunction(getattr_static(owner, word)):
                del current[0]
            faults += [f"{label}: {fault}" for fault in broken_calls(current, arguments)]
    assert faults == []


def test_history_keeps_its_keys(instances):
    assert all(row.keys() >= set(HISTORY_KEYS.split()) for row in instances[sale.Result].history)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Work in a copy of what the release wrote."""
    monkeypatch.chdir(shutil.copytree(released.FOLDER, tmp_path / "released"))


def test_a_checkpoint_opens_whole_and_goes_on(files):
    log = Path("checkpoint/evaluations.jsonl")
    before = log.read_text()
    rows = [json.loads(line) for line in before.splitlines()]
    run = sale.SALE.load("checkpoint", prior={"gain": released.priors()["gain"]})
    assert run.X.tolist() == [list(row["x"].values()) for row in rows]
    values = [float(row["log_density"] or "nan") for row in rows]
    assert run.Y[:, 0].tolist() == pytest.approx(values, rel=0, abs=0, nan_ok=True)
    assert (len(rows), len(run.pending)) == (38, 1)

    options = {"prior": released.priors(), "tolerance": 0, "progress": False}
    result = sale.infer(released.log_likelihood, budget=48, checkpoint="checkpoint", **options)
    assert log.read_text().startswith(before)
    assert len(result.X) == 48 and torch.equal(result.X[38], run.pending[0])
    causes = {row["failure"] for row in result.history}
    assert causes == {None, "RuntimeError: no convergence", "returned NaN"}
    assert result.log_evidence == pytest.approx(-0.25 - 0.5 * math.log(2) - math.log(4), abs=0.2)


def test_an_ax_file_opens_whole_and_goes_on(files):
    from ax.api.client import Client

    from sale_botorch.integrations.ax import get_result

    client = Client.load_from_json_file("ax.json")
    stored = get_result(client)
    assert (len(stored.X), int(stored.Y.isnan().sum())) == (15, 1)
    client.complete_trial(
        15, {"lp": released.log_density(**client.summarize().loc[15, ["x", "y"]])}
    )
    for index, point in client.get_next_trials(4).items():
        client.complete_trial(index, {"lp": released.log_density(**point)})
    result = get_result(client)
    assert len(result.X) == 20 and torch.equal(result.X[:15], stored.X)
    assert result.sample(2000, seed=0).mean(dim=0).tolist() == pytest.approx([1, -1], abs=0.15)


def test_a_cobaya_folder_opens_whole_and_goes_on(files):
    import cobaya

    assert len(cobaya.load_samples("cobaya/fit")[0]) == 50
    stored = sale.SALE.load("cobaya/fit.sale")
    calls = Path("cobaya/fit.sale_evaluations.dat")
    before = calls.read_text()
    result = cobaya.run(released.cobaya_input(budget=22), resume=True)[1].products()["result"]
    assert len(result.X) == 22 and torch.equal(result.X[:16], stored.X)
    # One more line may be the call that checks a stored value.
    assert calls.read_text().startswith(before) and calls.read_text().count("\n") in (23, 24)
    assert result.sample(2000, seed=0).mean(dim=0).tolist() == pytest.approx([1, -1], abs=0.15)


@pytest.mark.parametrize("kind", ["scalar", "simulator"])
def test_a_checkpoint_of_format_2_keeps_its_verdict_and_goes_on(kind, tmp_path):
    folder = shutil.copytree(format2.FOLDER / kind, tmp_path / kind)
    stored = sale.SALE.load(folder).result()
    assert stored.converged
    simulator = sale.Simulator(format2.line, format2.likelihood())
    function, budget = format2.log_density if kind == "scalar" else simulator, len(stored.X) + 8
    options = {"tolerance": 0, "checkpoint": folder, "progress": False}
    result = sale.infer(function, format2.BOX, budget=budget, **options)
    assert len(result.X) == budget and torch.equal(result.X[:-8], stored.X)
    assert result.sample(2000, seed=0).mean(dim=0).tolist() == pytest.approx([1, -1], abs=0.1)


@pytest.fixture(params=["runs2", "runs3"])
def runs(request, tmp_path):
    return shutil.copytree(make_runs.FOLDER / request.param, tmp_path / "runs")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", ["scalar", "simulator"])
def test_a_finished_run_stays_finished_without_a_call(runs, kind):
    log = runs / kind / "evaluations.jsonl"
    before = log.read_text()
    sale.SALE.load(runs / kind).save(runs / "copy")
    assert sale.SALE.load(runs / "copy").settled
    result = make_runs.infer(kind, runs / kind, config=sale.Config())
    assert log.read_text() == before and len(result.X) == before.count("\n")
    assert result.converged and "Warning: the config" not in result.summary()
    assert result.mode[:3].tolist() == pytest.approx(make_runs.TRUTH, abs=0.1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_unfinished_run_goes_on_with_its_pending_points(runs):
    stored = sale.SALE.load(runs / "pending")
    assert not stored.settled and (len(stored.X), len(stored.pending)) == (12, 3)
    assert "No fresh calls could be" not in stored.result().diagnostics["holdout"].message
    result = make_runs.infer("pending", runs / "pending", budget=17)
    assert torch.equal(result.X[:15], torch.cat([stored.X, stored.pending]))
    assert len(result.X.unique(dim=0)) == 17


def test_a_verdict_of_format_2_needs_its_holdout_points_within_the_tolerance():
    X = torch.linspace(0.1, 0.9, 6, dtype=torch.float64).unsqueeze(-1)
    data = Observations(X, X.new_tensor([0.3, -0.3, 0.3, -0.3, 0, 0]), torch.zeros(6))
    stored = {"looks": X[5:], "draws": X[:5], "predicted": [0] * 5, "spread": [0.1]}
    arrays = {f"checks.{name}": np.asarray(value) for name, value in stored.items()}
    is_open, missed = ({"checks.counts": np.array([0, 0, stand])} for stand in (1, 3))
    assert had_finished(arrays | is_open, data, 0.2)
    assert not had_finished(arrays | is_open, data, 0.1)
    assert not had_finished(arrays | is_open, data[:5], 0.2)
    assert not had_finished(arrays | missed, data, 0.2) and not had_finished({}, data, 0.2)


def test_a_model_from_before_the_gain_predicts_as_it_did():
    saved, (model, X) = torch.load(format2.FOLDER / "model.pt", weights_only=False), format2.model()
    model.load_state_dict(saved["state"])
    for loaded in (model, saved["whole"]):
        torch.testing.assert_close(loaded.posterior(X).mean.detach(), saved["mean"])


def test_the_default_parts_can_be_changed_as_they_always_could(instances):
    policy = sale.Config().policy
    assert 0 < replace(policy.allocation, spacing=5.0)(instances[sale.models.LogDensityGP]) < 1
    assert replace(policy.optimisation, esa=sale.sampling.ESA()).esa.levels == 40
