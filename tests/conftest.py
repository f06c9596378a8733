import random
import signal
import sys
import tempfile

import numpy as np
import pytest
import torch

import sale_botorch as sale

# The suite runs in several processes, so each keeps to one thread.
torch.set_num_threads(1)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture(autouse=True)
def same_global_random_state():
    """BoTorch and Ax draw from the global generators, so no test may inherit their state."""
    random.seed(0)
    np.random.seed(0)
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def rescue_folder(tmp_path_factory, monkeypatch):
    """Keep the rescue checkpoints of failing runs out of the system's temporary folder."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.mktemp("rescue")))


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A shell starts its background jobs with SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(autouse=True)
def no_dask_scheduler_left_behind():
    """A closed Dask client can leave its name in the global config, where xarray would find it."""
    yield
    if dask := sys.modules.get("dask"):
        dask.config.config.pop("scheduler", None)


@pytest.fixture
def box():
    return {"a": (-4.0, 4.0), "b": (-3.0, 5.0)}


@pytest.fixture
def gaussian():
    """A standard normal at (0, 1), as a lambda that a worker can run without this module."""
    return lambda x: -0.5 * (x[0] ** 2 + (x[1] - 1) ** 2)


@pytest.fixture
def infer(box):
    """`sale.infer` on `box`, seeded and quiet, with a budget a little above the design."""
    defaults = {"bounds": box, "budget": 12, "tolerance": 0, "seed": 0, "progress": False}
    return lambda function, **arguments: sale.infer(function, **defaults | arguments)


def pytest_addoption(parser):
    parser.addoption("--shuffle", type=int, metavar="SEED", help="run the tests in a random order")


def pytest_collection_modifyitems(config, items):
    """Shuffle the files, and the tests within each, so that a file's fixtures are made once."""
    if (seed := config.getoption("--shuffle")) is not None:
        generator, paths = random.Random(seed), sorted({item.path for item in items})
        generator.shuffle(paths)
        generator.shuffle(items)
        items.sort(key=lambda item: paths.index(item.path))
