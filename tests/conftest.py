import pytest
import torch

# The suite runs in several processes, so each keeps to one thread.
torch.set_num_threads(1)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)
