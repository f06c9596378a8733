"""Models written in C, so that a reference can afford a million calls."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import files
from benchmarks.problems.simulators.base import BatchOutputs

SOURCES = Path(__file__).parent
FLAGS = ("-O3", "-fno-math-errno", "-shared", "-fPIC")
_LOOP = """
void simulate_all(long n, long k, long m, const double *X, double *F) {
    for (long i = 0; i < n; i++) simulate(X + i * k, F + i * m);
}
"""


def c_array(name: str, values: np.ndarray) -> str:
    """The declaration of a constant vector."""
    kind = "int" if values.dtype.kind == "i" else "double"
    return f"static const {kind} {name}[] = {{{', '.join(map(repr, values.tolist()))}}};\n"


def compile_outputs(source: str, size: int) -> BatchOutputs:
    """Map `n x k` points to `n x size` outputs, by the `simulate(x, outputs)` of this source."""
    source = f"#include <math.h>\n#include <string.h>\n{source}{_LOOP}"
    path = files.CACHE_DIR / f"model-{hashlib.sha256(source.encode()).hexdigest()[:10]}.so"
    if not path.exists():
        with tempfile.TemporaryDirectory() as folder:
            built = Path(folder) / path.name
            command = [os.environ.get("CC", "cc"), *FLAGS, "-x", "c", "-", "-o", str(built), "-lm"]
            subprocess.run(command, input=source, text=True, check=True)
            files.write_atomically(path, built.read_bytes())
    function = ctypes.CDLL(str(path)).simulate_all
    function.argtypes, function.restype = [ctypes.c_long] * 3 + [ctypes.c_void_p] * 2, None

    def outputs(X: np.ndarray) -> np.ndarray:
        X, F = np.ascontiguousarray(X, dtype=float), np.empty((len(X), size))
        function(*X.shape, size, X.ctypes.data, F.ctypes.data)
        return F

    return outputs
