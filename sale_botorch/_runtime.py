"""Devices, threads, random streams and chunking."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Generator, Tensor

# Rows per chunk. A chunk's kernel matrix then stays in cache for a few hundred evaluations.
CHUNK = 512


def resolve_device(device: torch.device | str | None) -> torch.device:
    """Return the device, after checking that it exists and computes in float64."""
    try:
        resolved = torch.device("cpu" if device is None else device)
        float(torch.ones(1, dtype=torch.float64, device=resolved).sum())
    except Exception as error:
        raise ValueError(
            f"device={device!r} cannot compute in float64, which the surrogate needs "
            f"({str(error).splitlines()[0][:200]}). Use 'cpu', or a CUDA device that is present."
        ) from error
    return resolved


def seeded(seed: int, *keys: int | str, device: torch.device | str = "cpu") -> Generator:
    """A generator for the stream that `keys` name. Different keys give independent streams."""
    digest = hashlib.sha256(repr((int(seed), *keys)).encode()).digest()
    return Generator(device=device).manual_seed(int.from_bytes(digest[:7], "big"))


def draw_seed(generator: Generator | None) -> int:
    """A seed from `generator`, or as in BoTorch from torch's global stream if there is none."""
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


def on_device(generator: Generator | None, like: Tensor) -> Generator:
    """`generator` itself if it lives where `like` does, otherwise one seeded from it."""
    if generator is not None and generator.device.type == like.device.type:
        return generator
    return seeded(draw_seed(generator), device=like.device)


def normal(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    """Standard normal draws with the dtype and device of `like`."""
    # Torch draws single precision several times faster, and noise needs no more digits.
    return torch.randn(shape, generator=generator, dtype=torch.float32, device=like.device).to(like)


def uniform(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    """Uniform draws on [0, 1) with the dtype and device of `like`."""
    return torch.rand(shape, generator=generator, dtype=like.dtype, device=like.device)


def choose_rows(X: Tensor, n: int, generator: Generator) -> Tensor:
    """`n` rows of `X` at random, none twice before all have been taken once."""
    order = torch.randperm(len(X), generator=generator, device=X.device)
    return X[order.repeat(-(-n // len(X)))[:n]]


def even_rows(X: Tensor, most: int) -> Tensor:
    """The indices of at most this many rows of `X`, evenly spaced."""
    count = min(len(X), most)
    return torch.arange(count, device=X.device) * len(X) // count


def chunked(function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """Apply a row-wise function in chunks, so that memory does not grow with the rows."""
    if len(X) <= CHUNK:
        return function(X)
    first = function(X[:CHUNK])
    # One output, written in place: many small results would fragment the heap.
    result = first.new_empty(len(X), *first.shape[1:])
    result[:CHUNK] = first
    for start in range(CHUNK, len(X), CHUNK):
        result[start : start + CHUNK] = function(X[start : start + CHUNK])
    return result


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch to one thread, and restore the user's setting afterwards.

    Our matrices are too small to gain from more, the cores belong to the user's likelihood, and
    a fixed count makes a seeded run independent of the machine's.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
