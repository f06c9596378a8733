import os

import pytest

from benchmarks import files


@pytest.fixture(autouse=True)
def cache_dir(tmp_path, monkeypatch):
    """An empty cache, so that no test leans on a reference built earlier."""
    monkeypatch.setattr(files, "CACHE_DIR", tmp_path / "cache")
    return files.CACHE_DIR


@pytest.fixture
def data_dir():
    if not os.environ.get("SALE_DATA"):
        pytest.skip("SALE_DATA does not name the folder of third-party data")
    return os.environ["SALE_DATA"]
