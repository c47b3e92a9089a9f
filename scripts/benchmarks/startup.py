"""What a new process pays before its first fit."""

import tempfile
from pathlib import Path
from statistics import median

from scripts.benchmarks.fresh import run_fresh
from scripts.benchmarks.harness import Bench, duration, part

_IMPORT = """
import sys, time, torch, sklearn.base
start = time.perf_counter()
exec(sys.argv[1])
print(time.perf_counter() - start)
"""

_FIT = """
import json, sys, time, warnings
import numpy as np
from numba.core import event
from sklearn.base import is_classifier
import tensorreg

warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
X = rng.normal(size=(40, 5, 4))
y = X[:, 0, 0] + X[:, 1, 0] + 0.3 * rng.normal(size=40)
model = getattr(tensorreg, sys.argv[1])(device=sys.argv[2])
start = time.perf_counter()
with event.install_recorder("numba:compile") as compiled:
    model.fit(X, None if sys.argv[1] == "SparseCPCV" else y > 0 if is_classifier(model) else y)
print(json.dumps([time.perf_counter() - start, sum(entry.is_start for _, entry in compiled.buffer)]))
"""
_MODELS = (
    "TensorRidge",
    "TensorGLMCV",
    "TensorLogisticRegressionCV",
    "MultiwayDWDCV",
    "SURFRegressor",
    "SparseCPCV",
)


@part
def imports(bench: Bench) -> None:
    """Import time beyond torch and scikit-learn."""
    for statement in ("import tensorreg", "from tensorreg import TensorGLM", "from tensorreg import *"):
        seconds = [run_fresh(_IMPORT, statement) for _ in range(bench.repeats or 3)]
        spread = f"({duration(min(seconds))} to {duration(max(seconds))})"
        bench.figure(statement, 1000 * median(seconds), " ms", at_most=500, note=spread)


@part
def compilation(bench: Bench) -> None:
    """What empty caches add to the first tuned fit of one model. A second process must compile nothing."""
    again = 0
    for name in _MODELS:
        with tempfile.TemporaryDirectory() as folder:
            (cold, count), (warm, repeated) = (_fit_with_cache(name, bench, folder) for _ in range(2))
        again += repeated
        note = f"({count} compilations; the fit takes {duration(cold)}, and then {duration(warm)})"
        bench.figure(name, cold - warm, " s", at_most=3, note=note)
    bench.figure("second processes", again, " compilations", at_most=0)


def _fit_with_cache(name: str, bench: Bench, folder: str) -> tuple[float, int]:
    before = set(Path(folder).rglob("*.cubin"))
    seconds, count = run_fresh(_FIT, name, str(bench.device), NUMBA_CACHE_DIR=folder, TRITON_CACHE_DIR=folder)
    return seconds, count + len(set(Path(folder).rglob("*.cubin")) - before)
