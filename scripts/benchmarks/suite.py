"""Every model at its defaults on the suite of real data sets, beside a ridge on the flattened samples.

The sets are the files `$TENSORREG_DATA/suite/NAME.npz`; `TENSORREG_SUITE=hcp,ifnb` takes only some. A part is
a model. Scores are over 5 folds: pooled R² for numbers, the folds' mean AUC for two classes, and accuracy for
more. Our models fill gaps their own way, and the peer with the training mean.
"""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

import numpy as np
import tensorly
import torch
from sklearn.linear_model import RidgeCV
from sklearn.metrics import accuracy_score, r2_score, roc_auc_score
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

import tensorreg
from scripts.benchmarks.harness import Bench, Side, Skip, duration, part

# The ensemble was designed on the other sets. The ridge and auto have been tuned or ablated on all.
CONFIRMATION = (
    *("dti_pasat_visits", "haxby_3d_facehouse", "hcp", "muse_p300"),
    *("olive_oil_eem", "serology", "soop_lesion_nihss", "yale_faces"),
)
AUTO = ("AutoTensorRegressor", "AutoTensorClassifier")
RIDGE = ("TensorRidge", "TensorRidgeClassifier")
GLM = ("TensorGLMCV", "TensorLogisticRegressionCV")

Hide = Callable[[np.ndarray], np.ndarray] | None  # makes holes in a whole set


@dataclass(frozen=True)
class Fold:
    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray | None
    new: np.ndarray
    truth: np.ndarray
    classes: bool
    new_groups: np.ndarray | None = None


def set_paths() -> list[Path]:
    folder = Path(os.environ.get("TENSORREG_DATA", "")) / "suite"
    found = {path.stem: path for path in sorted(folder.glob("*.npz"))}
    if not found:
        raise Skip("needs the folder suite/ in the one that TENSORREG_DATA names")
    names = [name for name in os.environ.get("TENSORREG_SUITE", "").split(",") if name] or list(found)
    if unknown := set(names) - set(found):
        raise ValueError(f"TENSORREG_SUITE names {sorted(unknown)}; choose from {', '.join(found)}.")
    return [found[name] for name in names]


def folds(path: Path, hide: Hide = None) -> Iterator[Fold]:
    with np.load(path) as file:
        X, y, groups, classes = file["X"], file["y"], file.get("groups"), file["task"] == "classification"
    X = X if hide is None else hide(X)
    y = np.unique(y, return_inverse=True)[1] if classes else y.astype(np.float64)
    shuffled = (StratifiedKFold if classes else KFold)(5, shuffle=True, random_state=0)
    for train, test in (shuffled if groups is None else GroupKFold(5)).split(X, y, groups):
        seen, unseen = (None, None) if groups is None else (groups[train], groups[test])
        yield Fold(X[train], y[train], seen, X[test], y[test], bool(classes), unseen)


def _training_mean(fold: Fold) -> np.ndarray:
    return np.nansum(fold.X, 0, dtype=np.float64) / np.isfinite(fold.X).sum(0).clip(1)


def flat_ridge(fold: Fold) -> np.ndarray:
    """The peer. Leave-one-out chooses among 19 penalties, on raw and on standardised entries."""
    centre = _training_mean(fold)
    X, new = (np.nan_to_num(each - centre).reshape(len(each), -1) for each in (fold.X, fold.new))
    targets = fold.y
    if fold.classes:
        targets = np.where(fold.y[:, None] == np.arange(fold.y.max() + 1), 1.0, -1.0)
        targets = targets[:, 1] if targets.shape[1] == 2 else targets
    spread, best = X.std(0), (-np.inf, None)
    for unit in (np.sqrt(np.mean(spread**2)), np.where(spread > 1e-7 * spread.max(), spread, np.inf)):
        model = RidgeCV(10 ** np.arange(-2, 7.5, 0.5)).fit(X / unit, targets)
        if model.best_score_ > best[0]:
            best = model.best_score_, model.predict(new / unit)
    return best[1]


def cross_validate(
    path: Path, method: Callable[[Fold], list[np.ndarray]], hide: Hide = None
) -> tuple[list[float], float]:
    """The score of each kind of prediction that `method` returns, and its median seconds on a fold."""
    truths, results, seconds = [], [], []
    for fold in folds(path, hide):
        start = time.perf_counter()
        results.append(method(fold))
        seconds.append(time.perf_counter() - start)
        truths.append(fold.truth)
    return [_score(truths, values, fold.classes) for values in zip(*results)], float(np.median(seconds))


def _score(truths: list[np.ndarray], values: Any, classes: bool) -> float:
    if not classes:
        return r2_score(np.concatenate(truths), np.concatenate(values))
    if values[0].ndim == 2:
        return accuracy_score(np.concatenate(truths), np.concatenate(values).argmax(1))
    return mean(roc_auc_score(truth, own) for truth, own in zip(truths, values) if np.ptp(truth))


@cache
def peer(path: Path) -> tuple[float, float]:
    """The flat ridge's score and seconds."""
    (score,), seconds = cross_validate(path, lambda fold: [flat_ridge(fold)])
    return score, seconds


def fit_model(bench: Bench, names: tuple[str, str], fold: Fold, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        model = getattr(tensorreg, names[fold.classes])(device=bench.device, missing="impute", **options)
        return model.fit(fold.X, fold.y, groups=fold.groups)


def predictions(model: Any, fold: Fold, summary: bool) -> list[np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        groups = {"groups": fold.new_groups} if getattr(model, "recenter", False) else {}
        eta = (model.decision_function if fold.classes else model.predict)(fold.new, **groups)
    if not summary:
        return [eta]
    lost = model.coef_ - (tensorly.cp_to_tensor((model.weights_, model.factors_)) if model.rank_ else 0)
    new = torch.as_tensor(fold.new)
    new = (model.imputer_.filler(new.dtype, new.device)(new).numpy() - _training_mean(fold)).reshape(
        len(eta), -1
    )
    return [eta, eta - (new @ lost.reshape(-1, new.shape[1]).T).reshape(eta.shape)]


def _compare(
    bench: Bench,
    names: tuple[str, str],
    summary: bool = False,
    options: dict[str, Any] | None = None,
    **targets: float,
) -> None:
    """`names` are the estimators for numbers and for classes. `targets`: `gain`, `worst` or `time`."""
    gains, ratios, kept = {}, [], []
    for path in set_paths():
        flat, flat_seconds = peer(path)
        scores, seconds = cross_validate(
            path, lambda fold: predictions(fit_model(bench, names, fold, **options or {}), fold, summary)
        )
        gains[path.stem] = scores[0] - flat
        ratios.append(seconds / flat_seconds)
        note = f"in {duration(seconds)}; flat ridge {flat:.3f} in {duration(flat_seconds)}"
        bench.figure(path.stem, scores[0], note=note + (f"; summary {scores[-1]:.3f}" if summary else ""))
        if not _is_connectome(next(folds(path)).X[0]):
            kept.append(scores[-1] >= scores[0] - 0.01)
    bench.figure("minus the flat ridge, mean", mean(gains.values()), at_least=targets.get("gain"))
    for title, confirms in (("design", False), ("confirmation", True)):
        if half := [gain for name, gain in gains.items() if (name in CONFIRMATION) == confirms]:
            bench.figure(f"on the {len(half)} {title} sets", mean(half))
    worst = min(gains, key=gains.get)
    bench.figure("on its worst set", gains[worst], at_least=targets.get("worst"), note=worst)
    bench.figure(
        "time over the flat ridge's, geometric mean", geometric_mean(ratios), "×", at_most=targets.get("time")
    )
    if summary and kept:
        note = f"of {len(kept)} sets that are not connectomes"
        bench.figure("summary no more than 0.01 worse", sum(kept), at_least=len(kept) // 2 + 1, note=note)


def _is_connectome(sample: np.ndarray) -> bool:
    return sample.ndim == 2 and np.array_equal(sample, sample.T)


@part
def auto(bench: Bench) -> None:
    """AutoTensorRegressor and AutoTensorClassifier."""
    _compare(bench, AUTO, True, gain=0.02, worst=-0.02, time=10)


@part
def ridge(bench: Bench) -> None:
    """TensorRidge and TensorRidgeClassifier."""
    _compare(bench, RIDGE, True, time=4)


@part
def glm(bench: Bench) -> None:
    """TensorGLMCV and TensorLogisticRegressionCV."""
    _compare(bench, GLM)


@part
def glm_scaled(bench: Bench) -> None:
    """The same with standardize="auto", as the runner has it."""
    _compare(bench, GLM, options={"standardize": "auto"}, gain=0)


@part
def glm_sparse(bench: Bench) -> None:
    """The same with sparsity="required" too."""
    _compare(bench, GLM, options={"standardize": "auto", "sparsity": "required"})


@part
def dwd_or_surf(bench: Bench) -> None:
    """MultiwayDWDCV for classes, and SURFRegressor for numbers."""
    _compare(bench, ("SURFRegressor", "MultiwayDWDCV"))


@part
def sparse_truth(bench: Bench) -> None:
    """Auto against the tuned GLM where the truth is sparse and of low rank: the squared error of coef_."""
    designs = [((16, 16), 1, 100), ((32, 32), 2, 200), ((20, 20), 3, 600), ((12, 12, 12), 2, 300)]
    for classes in (False, True):
        for shape, rank, n in designs:
            errors, alone = np.zeros(2), []
            for seed in range(bench.repeats or 3):
                fold, coef = simulate(shape, rank, n * (1 + classes), classes, seed)
                ours = fit_model(bench, AUTO, fold)
                theirs = fit_model(bench, GLM, fold)
                errors += [np.square(model.coef_ - coef).sum() for model in (ours, theirs)]
                alone.append(ours.blend_["sparse"] == 1)
            kind = "labels" if classes else "numbers"
            title = f"{' × '.join(map(str, shape))}, rank {rank}, {len(fold.y)} {kind}"
            note = f"(the sparse model alone in {sum(alone)} of {len(alone)})"
            bench.figure(title, errors[0] / errors[1], "×", at_most=1.25, note=note)


def simulate(shape: tuple[int, ...], rank: int, n: int, classes: bool, seed: int) -> tuple[Fold, np.ndarray]:
    """White samples, and factors with a quarter of their entries not zero. The signal has variance 9."""
    rng = np.random.default_rng(seed)
    chosen = [rng.random((size, rank)).argsort(0) < size // 4 for size in shape]
    factors = [each * rng.choice([-1, 1], each.shape) * rng.uniform(0.5, 1.5, each.shape) for each in chosen]
    coef = tensorly.cp_to_tensor((np.ones(rank), factors))
    coef *= 3 / np.linalg.norm(coef)
    X = rng.standard_normal((n, *shape))
    eta = X.reshape(n, -1) @ coef.ravel()
    y = (eta + rng.logistic(size=n) > 0).astype(int) if classes else eta + rng.standard_normal(n)
    return Fold(X, y, None, X[:0], y[:0], classes), coef


@part
def many_samples(bench: Bench) -> None:
    """TensorRidge on 20,000 samples of 32 × 32."""
    fold, coef = simulate((32, 32), 2, 20_000, False, 0)
    side = Side(
        lambda: fit_model(bench, ("TensorRidge", ""), fold),
        lambda model: np.square(model.coef_ - coef).sum(),
        warm=lambda: None,
    )
    flat = Side(
        lambda: RidgeCV(np.logspace(-2, 7, 19)).fit(fold.X.reshape(len(fold.X), -1), fold.y),
        lambda model: np.square(model.coef_ - coef.ravel()).sum(),
        warm=lambda: None,
    )
    bench.race("time, and the squared error of coef_", side, {"RidgeCV": flat}, loss_slack=None, repeats=1)
