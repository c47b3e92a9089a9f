"""Uses beyond a plain fit. Each takes a device, and returns numbers that should not depend on it."""

import pickle
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.model_selection import GridSearchCV

import tensorreg as tr
from scripts.check_gpu import data

_SHAPE = (120, 8, 12)


def _problem() -> data.Data:
    X, y = data.boxes(_SHAPE)
    return X.astype(np.float64), y


def evaluation(device: str) -> ArrayLike:
    X, y = _problem()
    result = tr.evaluate(tr.AutoTensorRegressor(device=device), X, y, X[:, -1, :2], cv=3)
    return [result.scores["r2"], result.baseline.scores["r2"], result.covariates_alone.scores["r2"]]


def claims(device: str) -> ArrayLike:
    X, y = _problem()
    noisy = y + 2 * y.std() * np.random.default_rng(0).standard_normal(len(y))
    found = tr.evaluate(tr.TensorRidge(device=device), X, noisy, X[:, -1, :2], cv=3, order="rows").claims
    return [found.association_pvalue, found.covariates_z, found.chance_z]


def along(device: str) -> ArrayLike:
    X, y = _problem()
    model = tr.TensorRidgeClassifier(device=device)
    found = tr.evaluate_along(model, X, y > 0, 2, X[:, -1, 0], window=2, generalize=True, n_permutations=49)
    return np.r_[found.generalization.ravel(), found.null_maxima]


def permutations(device: str) -> ArrayLike:
    X, y = _problem()
    model = tr.TensorRidgeClassifier(device=device)
    return tr.permutation_test(model, X, y > 0, groups=np.arange(len(y)) // 3, n_permutations=49).null_scores


def permutation_blocks(device: str) -> ArrayLike:
    X, y = _problem()
    result = tr.permutation_test(tr.AutoTensorRegressor(device=device), X, y, n_permutations=5, cv=2)
    return np.r_[result.score, result.null_scores]


def entry_test(device: str) -> ArrayLike:
    X, y = _problem()
    result = tr.entry_test(torch.tensor(X, device=device), y, n_permutations=99)
    return np.r_[result.statistics.ravel(), result.null_maxima]


def bootstrap(device: str) -> ArrayLike:
    return tr.bootstrap(tr.TensorGLM(2, alpha=0.01, device=device), *_problem(), n_resamples=30).upper[0]


def stability(device: str) -> ArrayLike:
    result = tr.stability_selection(tr.TensorGLM(alpha=0.01, device=device), *_problem())
    return np.concatenate(result.frequencies)


def activation(device: str) -> ArrayLike:
    X, y = _problem()
    return tr.activation_pattern(tr.TensorRidge(relevance=True, device=device).fit(X, y), X)


def standard_errors(device: str) -> ArrayLike:
    X, y = _problem()
    return tr.TensorGLM(device=device).fit(X, y).inference(X, y).coef_se


def likelihood_ratio(device: str) -> ArrayLike:
    X, y = _problem()
    full, reduced = (tr.TensorGLM(rank, device=device).fit(X, y) for rank in (2, 1))
    return tr.inference.likelihood_ratio_test(full, reduced, X, y, n_simulations=19).statistic


def counts(device: str) -> ArrayLike:
    X, y = _problem()
    events = np.random.default_rng(0).poisson(np.exp(y))
    return tr.TensorGLM(family="poisson", alpha=0.01, device=device).fit(X, events).coef_


def three_classes(device: str) -> ArrayLike:
    X, y = _problem()
    return tr.AutoTensorClassifier(device=device).fit(X, np.digitize(y, [-0.5, 0.5])).predict_proba(X)


def grades(device: str) -> ArrayLike:
    X, y = _problem()
    model = tr.TensorRidgeClassifier(ordinal=True, device=device)
    return model.fit(X, np.digitize(y, [-1, 0, 1])).predict_proba(X)


def several_outcomes(device: str) -> ArrayLike:
    X, y = _problem()
    return tr.AutoTensorRegressor(device=device).fit(X, np.c_[y, y + X[:, 0, 0]]).coef_


def intervals(device: str) -> ArrayLike:
    X, y = _problem()
    return tr.TensorRidge(device=device).fit(X, y).predict_interval(X)


def many_samples(device: str) -> ArrayLike:
    return tr.TensorRidge(device=device).fit(*data.smooth((3000, 24, 24))).coef_


def gaps(device: str) -> ArrayLike:
    X, y = _problem()
    return tr.AutoTensorRegressor(device=device).fit(data.with_gaps(X, 0.1), y).coef_


def new_gaps(device: str) -> ArrayLike:
    X, y = _problem()
    return tr.TensorRidge(device=device).fit(X, y).predict(data.with_gaps(X, 0.1))


def small_budget(device: str) -> ArrayLike:
    with tr.memory_budget("64KB"):
        return tr.TensorRidge(device=device).fit(*_problem()).coef_


def stored(device: str) -> ArrayLike:
    X, y = _problem()
    model = tr.AutoTensorRegressor(device=device).fit(X, y)
    with TemporaryDirectory() as folder:
        path = Path(folder) / "model.safetensors"
        tr.save(model, path)
        copies = [tr.load(path, "cpu"), tr.load(path, device), pickle.loads(pickle.dumps(model))]
    return [copy.predict(X) for copy in copies]


def grid_search(device: str) -> ArrayLike:
    X, y = _problem()
    search = GridSearchCV(tr.TensorGLM(), {"alpha": [0.01, 0.1]}, scoring="r2", cv=3, error_score="raise")
    return search.fit(torch.tensor(X, device=device), y).cv_results_["mean_test_score"]


def several_arrays(device: str) -> ArrayLike:
    X, y = _problem()
    arrays = {"top": torch.tensor(X[:, :4], device=device), "bottom": torch.tensor(X[:, 4:], device=device)}
    return np.asarray(tr.TensorEnsembleRegressor().fit(arrays, y).predict(arrays))


def formatted_error(device: str) -> ArrayLike:
    X, y = (torch.tensor(array, device=device) for array in _problem())
    error = (tr.TensorGLM().fit(X, y).predict(X) - y).square().mean()
    return float(f"{error:.6f}")


USES: list[Callable[[str], ArrayLike]] = [
    *(evaluation, permutations, entry_test, bootstrap, stability, activation, standard_errors),
    *(likelihood_ratio, counts, three_classes, grades, several_outcomes, intervals, many_samples),
    *(gaps, new_gaps, small_budget, stored, grid_search, several_arrays, formatted_error),
    *(claims, along, permutation_blocks),
]
