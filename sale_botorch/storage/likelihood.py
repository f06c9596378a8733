"""`likelihood.npz`: a built-in likelihood and its data."""

import io
import json
from pathlib import Path

import numpy as np

from sale_botorch.likelihoods import Likelihood, recipes

AGAIN = "Pass it again: SALE.load(path, likelihood=...). The simulator's outputs are all stored."


def encode(likelihood: Likelihood) -> bytes:
    """The file's content. For the user's own code it holds only that fact."""
    terms, arrays = recipes.encode(likelihood) or (None, {})
    arrays["terms"] = np.frombuffer(json.dumps(terms).encode(), dtype=np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def read(path: Path) -> Likelihood:
    """The stored likelihood, or an error that asks for it."""
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            terms = json.loads(archive["terms"].tobytes())
            if terms is not None:
                return recipes.decode(terms, archive)
    except Exception as error:  # zipfile and NumPy raise a dozen kinds for a damaged archive
        raise ValueError(
            f"{path} is missing or damaged ({type(error).__name__}), so the run's likelihood is "
            f"not known. {AGAIN}"
        ) from error
    raise ValueError(
        f"The likelihood of the run in {path.parent} is your own code, which a checkpoint cannot "
        f"hold. {AGAIN}"
    )
