"""A small fit of every estimator, for the tests of storage."""

import numpy as np
from sklearn.base import is_classifier

import tensorreg

_ARGUMENTS = {
    "TensorGLM": {"family": "poisson", "alpha": 0.01, "standardize": True},
    "TensorGLMCV": {"ranks": (1, 2), "alphas": 3, "cv": 3},
    "TensorLogisticRegression": {"alpha": 0.02, "class_weight": "balanced"},
    "TensorLogisticRegressionCV": {"ranks": (1,), "alphas": [0.02, 0.1], "cv": 3},
    "MultiwayDWD": {"l1": 0.01},
    "MultiwayDWDCV": {"l1s": [0.001, 0.05], "l2s": [1.0], "cv": 3},
    "SURFRegressor": {"max_rank": 2, "cv": 3, "max_steps": 40, "step_size": 0.1},
    "TensorRidge": {},
    "TensorRidgeClassifier": {},
    "AutoTensorRegressor": {"cv": 3},
    "AutoTensorClassifier": {"cv": 3},
    "TensorEnsembleRegressor": {"cv": 3, "views": ["radial", "ranks"]},
    "TensorEnsembleClassifier": {"cv": 3},
    "AutoTensorSurvival": {"cv": 3},
    "SparseCP": {"rank": 2, "alpha": 0.01},
    "SparseCPCV": {"max_rank": 2, "alphas": [0.01, 0.1]},
}
NAMES = list(_ARGUMENTS)


def make_data(n=36, seed=0):
    rng = np.random.default_rng(seed)
    X, covariates = rng.normal(size=(n, 4, 3)), rng.normal(size=(n, 2))
    X += 2 * rng.normal(size=(n, 1, 1)) * np.outer([1, -1, 0, 0], [1, 0.5, 0])
    return X, covariates, 0.4 * X[:, 0, 0] + 0.3 * covariates[:, 0] + 0.2 * rng.normal(size=n)


def fit(name, dtype=np.float64, **arguments):
    X, covariates, signal = make_data()
    model = getattr(tensorreg, name)(**_ARGUMENTS[name] | arguments)
    if name.startswith("SparseCP"):
        return model.fit(X.astype(dtype))
    if name == "TensorGLM":
        y = np.round(np.exp(signal))
    elif name == "AutoTensorSurvival":
        y = np.rec.fromarrays([np.arange(len(X)) % 4 > 0, np.exp(-signal)], names="event,time")
    elif name in ("TensorLogisticRegression", "MultiwayDWDCV", "TensorRidgeClassifier"):
        y = np.array(["low", "mid", "high"])[np.digitize(signal, np.quantile(signal, [1 / 3, 2 / 3]))]
    else:
        y = np.where(signal > 0, 2, 1) if is_classifier(model) else signal
    return model.fit(X.astype(dtype), y, covariates=covariates)


def outputs(model, X, covariates):
    """Everything that a model says about new samples."""
    if hasattr(model, "reconstruct"):
        return {"transform": model.transform(X), "reconstruct": model.reconstruct()}
    methods = [name for name in ("predict", "decision_function", "predict_proba") if hasattr(model, name)]
    return {name: getattr(model, name)(X, covariates=covariates) for name in methods}
