"""Auto with its own imputer, beside a flat ridge with the training mean in the gaps, on the suite."""

from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np

from scripts.benchmarks.harness import Bench, part
from scripts.benchmarks.suite import Fold, cross_validate, fit_model, flat_ridge, predictions, set_paths

_HIDDEN = 0.3


def _gain(bench: Bench, path: Path, hide: Callable[[np.ndarray], np.ndarray] | None) -> tuple[float, str]:
    def both(fold: Fold) -> list[np.ndarray]:
        model = fit_model(bench, ("AutoTensorRegressor", "AutoTensorClassifier"), fold)
        return [*predictions(model, fold, False), flat_ridge(fold)]

    (ours, flat), _ = cross_validate(path, both, hide)
    return ours - flat, f"({ours:.3f} against {flat:.3f})"


def hiding(axes: int | None) -> Callable[[np.ndarray], np.ndarray]:
    """Hides a random share of the cells of X's first `axes` axes."""

    def hide(X: np.ndarray) -> np.ndarray:
        holed = X.astype(np.result_type(X, np.float32))
        holed[np.random.default_rng(0).random(X.shape[:axes]) < _HIDDEN] = np.nan
        return holed

    return hide


def _with_hidden(bench: Bench, axes: int | None) -> None:
    gains = []
    for path in set_paths():
        gain, note = _gain(bench, path, hiding(axes))
        bench.figure(path.stem, gain, note=note)
        gains.append(gain)
    # On the batteries both R² are far below 0, and their difference would decide a mean.
    bench.figure("minus the flat ridge, median", median(gains), at_least=0.03)


@part
def entries(bench: Bench) -> None:
    """30% of the entries hidden at random."""
    _with_hidden(bench, None)


@part
def visits(bench: Bench) -> None:
    """30% of each sample's slices along its first mode hidden, as whole visits are."""
    _with_hidden(bench, 2)


@part
def real(bench: Bench) -> None:
    """The sets that have gaps of their own."""
    for path in set_paths():
        if np.isnan(np.load(path)["X"]).any():
            gain, note = _gain(bench, path, None)
            bench.figure(path.stem, gain, at_least=0, note=note)
