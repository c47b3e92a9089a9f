"""Fits every model on the GPU and on the CPU, compares them, and prints one block to paste into a report.

Exits with 1 if a fit differs or fails, and with 2 if there is no GPU.
"""

import argparse
import platform
import sys
import traceback
import warnings
from collections.abc import Sequence
from functools import partial, reduce
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, clone, is_classifier

import tensorreg
from scripts.benchmarks.harness import Bench, Side, describe, duration
from tensorreg.kernels.dispatch import uses_triton
from tensorreg.models.survival.outcome import as_records
from tensorreg.runtime.progress import track
from tensorreg.samples import StreamedSamples, resolve_device

# Two devices round differently, so their fits may stop a sweep or a step apart.
TOLERANCE = {"float32": 2e-2, "float64": 1e-3}

Cases = dict[str, tuple[BaseEstimator, tuple[int, ...]]]


def cases() -> Cases:
    """Each model, with the shape of its data. Together they reach every kernel."""
    matrices, volumes, tensor = (1000, 64, 64), (500, 32, 32, 32), (200, 200, 200)
    small = (300, 24, 24)
    return {
        "ridge": (tensorreg.TensorRidge(), matrices),
        "ridge, classes": (tensorreg.TensorRidgeClassifier(), small),
        "auto": (tensorreg.AutoTensorRegressor(), small),
        "auto, classes": (tensorreg.AutoTensorClassifier(), small),
        "ensemble": (tensorreg.TensorEnsembleRegressor(), small),
        "ensemble, classes": (tensorreg.TensorEnsembleClassifier(), small),
        "survival": (tensorreg.AutoTensorSurvival(), small),
        "GLM": (tensorreg.TensorGLM(rank=2), volumes),
        "GLM, streamed": (tensorreg.TensorGLM(rank=2), volumes),
        "GLM, tuned": (tensorreg.TensorGLMCV(ranks=(2,), alphas=5), matrices),
        "logistic, wide": (tensorreg.TensorLogisticRegression(alpha=0.02), (200, 1000)),
        "logistic, tuned": (tensorreg.TensorLogisticRegressionCV(ranks=(1,), alphas=[0.01, 0.02]), small),
        "SURF": (tensorreg.SURFRegressor(max_rank=2), matrices),
        "DWD": (tensorreg.MultiwayDWD(l1=0.001), matrices),
        "DWD, tuned": (tensorreg.MultiwayDWDCV(l1s=[0.001, 0.01], l2s=[1.0], cv=3), small),
        "PARAFAC": (tensorreg.SparseCP(rank=2, alpha=1.0), tensor),
        "PARAFAC, tuned": (tensorreg.SparseCPCV(max_rank=3, alphas=5), (64, 64, 64)),
        "PARAFAC, Adamax": (tensorreg.SparseCP(rank=2, alpha=1.0, solver="adamax"), tensor),
    }


def _is_supervised(model: BaseEstimator) -> bool:
    return hasattr(model, "predict")


def make_data(model: BaseEstimator, shape: tuple[int, ...], dtype: str) -> tuple[np.ndarray, ...]:
    """The arguments of `fit`: a clear signal in two boxes, so that rounding cannot pick another optimum."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape, dtype=dtype)
    decomposes = not _is_supervised(model)
    eighths = [8 * np.arange(size) // size for size in (shape if decomposes else shape[1:])]
    first, second = (reduce(np.multiply.outer, [e // 2 == box for e in eighths]) for box in (0, 2))
    signal = (2 * first + second).astype(dtype)
    if decomposes:
        return (X + 3 * signal,)
    y = np.tensordot(X, signal / np.linalg.norm(signal), signal.ndim) + 0.1 * rng.standard_normal(len(X))
    if isinstance(model, tensorreg.AutoTensorSurvival):
        return X, as_records(np.arange(len(y)) % 4 > 0, rng.exponential(np.exp(-y)))
    return X, y > 0 if is_classifier(model) else y


def fit(model: BaseEstimator, data: tuple[Any, ...], device: torch.device) -> np.ndarray:
    """The fitted coefficient, or the reconstruction. Copying the data to the device is part of it."""
    fitted = clone(model).set_params(device=device).fit(*data)
    if hasattr(fitted, "views_"):  # an ensemble has no coefficient
        return getattr(fitted, "decision_function", fitted.predict)(data[0])
    return fitted.coef_ if _is_supervised(model) else fitted.reconstruct()


def compare(
    model: BaseEstimator, shape: tuple[int, ...], dtype: str, bench: Bench, streamed: bool
) -> tuple[bool, str]:
    """Whether the GPU's fit agrees with the CPU's, and the figures for its row of the table."""
    data = make_data(model, shape, dtype)
    on_cpu = partial(fit, model, data, torch.device("cpu"))
    held = (StreamedSamples(data[0], bench.device), *data[1:]) if streamed else data
    on_gpu = partial(fit, model, held, bench.device)
    expected = on_cpu()
    scale = np.linalg.norm(expected)
    sides = {
        "CPU": Side(on_cpu, warm=lambda: None),
        "GPU": Side(on_gpu, loss=lambda actual: np.linalg.norm(actual - expected) / scale, warm=on_gpu),
    }
    cpu, gpu = bench.time(sides).values()
    agrees = gpu.loss <= TOLERANCE[dtype]
    times = f"{duration(cpu.median):>9} {duration(gpu.median):>9} {cpu.median / gpu.median:8.2f}×"
    return agrees, f"{gpu.loss:10.1e} {times}  {'agrees' if agrees else 'DIFFERS'}"


def check(chosen: Cases, bench: Bench) -> tuple[list[str], int]:
    """A table with a row for each case and precision, and how many of them differ or fail."""
    rows, faults = [f"{'model':<16} {'data':<28} {'difference':>10} {'CPU':>9} {'GPU':>9} {'speed-up':>9}"], 0
    for name, (model, shape) in track(chosen.items(), "fits", verbose=True):
        for dtype in TOLERANCE:
            try:
                agrees, figures = compare(model, shape, dtype, bench, name.endswith("streamed"))
            except Exception as error:
                agrees, figures = False, _failure(error)
            data = f"{' × '.join(map(str, shape))}, {dtype}"
            rows.append(f"{name:<16} {data:<28} {figures}")
            faults += not agrees
    return rows, faults


def _failure(error: Exception) -> str:
    """The error and the last calls that led to it, without the folders of the user's machine."""
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    calls = " > ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return f"FAILED with {type(error).__name__}: {' '.join(str(error).split())[:300]} ({calls})"


def _setting(device: torch.device) -> list[str]:
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "numba", "scikit-learn", "tensorly")
    )
    kernels = f"Triton {import_module('triton').__version__}" if uses_triton(device) else "Numba, on the CPU"
    capability = ".".join(map(str, torch.cuda.get_device_capability(device)))
    memory = torch.cuda.mem_get_info(device)[1] / 2**30
    return [
        f"tensorreg {tensorreg.__version__} on {platform.platform()}; {libraries}",
        describe(device),
        f"CUDA {torch.version.cuda}, capability {capability}, {memory:.0f} GiB",
        f"Inner loops: {kernels}",
    ]


def _find_gpu(name: str) -> torch.device:
    if name.partition(":")[0] != "cuda":
        raise ValueError(f"--device must be cuda or cuda:N; got {name!r}.")
    if not torch.cuda.is_available():
        built = torch.version.cuda or torch.version.hip
        cause = "finds no device: see nvidia-smi and CUDA_VISIBLE_DEVICES" if built else "is a CPU-only build"
        raise ValueError(f"There is no GPU to check. PyTorch {torch.__version__} {cause}.")
    return resolve_device(name)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="scripts/check-gpu", description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda (default) or cuda:N")
    parser.add_argument(
        "--repeats", type=int, default=3, choices=range(1, 100), metavar="N", help="timed fits"
    )
    options = parser.parse_args(argv)
    try:
        device = _find_gpu(options.device)
        uses_triton(device)  # refuses a mistyped TENSORREG_KERNELS
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        rows, faults = check(cases(), Bench(device, options.repeats))
    warned = dict.fromkeys(f"Warning: {each.message}" for each in caught)
    verdict = f"{faults} fits differ or fail." if faults else "Every fit agrees with the CPU."
    # The setting is read last, as Triton may have given up on the way.
    print("```text", *_setting(device), "", *rows, "", *warned, verdict, "```", sep="\n")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
