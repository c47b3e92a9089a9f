"""The ridge and auto on volumes and connectomes. A Gram matrix is one float32 product of X with itself."""

import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from sklearn.metrics import r2_score

import tensorreg
from scripts.benchmarks.harness import Bench, Side, Skip, duration, part

BRAIN = (91, 109, 91)


@contextmanager
def volumes(n: int, shape: tuple[int, ...] = BRAIN) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A mapped file of smoothed noise inside a head, a smooth coefficient, and y with 80% of signal."""
    rng = np.random.default_rng(0)
    radius = sum(np.square(axis * 2 / size - 1) for axis, size in zip(np.indices(shape, sparse=True), shape))
    head = (radius < 0.9).astype(np.float32)
    coef = gaussian_filter(rng.standard_normal(shape), shape[0] / 10) * head
    with TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(Path(folder) / "X.npy", "w+", np.float32, (n, *shape))
        for sample in X:
            sample[:] = head * (1 + gaussian_filter(rng.standard_normal(shape, np.float32), 1, truncate=2))
        X.flush()
        signal = X.reshape(n, -1) @ coef.ravel().astype(np.float32)
        y = (signal - signal.mean()) / signal.std() + rng.standard_normal(n) / 2
        yield np.load(X.filename, mmap_mode="r"), y, coef


def _against_a_gram(bench: Bench, kind: type, within: float) -> None:
    with volumes(400) as (X, y, coef), warnings.catch_warnings(action="ignore"):
        flat = torch.from_numpy(X.reshape(len(X), -1))
        ours = Side(
            lambda: kind(device=bench.device).fit(X, y),
            lambda model: 1 - np.corrcoef(model.coef_.ravel(), coef.ravel())[0, 1],
            warm=lambda: kind().fit(np.array(X[:30, 40:46, 50:56, 40:46]), y[:30]),
        )
        title = "400 mapped volumes of 91 × 109 × 91; the loss is 1 − the correlation with the truth"
        bench.race(title, ours, {"a Gram matrix": Side(lambda: flat @ flat.T)}, within=within, repeats=2)


@part
def ridge(bench: Bench) -> None:
    """TensorRidge on 400 volumes at 2 mm."""
    _against_a_gram(bench, tensorreg.TensorRidge, 8)


@part
def auto(bench: Bench) -> None:
    """AutoTensorRegressor on the same."""
    _against_a_gram(bench, tensorreg.AutoTensorRegressor, 20)


@part
def connectomes(bench: Bench) -> None:
    """Auto on 200 connectomes of 400 × 400, against a Gram matrix of them."""
    rng = np.random.default_rng(0)
    normal = rng.standard_normal
    loadings = (normal((400, 12)) + normal((200, 400, 12)) / 4) * rng.uniform(0.5, 1.5, (200, 1, 12))
    X = np.stack([np.corrcoef(each @ normal((12, 150)) + 3 * normal((400, 150))) for each in loadings])
    signal = X[:, :40, :40].mean((1, 2))
    y = signal / signal.std() + normal(200)
    X = X.astype(np.float32)
    flat = torch.from_numpy(X.reshape(len(X), -1))
    model = tensorreg.AutoTensorRegressor(device=bench.device)
    ours = Side(lambda: model.fit(X, y), warm=lambda: model.fit(X[:40, :8, :8], y[:40]))
    bench.race("200 connectomes", ours, {"a Gram matrix": Side(lambda: flat @ flat.T)}, repeats=2)


_MEASURED_RUN = """
import sys, threading, time
from experiments.run import main
peak = 0
def watch():
    global peak
    while True:
        peak = max(peak, *(int(line.split()[1]) for line in open("/proc/self/status") if "RssAnon" in line))
        time.sleep(0.05)
threading.Thread(target=watch, daemon=True).start()
main()
print(peak)
"""


@part
def whole_run(bench: Bench) -> None:
    """A default run of model=auto on 1,000 volumes, beside nilearn's DecoderRegressor on the same folds."""
    try:
        import nibabel
        import pandas as pd
        from nilearn.decoding import DecoderRegressor
    except ImportError as error:
        raise Skip("needs nilearn") from error
    with volumes(1000) as (X, y, coef), warnings.catch_warnings(action="ignore"):
        folder, start = Path(X.filename).parent, time.perf_counter()
        np.save(folder / "y.npy", y)
        words = ["model=auto", "data=file", f"data.x={X.filename}", f"data.y={folder}/y.npy"]
        command = [sys.executable, "-c", _MEASURED_RUN, *words, f"hydra.run.dir={folder}/out"]
        said = subprocess.run(command, capture_output=True, check=True, text=True).stdout
        ours, table = time.perf_counter() - start, pd.read_csv(folder / "out" / "predictions.csv")
        bench.figure("peak memory beside the mapped files", int(said.split()[-1]) / 2**20, " GiB")
        mask, predicted = nibabel.Nifti1Image((coef != 0).astype(np.uint8), np.eye(4)), np.zeros(len(y))
        start = time.perf_counter()
        for held in (table["fold"].to_numpy() == fold for fold in (0, *table["fold"].unique())):
            old, new = (nibabel.Nifti1Image(np.moveaxis(X[rows], 0, -1), np.eye(4)) for rows in (~held, held))
            model = DecoderRegressor("ridge", mask=mask).fit(old, y[~held])
            predicted[held] = model.predict(new) if held.any() else 0
        theirs = time.perf_counter() - start
        scores = f"R² {r2_score(y, table['prediction']):.3f} against {r2_score(y, predicted):.3f}"
        bench.figure(
            "speed",
            theirs / ours,
            "×",
            at_least=1,
            note=f"{duration(ours)} against {duration(theirs)}; {scores}",
        )
