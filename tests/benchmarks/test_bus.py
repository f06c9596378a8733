import numpy as np
import pytest
from scipy import stats

from benchmarks.problems import bus, get_problem
from benchmarks.problems.bus_data import BusData, read_bus_data, read_bus_file

NEVER_REPLACED = [1, 5, 80, 0, 0, 0, 0, 0, 0, 5, 80, 400, 1100, 1100, 2600]
REPLACED_TWICE = [2, 5, 80, 6, 80, 9200, 8, 80, 12100, 5, 80, 9000, 10300, 12000, 12700]
TEXT = "".join(f"{number:7d}\n" for number in NEVER_REPLACED + REPLACED_TWICE)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode() + b"\x1a",
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
    ],
    ids=["plain", "dos", "bom", "utf16"],
)
def test_reader_resets_the_mileage_at_each_replacement(tmp_path, content):
    (path := tmp_path / "fleet.asc").write_bytes(content)
    data = read_bus_file(path, rows_per_bus=15)
    assert data.buses == 2
    assert data.states.tolist() == [0, 2, 2, 18, 2, 5]
    assert data.replaced.tolist() == [False, False, False, True, False, True]
    assert data.increments.tolist() == [2, 0, 3, 2, 3, 1]


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "holds 0 numbers"),
        (TEXT + "7\n", "holds 31 numbers"),
        (TEXT.replace("2600", "2.600"), "line 15.*'2.600'"),
        (TEXT.replace("12700", "600"), "bus 2 runs backwards"),
    ],
    ids=["empty", "ragged", "separator", "reset"],
)
def test_reader_names_what_is_wrong(tmp_path, text, message):
    (path := tmp_path / "fleet.asc").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_bus_file(path, rows_per_bus=15)


def test_rusts_data_have_the_papers_counts(data_dir):
    data = read_bus_data(data_dir)
    assert (data.buses, len(data.states), data.replaced.sum()) == (104, 8156, 60)


def transition_matrix(increments, count):
    matrix, states = np.zeros((count, count)), np.arange(count)
    for j, probability in enumerate(increments):
        matrix[states, np.minimum(states + j, count - 1)] += probability
    return matrix


def test_newton_steps_match_value_iteration():
    costs, increments = np.linspace(0, 2, 30) ** 2, np.array([0.2, 0.5, 0.2, 0.1])
    matrix, value = transition_matrix(increments, 30), np.zeros(30)
    for _ in range(800):
        kept, replaced = -costs + 0.95 * matrix @ value, -6 + 0.95 * matrix[0] @ value
        value = np.logaddexp(kept, replaced)
    found = bus.solve_bellman(costs, 6, increments, discount=0.95)
    assert found == pytest.approx(replaced - kept, abs=1e-7)


def test_posterior_matches_dense_policy_iteration():
    x = np.log([9.7, 0.12, 0.06, 0.04, 6.9, 20, 0.04])
    replacement_cost, c1, c2, c3, mu, r, omega = np.exp(x)
    law = stats.nbinom(r, r / (r + mu))
    increments = (1 - omega) * np.append(law.pmf(np.arange(24)), law.sf(23)) + omega * np.eye(25)[0]
    matrix, z = transition_matrix(increments, 800), np.arange(800) / 799
    moves = np.array([matrix, np.tile(matrix[0], (800, 1))])
    rewards = -np.array([c1 * z + c2 * z**2 + c3 * z**3, np.full(800, replacement_cost)])
    log_policy = np.log(np.tile([[0.99], [0.01]], 800))
    for _ in range(8):
        policy = np.exp(log_policy)
        system = np.eye(800) - 0.9999 * np.einsum("ax,axy->xy", policy, moves)
        value = np.linalg.solve(system, (policy * (rewards - log_policy)).sum(axis=0))
        choices = rewards + 0.9999 * moves @ value
        log_policy = choices - np.logaddexp(*choices)

    states, actions, advances = np.array([[0, 300, 500, 700], [0, 0, 1, 0], [0, 7, 3, 24]])
    after = (1 - actions) * states + advances
    prior = stats.norm([*np.log([10, 5, 2, 1, 2, 5]), -1], [1, 1.5, 1.5, 1.5, 1, 1, 2])
    expected = (log_policy[actions, states] + np.log(moves[actions, states, after])).sum()
    problem = bus.bus_problem(BusData(1, states, actions == 1, advances))
    assert problem.log_density(x) == pytest.approx(expected + prior.logpdf(x).sum(), abs=1e-6)

    low, high = problem.bounds
    corners = np.where(np.indices([2] * 7).reshape(7, -1).T, low, high)
    assert np.isfinite(problem.log_density_batch(corners)).all()


def test_a_missing_data_folder_is_explained(monkeypatch):
    monkeypatch.delenv("SALE_DATA", raising=False)
    with pytest.raises(FileNotFoundError, match="g870.asc.*--data or SALE_DATA"):
        get_problem("bus")
