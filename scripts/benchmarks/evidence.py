"""Whether the evidence means what it says: error rates on simulated studies, and the cost of permuting."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.model_selection import KFold, permutation_test_score

import tensorreg
from scripts.benchmarks.harness import Bench, Side, part
from tensorreg.datasets import make_balls, make_glm

DESIGNS = ("plain", "confounded", "subjects", "visits")


def study(design: str, classes: bool, effect: float, seed: int, n: int = 72) -> dict[str, Any]:
    """Samples of 3 × 2, of which one entry has this `effect` on y.

    "confounded" has an age and a site that act on both X and y. "subjects" has 2 to 4 samples for each
    subject, with one y and a signature in X. In "visits" y also varies within a subject.
    """
    rng, columns = np.random.default_rng(seed), {}
    X, noise = rng.standard_normal((n, 3, 2)), rng.standard_normal(n)
    y = effect * X[:, 0, 0] + noise
    if design == "confounded":
        Z = columns["covariates"] = np.column_stack([rng.standard_normal(n), np.arange(n) % 2])
        X, y = X + np.tensordot(Z, rng.standard_normal((2, 3, 2)), 1), y + Z.sum(1) - 0.5
    elif design != "plain":
        groups = columns["groups"] = np.repeat(np.arange(n), np.resize([2, 3, 4], n))[:n]
        signature, level = (rng.standard_normal((n, *shape))[groups] for shape in ((3, 2), ()))
        X, y = signature + X / 2, effect * signature[:, 0, 0] + level + (y / 2 if design == "visits" else 0)
    return {"X": X, "y": y > np.median(y) if classes else y, **columns}


class PlainRidge(RegressorMixin, BaseEstimator):
    """A flat ridge of fixed strength beside free covariates: quick enough for thousands of tests."""

    def fit_predict_many(self, X, Y, X_new, covariates=None, new_covariates=None, groups=None):
        old, new = (
            np.column_stack([x.reshape(len(x), -1), np.ones(len(x)), *([] if z is None else [z])])
            for x, z in ((X, covariates), (X_new, new_covariates))
        )
        penalty = np.diag(np.where(np.arange(old.shape[1]) < X[0].size, 20.0, 1e-9))
        return (Y * 1.0) @ old @ np.linalg.solve(old.T @ old + penalty, new.T)


class PlainRidgeClassifier(ClassifierMixin, BaseEstimator):
    def fit_predict_many(self, X, Y, *others):
        return PlainRidge().fit_predict_many(X, 2.0 * Y - 1, *others)


def rejection_rate(model: Any, design: str, effect: float, count: int, **options: Any) -> float:
    """The share of `count` studies with p ≤ 0.05."""
    test = partial(tensorreg.permutation_test, model, **{"n_permutations": 99} | options)
    studies = (study(design, is_classifier(model), effect, seed) for seed in range(count))
    return float(
        np.mean([test(**data, random_state=seed).pvalue <= 0.05 for seed, data in enumerate(studies)])
    )


def _between(bench: Bench, title: str, value: float, least: float, most: float, note: str = "") -> None:
    limit = {"at_least": least} if value < (least + most) / 2 else {"at_most": most}
    bench.figure(title, value, note=f"(wanted: {least:g} to {most:g}{note})", **limit)


def _calibration(bench: Bench, model: Any, design: str, **options: Any) -> None:
    power = f"; power {rejection_rate(model, design, 1.0, 100, **options):.2f} at an effect of 1"
    title = f"rejections at 0.05 of 1,000 null studies, {design}, {type(model).__name__}"
    _between(bench, title, rejection_rate(model, design, 0.0, 1000, **options), 0.03, 0.07, power)


@part
def numbers(bench: Bench) -> None:
    """The permutation test's size and power for a numeric response, in each design."""
    for design in DESIGNS:
        _calibration(bench, PlainRidge(), design)


@part
def classes(bench: Bench) -> None:
    """The same for two classes."""
    for design in DESIGNS:
        _calibration(bench, PlainRidgeClassifier(), design)


@part
def tuned(bench: Bench) -> None:
    """The same for a model that tunes itself in every permutation, with covariates."""
    _calibration(bench, tensorreg.TensorRidge("independent"), "confounded", n_permutations=19, cv=2)


@part
def permutations(bench: Bench) -> None:
    """999 permutations of TensorRidge against scikit-learn's, which is timed on 19 and scaled."""
    data = make_glm(make_balls((12, 10), 1, 4), 100, noise=3.0)
    given = {"X": data.X, "y": data.y, "cv": KFold(5, shuffle=True, random_state=0)}
    model = tensorreg.TensorRidge(device=bench.device)
    ours = partial(tensorreg.permutation_test, model, **given)
    for jobs, speedup in ((None, 50), (2, None)):
        peer = partial(permutation_test_score, model, **given, n_jobs=jobs)
        bench.race(
            "time per permutation, 100 samples of 12 × 10 in 5 folds",
            Side(
                partial(ours, n_permutations=999), steps=lambda _: 1000, warm=partial(ours, n_permutations=9)
            ),
            {
                f"permutation_test_score(n_jobs={jobs})": Side(
                    partial(peer, n_permutations=19), steps=lambda _: 20, warm=partial(peer, n_permutations=3)
                )
            },
            speedup=speedup,
            repeats=2,
        )


@part
def blocks(bench: Bench) -> None:
    """49 permutations of auto and of the ensemble, in evaluations of the same model."""
    X = np.random.default_rng(0).standard_normal((150, 16, 64), dtype=np.float32)
    coef = np.outer(np.exp(-np.square(np.arange(16) - 6) / 12), np.exp(-np.square(np.arange(64) - 30) / 120))
    signal = np.tensordot(X, coef, 2)
    y = signal / signal.std() + 0.7 * np.random.default_rng(1).standard_normal(len(X))
    for kind in (tensorreg.AutoTensorRegressor, tensorreg.TensorEnsembleRegressor):
        test = partial(tensorreg.permutation_test, kind(device=bench.device), X, y)
        bench.race(
            f"{kind.__name__}, 150 samples of 16 × 64",
            Side(partial(test, n_permutations=49), warm=partial(test, n_permutations=2)),
            {"evaluate": Side(partial(tensorreg.evaluate, kind(device=bench.device), X, y))},
            within=10,
            repeats=3,
        )


SPARSE_MODELS: dict[str, tuple[Callable[[], Any], bool]] = {
    "tuned GLM": (lambda: tensorreg.TensorGLMCV(), False),
    "GLM with a weak lasso": (lambda: tensorreg.TensorGLM(alpha=0.02), False),
    "tuned logistic": (lambda: tensorreg.TensorLogisticRegressionCV(), True),
    "tuned DWD": (lambda: tensorreg.MultiwayDWDCV(cv=5), True),
    "SURF": (lambda: tensorreg.SURFRegressor(), False),
}


def selections(name: str, shape: tuple[int, ...], width: int, count: int) -> tuple[float, float]:
    """The mean number of false indices and share of the true ones found. `width` are true in each mode."""
    make, classes = SPARSE_MODELS[name]
    coef, truth = np.zeros(shape), np.concatenate([np.arange(size) < width for size in shape])
    coef[(slice(width),) * len(shape)] = 3 / max(width, 1) ** (len(shape) / 2)
    found = []
    for seed in range(count):
        data = make_glm(coef, 300 if classes else 150, random_state=seed)
        with warnings.catch_warnings(action="ignore"):  # tuning on noise ends at the edge of its grid
            result = tensorreg.stability_selection(make(), data.X, data.y > 0 if classes else data.y)
        found.append(np.concatenate(result.selected))
    return float((found & ~truth).sum() / count), float((found & truth).sum() / count / max(truth.sum(), 1))


@part
def stability(bench: Bench) -> None:
    """False and true indices of stability selection, in 10 studies of 20 × 12 samples."""
    for name in SPARSE_MODELS:
        false, found = selections(name, (20, 12), 3, 10)
        bench.figure(f"{name}: false indices on noise", selections(name, (20, 12), 0, 10)[0], at_most=1)
        bench.figure(f"{name}: false indices beside a signal", false, at_most=1)
        bench.figure(f"{name}: true indices found", 100 * found, "%", at_least=80)


def coverage(n: int, firth: bool, count: int) -> np.ndarray:
    """How often 95% intervals hold all entries, the covariates' coefficients, and the entries in a ball."""
    coef, shares = make_balls((10, 10), 2, 4), []
    for seed in range(count):
        data = make_glm(
            4 * coef / np.linalg.norm(coef), n, "binomial", n_covariates=3, scale=0.3, random_state=seed
        )
        given = data.X, data.y, data.covariates
        with warnings.catch_warnings(action="ignore"):  # the plain fit warns of what is measured here
            intervals = (
                tensorreg.TensorGLM(2, family="binomial", firth=firth)
                .fit(*given)
                .inference(*given)
                .conf_int()
            )
        entries = (intervals.coef - data.coef[..., None]).prod(-1) <= 0
        fixed = (intervals.covariate_coef - data.covariate_coef[:, None]).prod(-1) <= 0
        shares.append([entries.mean(), fixed.mean(), entries[coef != 0].mean()])
    return np.mean(shares, 0)


@part
def intervals(bench: Bench) -> None:
    """Coverage of binomial 95% intervals at n = 300, in 200 studies of the `glm_inference` design."""
    plain, reduced = coverage(300, False, 200), coverage(300, True, 200)
    for index, what in enumerate(("all entries", "covariates")):
        title = f"coverage with firth=True, {what}"
        _between(bench, title, reduced[index], 0.93, 0.97, f"; {plain[index]:.3f} without")
    bench.figure("coverage with firth=True, entries in a ball", reduced[2], note=f"({plain[2]:.3f} without)")
