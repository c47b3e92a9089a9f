"""Covariates and offsets in scikit-learn's searches, whose own scorers pass nothing but X to `predict`."""

import inspect
import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial, update_wrapper
from typing import Any

from sklearn import metrics
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from tensorreg.labels.messages import caller_level

_PREDICTORS = ("covariates", "offset")
_METHODS = ("predict", "predict_proba", "predict_log_proba", "decision_function")


@dataclass(frozen=True)
class Scorer:
    """A scikit-learn scorer that asks for the covariates and the offset, and predicts with them."""

    scoring: str | Callable[..., float]

    def __call__(self, estimator: BaseEstimator, X: Any, y: Any, **metadata: Any) -> float:
        given = {name: metadata.pop(name) for name in _PREDICTORS if name in metadata}
        informed = copy(estimator)
        for method in (getattr(estimator, name) for name in _METHODS if hasattr(estimator, name)):
            setattr(informed, method.__name__, update_wrapper(partial(method, **given), method))
        return metrics.get_scorer(self.scoring)(informed, X, y, **metadata)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        for name in (*_PREDICTORS, "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request


def get_scorer(scoring: str | Callable[..., float]) -> Scorer:
    """A scorer for `GridSearchCV` or `cross_validate` that gives the model its covariates and offset.

    scikit-learn's own scorers predict from X alone. This one needs metadata routing to be enabled, and also
    weights the score by `sample_weight` if that is given.

    Parameters
    ----------
    scoring : str or scorer
        A name of scikit-learn's, such as "roc_auc", or the result of its `make_scorer`.

    Returns
    -------
    Scorer
        The value for `scoring=`.

    Examples
    --------
    >>> import numpy as np, sklearn
    >>> from sklearn.model_selection import cross_val_score
    >>> from tensorreg import TensorRidgeClassifier, get_scorer
    >>> rng = np.random.default_rng(0)
    >>> X, age = rng.normal(size=(60, 4, 3)), rng.normal(size=(60, 1))
    >>> y = X[:, 0, 0] + age[:, 0] > 0
    >>> with sklearn.config_context(enable_metadata_routing=True):
    ...     scores = cross_val_score(
    ...         TensorRidgeClassifier(), X, y, cv=2, scoring=get_scorer("roc_auc"), params={"covariates": age}
    ...     )
    >>> bool(scores.min() > 0.8)
    True
    """
    metrics.get_scorer(scoring)  # an unknown name fails here, and not as NaN in every fold
    return Scorer(scoring)


def check_scored_with(covariates: Any, offset: Any) -> None:
    """Refuse a fit for a scikit-learn search that would score it without its covariates.

    The search turns an error in scoring into NaN and then returns its first candidate, but it raises if every
    fit fails. It tells an estimator nothing of the scorer, so that is read from the caller's frame.
    """
    if covariates is None and offset is None:
        return
    frame = inspect.currentframe()
    while frame and not (frame.f_code.co_name == "_fit_and_score" and _is_sklearns(frame.f_globals)):
        frame = frame.f_back
    search = frame.f_locals if frame else {}
    fitted_with = {name.rpartition("__")[2] for name in search.get("fit_params") or ()}
    lost = [name for name in _PREDICTORS if name in fitted_with and _drops(search, name)]
    if not lost:
        return
    message = (
        f"scikit-learn would score this fit without its {' and '.join(lost)}. Call "
        "sklearn.set_config(enable_metadata_routing=True), and write a named score as "
        'scoring=tensorreg.get_scorer("roc_auc").'
    )
    if "covariates" in lost:
        raise ValueError(message)
    warnings.warn(message, stacklevel=caller_level())


def _is_sklearns(namespace: dict[str, Any]) -> bool:
    return namespace.get("__name__", "").startswith("sklearn.")


def _drops(search: dict[str, Any], name: str) -> bool:
    """Whether a scorer of the search surely predicts without `name`. A user's function may have its own."""
    scorer = search.get("scorer")
    scorers = (
        scorer.values() if isinstance(scorer, dict) else getattr(scorer, "_scorers", {0: scorer}).values()
    )
    routed = name in (search.get("score_params") or ())
    named = type(metrics.get_scorer("r2"))
    known = [each for each in scorers if type(each).__module__.startswith(("sklearn.", __name__))]
    return any(type(each) is named or not routed for each in known)
