import json
import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from ax.adapter.registry import Generators, MBM_X_trans
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner, TrialStatus
from ax.core.parameter import ParameterType, RangeParameter
from ax.core.parameter_constraint import ParameterConstraint
from ax.exceptions.core import DataRequiredError, UnsupportedError, UserInputError
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from botorch.exceptions import BotorchWarning
from scipy import stats

import sale_botorch as sale
from benchmarks import ax_client
from benchmarks.metrics import SCORE_DRAWS, score
from benchmarks.problems import analytic
from sale_botorch.integrations.ax import generation_strategy, get_result

X, Y = (RangeParameterConfig(name, (-5.0, 5.0), "float") for name in "xy")


def make_client(parameters=(X, Y), objective="f", constraints=None, **optimization):
    client = Client(random_seed=0)
    client.configure_experiment(list(parameters), parameter_constraints=constraints)
    client.configure_optimization(objective=objective, **optimization)
    client.set_generation_strategy(generation_strategy(seed=0))
    return client


def gaussian(point):
    return {"f": -0.5 * (point["x"] ** 2 + point["y"] ** 2)}


def drive(client, report, batches):
    points = []
    for _ in range(batches):
        for index, point in client.get_next_trials(3).items():
            client.complete_trial(index, report(point))
            points.append(point)
    return points


def test_batches_failures_and_a_reload_reach_the_posterior():
    problem = replace(analytic.quartic(2), failure_rate=0.1)
    result = ax_client.run(problem, seed=0, trials=60)
    assert score(problem, result.sample(SCORE_DRAWS), result.log_prob, 0)["tv"] < 0.1
    assert len(result.X.unique(dim=0)) == 60 and "x The simulator crashed." in result.summary()
    assert result.history[0]["branch"] == "initial" and result.history[20]["branch"] in ("bo", "ur")


def test_log_scale_fixed_and_derived_parameters_with_a_minimised_objective():
    law = stats.lognorm(0.5, scale=2)
    parameters = [
        ChoiceParameterConfig("solver", ["rk4"], "str"),
        RangeParameterConfig("k", (0.01, 100.0), "float", scaling="log"),
        X,
        DerivedParameterConfig("twice", "2 * x", "float"),
    ]
    client = make_client(parameters, objective="-loss")
    points = drive(client, lambda p: {"loss": -law.logpdf(p["k"]) - stats.norm.logpdf(p["x"])}, 8)
    assert all(p["solver"] == "rk4" and p["twice"] == 2 * p["x"] for p in points)
    result = get_result(client)
    assert result.names == ("k", "x")
    # The density is in k. Read as a density in log k, the median would be 2.57.
    assert result.sample(4000)[:, 0].median() == pytest.approx(2, abs=0.08)
    assert result.log_evidence == pytest.approx(0, abs=0.05)


def test_linear_constraints_bind_the_trials_and_the_posterior():
    client = make_client(constraints=["x + y <= 0"])
    assert all(point["x"] + point["y"] <= 0 for point in drive(client, gaussian, 8))
    result = get_result(client)
    assert (result.sample(4000).sum(-1) <= 0).all()
    assert result.log_prob([[0.1, 0.1]]).isneginf().all()
    assert result.log_evidence == pytest.approx(math.log(math.pi), abs=0.05)


def test_a_weighted_sum_of_metrics_with_their_sems():
    rng = np.random.default_rng(0)

    def report(point):
        chi2 = point["x"] ** 2 + 0.6 * rng.standard_normal()
        return {"chi2": (chi2, 0.6), "prior": -0.5 * point["y"] ** 2}

    client = make_client(objective="prior - 0.5 * chi2")
    drive(client, report, 12)
    result = get_result(client)
    np.testing.assert_allclose(result.sample(4000).std(0), 1, atol=0.15)
    noise = result.model.likelihood.noise_covar.known
    torch.testing.assert_close(noise, torch.full_like(noise, 0.3**2))


def test_pending_abandoned_and_attached_trials():
    client = make_client()
    client.complete_trial(client.attach_trial({"x": 0.5, "y": 0.5}), {"f": -0.25})
    drive(client, gaussian, 3)
    ((abandoned, first),) = client.get_next_trials(1).items()
    client.mark_trial_abandoned(abandoned)
    later = client.get_next_trials(2) | client.get_next_trials(1)
    assert len({tuple(point.values()) for point in [first, *later.values()]}) == 4
    # A value from part of the way through a trial is not its log density.
    client.attach_data(min(later), {"f": 1e3}, progression=1)
    client.complete_trial(max(later), gaussian(later[max(later)]))
    result = get_result(client)
    assert len(result.X) == 12 and result.Y.nan_to_num().max() <= 0
    assert [row["failure"] for row in result.history[10:]] == ["abandoned", None]
    assert result.X[0].tolist() == [0.5, 0.5] and result.history[0]["branch"] == "told"
    assert client.get_best_parameterization()[0].keys() == {"x", "y"}


def test_a_trial_outside_the_search_space_is_left_out_with_a_warning():
    client = make_client()
    drive(client, gaussian, 2)
    with pytest.warns(RuntimeWarning):
        client.complete_trial(client.attach_trial({"x": 9.0, "y": 0.0}), {"f": 50.0})
    with pytest.warns(UserWarning, match=r"trials \[6\]"):
        assert len(get_result(client).X) == 6


def test_a_corrected_value_replaces_the_first():
    client = make_client()
    points = drive(client, gaussian, 4)
    for index in (11, 0):
        client.attach_data(index, {"f": 40.0})
        assert get_result(client).log_evidence > 20
        client.attach_data(index, gaussian(points[index]))
        assert get_result(client).log_evidence < 5
    client.attach_data(3, {"f": math.inf})
    with pytest.raises(UserInputError, match="Trial 3"):
        client.get_next_trials(1)


def test_looking_at_the_result_does_not_change_the_trials():
    def last_trials(look):
        client = make_client()
        drive(client, gaussian, 3)
        for index, point in reversed(client.get_next_trials(3).items()):
            client.complete_trial(index, gaussian(point))
            if look:
                get_result(client)
        return client.get_next_trials(2)

    state = torch.get_rng_state()
    assert last_trials(look=True) == last_trials(look=False)
    assert torch.equal(state, torch.get_rng_state())


def test_a_saved_experiment_goes_on_in_a_new_process(tmp_path):
    client, path = make_client(), tmp_path / "client.json"
    drive(client, gaussian, 4)
    client.complete_trial(*client.get_next_trials(1), {"f": -1e30})
    (pending,) = client.get_next_trials(1)
    client.save_to_json_file(str(path))
    # Files in users' hands hold exactly this.
    stored = json.loads(path.read_text())["generation_strategy"]["nodes"]
    assert stored == [{"__type": "sale_botorch.integrations.ax", "seed": 0}]
    script = f"""
from ax.api.client import Client
from sale_botorch.integrations.ax import get_result
client = Client.load_from_json_file({str(path)!r})
client.mark_trial_failed({pending})
for index, p in client.get_next_trials(3).items():
    client.complete_trial(index, {{"f": -0.5 * (p["x"] ** 2 + p["y"] ** 2)}})
result = get_result(client)
print(result.summary(), [row["branch"] for row in result.history].count("initial"))
"""
    root = Path(sale.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root)
    assert "Evaluations: 17, 1 with zero density, 1 failed" in done.stdout, done.stderr
    assert int(done.stdout.split()[-1]) == sale.Config().initial_size(2)


@pytest.mark.parametrize(
    "parameter",
    [
        RangeParameterConfig("layers", (1, 9), "int"),
        RangeParameterConfig("layers", (1.0, 9.0), "float", step_size=2.0),
        ChoiceParameterConfig("layers", [0.5, 1.5], "float", is_ordered=True),
    ],
)
def test_a_discrete_parameter_is_refused_by_name(parameter):
    with pytest.raises(UnsupportedError, match="'layers'"):
        make_client([X, parameter]).get_next_trials(1)


def test_what_has_no_posterior_is_refused():
    with pytest.raises(UnsupportedError, match="one objective"):
        make_client(objective="f, g").get_next_trials(1)
    with pytest.raises(UnsupportedError, match="outcome constraints"):
        make_client(outcome_constraints=["g <= 1"]).get_next_trials(1)
    client = make_client()
    client._experiment.search_space.set_parameter_constraints(
        [ParameterConstraint(equality="x + y == 1")]
    )
    with pytest.raises(UnsupportedError, match="no volume"):
        client.get_next_trials(1)
    with pytest.raises(UnsupportedError, match="fixed_parameters"):
        make_client().get_next_trials(1, fixed_parameters={"x": 1.0})
    with pytest.raises(DataRequiredError, match="Only 0 trials"):
        get_result(make_client())


def test_the_limits_of_infer_hold(monkeypatch):
    many = [RangeParameterConfig(f"p{i}", (0.0, 1.0), "float") for i in range(51)]
    with pytest.raises(UnsupportedError, match="limit is 50"):
        make_client(many).get_next_trials(1)
    monkeypatch.setattr("sale_botorch.storage.settings.MAX_EVALUATIONS", 3)
    client = make_client()
    drive(client, gaussian, 1)
    with pytest.raises(UnsupportedError, match="limit is 3"):
        client.get_next_trials(1)


def test_run_trials_counts_a_crash_as_a_failed_call(monkeypatch):
    class Runner(IRunner):
        def run_trial(self, trial_index, parameterization):
            return dict(parameterization)

        def poll_trial(self, trial_index, trial_metadata):
            return TrialStatus.COMPLETED

    class Metric(IMetric):
        def fetch(self, trial_index, trial_metadata):
            if trial_metadata["x"] > 2:
                raise RuntimeError("no output")
            return 0, gaussian(trial_metadata)["f"]

    client = make_client()
    client.configure_runner(Runner())
    client.configure_metrics([Metric("f")])
    monkeypatch.setattr("ax.orchestration.orchestrator.sleep", lambda seconds: None)
    client.run_trials(12, tolerated_trial_failure_rate=0.95)
    result = get_result(client)
    crashed = result.X[:, 0] > 2
    assert len(result.X) == 12 and crashed.any() and torch.equal(result.Y[:, 0].isnan(), crashed)


def test_a_trial_whose_value_never_came_is_a_failed_call_until_it_does():
    client = make_client()
    ((index, point),) = client.get_next_trials(1).items()
    client.complete_trial(index)
    drive(client, gaussian, 2)
    assert get_result(client).history[0]["failure"] == "no value reported"
    client.attach_data(index, gaussian(point))
    assert get_result(client).Y.isfinite().all()


def test_an_objective_that_no_trial_reports_is_named_and_can_be_corrected():
    client = make_client(objective="f/2")
    with pytest.raises(UserInputError, match=r"\['f/2'\].*\['f'\]"):
        drive(client, gaussian, 5)
    with pytest.raises(UserInputError, match="f/2"):
        get_result(client)
    client.configure_optimization(objective="0.5 * f")
    assert len(get_result(client).X) >= sale.Config().initial_size(2)


def test_a_parameter_may_join_and_be_disabled_on_the_way():
    def report(point):
        return {"f": -0.5 * sum(value**2 for value in point.values())}

    client = make_client([X])
    drive(client, report, 3)
    tilt = RangeParameter("y", ParameterType.FLOAT, -5, 5, backfill_value=0.0)
    client._experiment.add_parameters_to_search_space(
        [tilt], parameter_constraints=[ParameterConstraint(inequality="x + y <= 4")]
    )
    with pytest.raises(DataRequiredError, match=r"\['y'\]"):
        get_result(client)
    drive(client, report, 5)
    result = get_result(client)
    assert result.X[0, 1] == 0 and result.history[0]["branch"] == "initial"
    np.testing.assert_allclose(result.sample(4000).std(0), 1, atol=0.1)
    client._experiment.disable_parameters_in_search_space({"y": 3.0})
    with pytest.warns(UserWarning, match=r"another value of \['y'\]"):
        assert all(point["y"] == 3 and point["x"] <= 1 for point in drive(client, report, 4))
        assert client.get_next_trials(1, fixed_parameters={"y": 3.0})
        result = get_result(client)
    assert result.names == ("x",)
    assert result.sample(4000).mean() == pytest.approx(stats.truncnorm(-5, 1).mean(), abs=0.06)


def test_the_modular_generator_runs_with_our_acquisition():
    def switch(**options):
        options["botorch_acqf_class"] = sale.SALEAcquisition
        spec = GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs=options)
        client.set_generation_strategy(
            GenerationStrategy(nodes=[GenerationNode("modular", [spec])])
        )

    client = make_client()
    drive(client, gaussian, 7)
    switch(transforms=MBM_X_trans)
    points = drive(client, gaussian, 1)
    assert len({tuple(point.values()) for point in points}) == 3
    # UR reaches 1.6² times as deep as 95% of the draws, which lie within 3 nats, and a little more.
    assert all(gaussian(point)["f"] > -12 for point in points)
    assert get_result(client).log_evidence == pytest.approx(math.log(2 * math.pi), abs=0.1)
    switch()
    with pytest.warns(BotorchWarning, match="standardised"):
        client.get_next_trials(1)
