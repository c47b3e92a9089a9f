"""What each tuned rule earns on the suite: the mean score with it less that without, and the time with it.

The figure after ± is the standard error over the sets.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from statistics import geometric_mean
from typing import Any
from unittest import mock

import numpy as np

from scripts.benchmarks import gaps, suite
from scripts.benchmarks.harness import Bench, part
from tensorreg import constants
from tensorreg.estimator import imputer_fit
from tensorreg.models.auto import estimators

Switch = Callable[[], AbstractContextManager[Any]]  # turns a rule off


def _set(**values: object) -> Switch:
    return lambda: mock.patch.multiple(constants, **values)


def _without_prior(family: str) -> Switch:
    return _set(SHORTEST_MODES=constants.SHORTEST_MODES | {family: np.inf})


def _ablate(
    bench: Bench, names: tuple[str, str], rules: dict[str, Switch], sets: list[tuple[Path, suite.Hide]]
) -> None:
    def fit(fold: suite.Fold) -> list[np.ndarray]:
        return suite.predictions(suite.fit_model(bench, names, fold), fold, False)

    def run(switch: Switch) -> np.ndarray:
        with switch():
            return np.array([np.hstack(suite.cross_validate(path, fit, hide)) for path, hide in sets]).T

    scores, seconds = run(nullcontext)
    for rule, switch in rules.items():
        without, other = run(switch)
        gains = scores - without
        ends = [f"{gains[at]:+.3f} ({sets[at][0].stem})" for at in (gains.argmin(), gains.argmax())]
        spread = f"± {gains.std(ddof=1) / len(gains) ** 0.5:.4f}, from {ends[0]} to {ends[1]}"
        bench.figure(rule, gains.mean(), note=f"{spread}; {geometric_mean(seconds / other):.2f}× the time")


def _whole_suite() -> list[tuple[Path, suite.Hide]]:
    return [(path, None) for path in suite.set_paths()]


@part
def ridge(bench: Bench) -> None:
    """The priors and their search."""
    rules = {f"{family} priors": _without_prior(family) for family in constants.SHORTEST_MODES} | {
        "averaging the priors": _set(TEMPERATURE=1e-3),
        "the plain ridge as a hedge": _set(PLAIN_SHARE=0),
        "the marginal likelihood": _set(EVIDENCE=0),
        "strong priors only after mild ones": _set(NO_WORSE=np.inf),
        "the floor under whitening": _set(FLOOR=1e-4),
        "sparing rare entries": _set(RARE=0),
        "not standardising even entries": _set(EVEN=0),
        "cosines for ordered modes": _set(ORDERED=1, STATIONARY=-np.inf),
        "shrinking the discriminants": _set(SHRINKAGE=1e-6),
    }
    _ablate(bench, suite.RIDGE, rules, _whole_suite())


@part
def auto(bench: Bench) -> None:
    """Relevance and the blend."""
    rules = {
        "the sparse model": lambda: mock.patch.object(estimators, "CANDIDATES", ("ridge", "focused")),
        "the screen for diffuse signals": _set(EXPLAINED=1),
        "the sparse model alone": _set(SPARSE_LEAD=np.inf),
        "tuning the focused penalty": _set(FOCUSED_PENALTIES=(1.0,)),
        "allowing for luck in log odds": _set(LUCK=0),
    }
    _ablate(bench, suite.AUTO, rules, _whole_suite())


@part
def imputer(bench: Bench) -> None:
    """The ridge on the sets with gaps, and on the small others with 30% of the entries or visits hidden."""
    sets: list[tuple[Path, suite.Hide]] = []
    for path in suite.set_paths():
        if path.stem == "battery_life":  # its outliers swing R² by thousands
            continue
        if np.isnan(X := np.load(path)["X"]).any():
            sets.append((path, None))
        elif X.size <= 500_000 and len(X) <= 500:
            sets += [(path, gaps.hiding(axes)) for axes in (None, 2)]
    rules = {
        "more than the mean": _set(FILL_LEAD=1),
        "patterns": _set(FILL_PATTERNS=()),
        "their last three rounds": _set(FILL_PATTERNS=constants.FILL_PATTERNS[:3]),
        "leaning on the distance": _set(FILL_LEAN=1e-9),
        "checking the fill against y": lambda: mock.patch.object(
            imputer_fit, "_prediction_error", lambda *_: 1
        ),
    }
    _ablate(bench, suite.RIDGE, rules, sets)
