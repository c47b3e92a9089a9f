"""The tensor GLM beside TensorLy's `CPRegressor` and scikit-learn's flat logistic regression."""

import warnings
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from tensorly.regression import CPRegressor

from scripts.benchmarks.harness import OURS, Bench, Side, part
from scripts.benchmarks.suite import Fold, folds, set_paths
from tensorreg import TensorGLM, TensorGLMCV, TensorLogisticRegressionCV
from tensorreg.algebra import tensorly_backend
from tensorreg.datasets import load_serology, make_balls, make_shape


def simulate(truth: np.ndarray, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, *truth.shape))
    return X, X.reshape(n, -1) @ truth.ravel() + rng.standard_normal(n)


def race_tensorly(
    bench: Bench, title: str, truth: np.ndarray, n: int, rank: int, seeds: int, **target: float
) -> None:
    """Both sides at their defaults, on a data set for each seed. The loss is the training error."""
    arrays = [simulate(truth, n, seed) for seed in range(seeds)]
    tensors = [[torch.as_tensor(array, device=bench.device) for array in pair] for pair in arrays]

    def error(fits: list[tuple]) -> float:
        coefs = [(torch.as_tensor(coef).cpu().numpy().ravel(), intercept) for coef, intercept in fits]
        return np.mean([(y - b - X.reshape(n, -1) @ coef) ** 2 for (X, y), (coef, b) in zip(arrays, coefs)])

    def peer(backend: str, data: list) -> Side:
        def fit(**options: int) -> list[tuple]:
            with tensorly_backend(backend):
                models = [
                    CPRegressor(rank, random_state=seed, verbose=0, **options).fit(*pair)
                    for seed, pair in enumerate(data)
                ]
            return [(model.weight_tensor_, 0.0) for model in models]

        return Side(fit, loss=error, steps=len, warm=lambda: fit(n_iter_max=2))

    def fit() -> list[tuple]:
        return [(model.coef_, model.intercept_) for model in (TensorGLM(rank).fit(*pair) for pair in tensors)]

    peers = {"TensorLy, torch": peer("pytorch", tensors), "TensorLy, NumPy": peer("numpy", arrays)}
    bench.race(title, Side(fit, loss=error, steps=len), peers, **target, repeats=3)


@part
def volume(bench: Bench) -> None:
    """Two balls in 32³ at rank 2."""
    race_tensorly(bench, "32³, n = 500, rank 2", make_balls((32, 32, 32)), 500, 2, seeds=1, speedup=10)


@part
def triangle(bench: Bench) -> None:
    """The triangle at rank 3. TensorLy's time varies threefold with the seed, so five are averaged."""
    race_tensorly(bench, "64 × 64, n = 1000, rank 3", make_shape("triangle"), 1000, 3, seeds=5, speedup=5)


@part
def recovery(bench: Bench) -> None:
    """The error of the default fit on two balls in 32³."""
    truth = make_balls((32, 32, 32))
    fits = (TensorGLM(2, device=bench.device).fit(*simulate(truth, 500, seed)) for seed in range(5))
    errors = [np.linalg.norm(model.coef_ - truth) / np.linalg.norm(truth) for model in fits]
    bench.figure("worst relative error over 5 seeds", max(errors), at_most=0.15)


@part
def logistic(bench: Bench) -> None:
    """A tuned logistic fit beside the flat one, each at its defaults; the loss is held-out log loss.

    A patient's sera lie on both sides of the split of the serology data, so both of its losses are too good.
    """
    serology = load_serology()
    X, y = simulate(make_shape("T") / 4, 1500, 0)
    order = np.random.default_rng(0).permutation(len(serology.y))
    for title, (samples, labels), n in (
        ("serology, 6 × 11, n = 200", (serology.X[order], serology.y[order]), 200),
        ("T shape, 64 × 64, n = 1000", (X, y > 0), 1000),
    ):
        bench.race(
            title, *_logistic_sides(bench.device, samples, labels, n), speedup=1, loss_slack=None, repeats=3
        )


def _logistic_sides(
    device: torch.device, X: np.ndarray, y: np.ndarray, n: int
) -> tuple[Side, dict[str, Side]]:
    flat = X.reshape(len(X), -1)

    def peer() -> LogisticRegressionCV:
        with warnings.catch_warnings(action="ignore"):
            return LogisticRegressionCV(scoring="neg_log_loss", n_jobs=2).fit(flat[:n], y[:n])

    ours = Side(
        lambda: TensorLogisticRegressionCV(device=device).fit(X[:n], y[:n]),
        loss=lambda model: log_loss(y[n:], model.predict_proba(X[n:])),
        warm=lambda: TensorLogisticRegressionCV((1,), alphas=2, device=device).fit(X[:n], y[:n]),
    )
    return ours, {
        "LogisticRegressionCV": Side(peer, loss=lambda model: log_loss(y[n:], model.predict_proba(flat[n:])))
    }


def _first_fold(path: Path) -> Fold:
    """With the mean in its gaps, which neither peer takes."""
    fold = next(folds(path))
    gaps = np.ma.masked_invalid(fold.X)
    return replace(fold, X=np.where(gaps.mask, gaps.mean(0).filled(0), fold.X).astype(fold.X.dtype))


def _tuned(bench: Bench, fold: Fold) -> Side:
    kind = TensorLogisticRegressionCV if fold.classes else TensorGLMCV

    def fit(X: np.ndarray = fold.X) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return kind(device=bench.device).fit(X, fold.y, groups=fold.groups)

    return Side(fit, warm=lambda: fit(fold.X[:, :2, :2]))


def _flat(fold: Fold) -> Side:
    def fit(columns: int | None = None) -> LogisticRegressionCV:
        with warnings.catch_warnings(action="ignore"):
            return LogisticRegressionCV(cv=5, n_jobs=2).fit(
                fold.X.reshape(len(fold.X), -1)[:, :columns], fold.y
            )

    return Side(fit, warm=lambda: fit(1))


@part
def logistic_suite(bench: Bench) -> None:
    """Tuned logistic fits beside `LogisticRegressionCV(cv=5, n_jobs=2)`, on each class set's first fold."""
    ratios = []
    for path in set_paths():
        if (fold := _first_fold(path)).classes:
            timings = bench.race(
                path.stem, _tuned(bench, fold), {"LogisticRegressionCV": _flat(fold)}, repeats=1
            )
            ratios.append(timings["LogisticRegressionCV"].median / timings[OURS].median)
    if ratios:
        bench.figure("speed, geometric mean", geometric_mean(ratios), "×", at_least=1)


def tuned_fit_on_a_gigabyte(device: torch.device) -> int:
    rng, truth = np.random.default_rng(0), make_balls((64, 64, 64)).astype(np.float32)
    X = rng.standard_normal((1024, *truth.shape), dtype=np.float32)
    TensorGLMCV(device=device).fit(X, X.reshape(len(X), -1) @ truth.ravel() + rng.standard_normal(len(X)))
    return X.nbytes


@part
def memory(bench: Bench) -> None:
    """A default cross-validated fit on 1 GiB of float32."""
    bench.memory("TensorGLMCV, 64³, n = 1024", tuned_fit_on_a_gigabyte, at_most=1.5)
