"""An estimator with its data, matched and checked. Every outer loop fits its folds through this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.dummy import DummyClassifier, DummyRegressor

from tensorreg.estimator.base import TensorEstimator
from tensorreg.estimator.checks.ranges import (
    Naming,
    check_samples,
    check_target,
    entries_to_watch,
    learn_ranges,
    sample_ids,
)
from tensorreg.estimator.inputs import read_columns, read_target
from tensorreg.inference.any_estimator import Columns, HeldOutModel, fit_clone
from tensorreg.inference.covariates import with_average_levels
from tensorreg.labels.labels import bare, is_labelled, read_axes, take_samples
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.ensemble.arrays import aligned_arrays, leading_array
from tensorreg.samples import Samples, as_samples, resolve_device
from tensorreg.samples.survey import Survey, survey
from tensorreg.study.levels import Levels, declare_categories
from tensorreg.study.matching import match_samples, samples_first
from tensorreg.targets.base import Target
from tensorreg.targets.choose import outcome_kind, target_for


@dataclass(frozen=True, eq=False)
class Study:
    estimator: Any
    X: Any  # untouched, as each fold reads its own part
    target: Target
    covariates: np.ndarray  # (n, q); q may be 0
    groups: np.ndarray | None = None
    weighted: bool = False
    covariate_names: list[str] | None = None
    ids: np.ndarray | None = None
    categories: pd.DataFrame | None = None  # the covariates as they were given, if some are text
    levels: Levels = field(default_factory=dict)

    @classmethod
    def read(
        cls, estimator: Any, X: Any, y: Any, positive: object = None, fitted: bool = False, **columns: Any
    ) -> Self:
        """`columns` are the covariates, sample_weight, groups and offset, each of which may be None."""
        predicts = isinstance(estimator, BaseEstimator) or hasattr(estimator, "__sklearn_tags__")
        special = outcome_kind(estimator, y) if predicts else ""
        if not (predicts and (special == "survival" or is_classifier(estimator) or is_regressor(estimator))):
            raise TypeError(f"This needs a regressor or a classifier; got {type(estimator).__name__}.")
        X = aligned_arrays(X, y) if isinstance(X, Mapping) else samples_first(X, y)
        columns["covariates"] = declare_categories(columns["covariates"])
        given = match_samples(leading_array(X), y=y, **columns)
        ids = sample_ids(leading_array(X), *given.values())
        if isinstance(estimator, TensorEstimator) and not is_labelled(X) and not isinstance(X, Mapping):
            # So that a large file's folds are streamed.
            X = as_samples(X, resolve_device(estimator.get_params()["device"], X))
        elif isinstance(X, list | tuple):
            X = np.asarray(X)
        y, is_record = given["y"], special in ("survival", "several")
        given["y"] = read_target(np.zeros(len(y)) if is_record else y, tuple(bare(leading_array(X)).shape))
        inputs = read_columns(as_samples(np.zeros((len(given["y"]), 1))), **given)
        target = target_for(estimator, y, inputs, positive, fitted)
        names = None if inputs.covariate_names is None else list(map(str, inputs.covariate_names))
        weighted = columns["sample_weight"] is not None
        table, levels = to_numpy(inputs.covariates), inputs.covariate_levels
        categories = pd.DataFrame(given["covariates"]) if levels else None
        return cls(estimator, X, target, table, inputs.groups, weighted, names, ids, categories, levels)

    @property
    def used(self) -> np.ndarray:
        """The rows of positive weight."""
        return np.flatnonzero(self.target.weights)

    @property
    def units(self) -> np.ndarray:
        """Each sample's group, or itself, numbered from 0."""
        own = np.arange(len(self.covariates)) if self.groups is None else self.groups
        return np.unique(own, return_inverse=True)[1]

    def survey(self, samples: Samples, of_x: bool = True, of_y: bool = True) -> Survey:
        """One pass over an array of X, with warnings of samples that are wildly out of range."""
        entries = entries_to_watch(samples.n, samples.sample_size)
        naming = Naming(self.ids, samples.sample_shape)
        seen, used = survey(samples, entries), self.target.weights > 0
        if of_x and (ranges := learn_ranges(seen, entries, self.covariates, used)):
            check_samples(ranges, seen, self.covariates, naming, used)
        if of_y and self.target.kind == "numbers":
            check_target(self.target.y, naming, used)
        return seen

    def take(self, rows: np.ndarray) -> Self:
        if np.array_equal(rows, np.arange(len(self.covariates))):
            return self
        return replace(
            self,
            X=take_samples(self.X, rows),
            target=self.target.take(rows),
            covariates=self.covariates[rows],
            groups=None if self.groups is None else self.groups[rows],
            ids=None if self.ids is None else self.ids[rows],
            categories=None if self.categories is None else self.categories.iloc[rows],
        )

    def columns(self, rows: np.ndarray | None = None, train: np.ndarray | None = None) -> Columns:
        """What comes with these rows of X, or with all, for a model that was fitted to `train`."""
        table = self.covariates if train is None else with_average_levels(self.covariates, train)
        given: Columns = {
            "covariates": table if table.size else None,
            "sample_weight": self.target.weights if self.weighted else None,
            "groups": self.groups,
            "offset": self.target.offset,
        }
        given = {
            name: each if rows is None else each[rows] for name, each in given.items() if each is not None
        }
        if rows is None and self.categories is not None:  # the model keeps their levels, or has its own
            given["covariates"] = self.categories.set_axis(
                range(len(table)) if self._index is None else self._index
            )
        elif rows is None and self.covariate_names and table.size:  # and their names
            given["covariates"] = pd.DataFrame(table, self._index, self.covariate_names)
        return given

    def fit_all(self) -> Any:
        return fit_clone(
            self.estimator, self.X, self.target.for_fit(self.target.y, self._index), self.columns()
        )

    @property
    def _index(self) -> np.ndarray | None:
        return read_axes(leader)[1][0] if is_labelled(leader := leading_array(self.X)) else None

    def fit(
        self, train: np.ndarray, values: np.ndarray | None = None, weights: np.ndarray | None = None
    ) -> Any:
        """A clone fitted to the `train` rows; to other `values` and `weights` if those are given."""
        y = (self.target.y if values is None else self.target.decode(values))[train]
        if y.ndim == 1 and y.dtype.names is None and (y == y[0]).all():  # which most estimators refuse
            constant = DummyClassifier() if is_classifier(self.estimator) else DummyRegressor()
            return _Constant(constant.fit(np.zeros(len(y)), y))
        columns = self.columns(train)
        if self.weighted and weights is not None:
            columns["sample_weight"] = weights[train]
        return fit_clone(self.estimator, take_samples(self.X, train), self.target.for_fit(y), columns)

    def applied(self, model: Any, train: np.ndarray, rows: np.ndarray) -> tuple[HeldOutModel, Any]:
        """A model of `train` that knows what comes with these `rows`, and their X."""
        if isinstance(model, _Constant):
            return HeldOutModel(model.model), rows
        return HeldOutModel(model, self.columns(rows, train)), take_samples(self.X, rows)


@dataclass
class _Constant:
    model: DummyClassifier | DummyRegressor
