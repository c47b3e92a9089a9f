"""What the supervised estimators share: reading input, the fitted attributes, prediction and scoring."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from tensorreg.algebra import normal_form
from tensorreg.estimator.arguments import check_flags, check_integer, check_number, check_option
from tensorreg.estimator.base import TensorEstimator
from tensorreg.estimator.checks.ranges import Ranges, sample_ids
from tensorreg.estimator.checks.scoring import check_scored_with
from tensorreg.estimator.gaps import Gaps
from tensorreg.estimator.importances import importances
from tensorreg.estimator.imputer import Imputer
from tensorreg.estimator.inputs import (
    Inputs,
    check_new,
    match_classes,
    read_column,
    read_columns,
    read_inputs,
    read_new_covariates,
)
from tensorreg.labels.labels import align_modes, bare
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.nn.linear import ArrayLinear
from tensorreg.runtime import checkpoint
from tensorreg.runtime.transfer import fetch
from tensorreg.samples import Samples, as_samples
from tensorreg.study.levels import Levels
from tensorreg.study.matching import match_samples


class SupervisedModel(TensorEstimator):
    """Base of the models with η = `intercept_` + covariates·`covariate_coef_` + ⟨`coef_`, X⟩."""

    # A model cannot do without its covariates, so scikit-learn routes them without being asked.
    __metadata_request__fit: ClassVar = {"covariates": True}
    __metadata_request__predict: ClassVar = {"covariates": True}
    __metadata_request__score: ClassVar = {"covariates": True}

    _shards = True
    _refits_together = False  # whether `_refit` fits many rows of sample weights in one pass over X

    fit_intercept: bool
    standardize: Any
    missing: str
    tol: float
    max_iter: int
    device: Any
    random_state: Any
    verbose: bool | int
    module_: ArrayLinear
    coef_: np.ndarray

    # Models of earlier releases lack these.
    covariate_names_: np.ndarray | None = None
    covariate_levels_: Levels | None = None
    space_: dict[str, Any] | None = None
    excluded_: np.ndarray | None = None
    imputer_: Imputer | None = None
    filled_share_: float = 0.0
    ranges_: Ranges | None = None
    importances_: np.ndarray | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def _sparse_stand_in(self) -> "SupervisedModel | None":
        """This model if it has a penalty that selects, else the nearest that has; None if none is near."""
        return None

    def _pinned(self) -> dict[str, object]:
        """The arguments by which a clone keeps this fit's penalty, where `_refit` cannot."""
        return {}

    def _check_arguments(self) -> None:
        """Check the arguments of an iterative model. One that has others checks those instead."""
        check_flags(self, "fit_intercept", "standardize")
        check_number("tol", self.tol)
        check_integer("max_iter", self.max_iter)

    def _read_inputs(
        self, X: Any, y: Any, covariates: Any, sample_weight: Any, groups: Any = None, offset: Any = None
    ) -> Inputs:
        """Check the arguments that all models have, and the data. Sets no attribute."""
        self._check_arguments()
        check_scored_with(covariates, offset)
        impute = check_option("missing", self.missing, ("error", "impute")) == "impute"
        inputs = read_inputs(
            X,
            y,
            covariates,
            sample_weight,
            self.device,
            groups,
            offset,
            impute=impute,
            classes=is_classifier(self),
        )
        checkpoint.identify(
            self, X=inputs.samples, y=inputs.y, covariates=inputs.covariates, sample_weight=inputs.weights
        )
        return inputs

    def _keep(self, module: ArrayLinear, inputs: Inputs, components: list[list[Tensor]]) -> None:
        """Keep a fitted module. `components`, each output's (p_d, R) factors, become `factors_`."""
        gaps = inputs.gaps
        if gaps.excluded is not None:
            kept = module.intercept.new_tensor(~gaps.excluded)
            module.scale = kept if module.scale is None else module.scale * kept
        self.module_ = module
        self.excluded_, self.imputer_, self.filled_share_ = gaps.excluded, gaps.imputer, gaps.filled_share
        self.covariate_names_, self.space_, self.ranges_ = inputs.covariate_names, inputs.space, inputs.ranges
        self.covariate_levels_ = inputs.covariate_levels or None
        self.n_features_in_ = module.shape[0]  # scikit-learn's meaning: X.shape[1]
        self.mode_names_, self.mode_labels_ = inputs.mode_names, inputs.mode_labels
        with torch.no_grad():
            flat = [factor for factors in components for factor in factors]
            self.coef_, level, slopes, *parts = fetch(
                module.coef(), module.intercept, module.covariate_coef, *flat
            )
            self.intercept_, self.covariate_coef_, modes = level.copy()[()], slopes.copy(), len(components[0])
            with torch.device("cpu"):
                runs = (parts[start : start + modes] for start in range(0, len(parts), modes))
                forms = [normal_form(list(map(torch.from_numpy, own))) for own in runs]
            shares = importances(inputs.samples, inputs.weights, forms, module.scale)
        ranks = [len(weights) for weights, _ in forms]
        weights = np.concatenate([to_numpy(weights) for weights, _ in forms])
        factors = [
            np.hstack([to_numpy(factor) for factor in mode]) for mode in zip(*(units for _, units in forms))
        ]
        if module.n_outputs > 1:
            # A leading 0/1 factor gives each component's class, so the CP form still rebuilds `coef_`.
            factors.insert(0, np.repeat(np.eye(len(ranks), dtype=weights.dtype), ranks, axis=1))
        order = np.argsort(-weights, kind="stable")
        self.weights_, self.factors_ = weights[order], [factor[:, order] for factor in factors]
        self.rank_, self.importances_ = max(ranks), shares[order]

    def _read_new(self, X: Any, covariates: Any, trained_on: bool = False) -> tuple[Samples, Tensor]:
        """Samples and covariates, matched to the fit and to each other, on the module's device."""
        X = self._aligned(X)
        covariates = match_samples(X, covariates=covariates)["covariates"]
        module, name = self.module_, type(self).__name__
        samples = as_samples(bare(X), module.intercept.device, once=True)
        if samples.sample_shape != module.shape:
            hint = " Pass one sample as X[None]." if samples.shape == module.shape else ""
            if samples.shape[:-1] == module.shape:
                hint = " Samples belong on axis 0, not the last axis: pass np.moveaxis(X, -1, 0)."
            raise ValueError(
                f"X has {samples.sample_size} features, but {name} is expecting {np.prod(module.shape)} "
                f"features as input: samples of shape {module.shape}, not {samples.sample_shape}.{hint}"
            )
        table = read_new_covariates(covariates, samples, self)
        if table.shape[1] != module.n_covariates:
            raise ValueError(
                f"{name} was fitted with {module.n_covariates} covariates; got {table.shape[1]}."
            )
        return check_new(samples, table, self, sample_ids(X, covariates), trained_on)

    def _aligned(self, X: Any) -> Any:
        check_is_fitted(self)
        return align_modes(X, self.mode_names_, self.mode_labels_, self.space_)

    def _matched(self, X: Any, **columns: Any) -> dict[str, Any]:
        """The `columns` that come with new samples, with their rows in the order of X."""
        columns = match_samples(self._aligned(X), **columns)
        if columns.get("offset") is not None and isinstance(self, SupervisedClassifier):
            columns["offset"] = match_classes(columns["offset"], self.classes_)
        return columns

    def _read_fitted(
        self,
        X: Any,
        y: Any,
        covariates: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
    ) -> Inputs:
        """Samples with their targets, matched to the fit and filled as in it."""
        given = self._matched(
            X, y=y, covariates=covariates, sample_weight=sample_weight, groups=groups, offset=offset
        )
        samples, table = self._read_new(X, given["covariates"], trained_on=True)
        return replace(
            read_columns(samples, **given | {"covariates": table}),
            mode_names=self.mode_names_,
            mode_labels=self.mode_labels_,
            covariate_names=self.covariate_names_,
            covariate_levels=self.covariate_levels_ or {},
            space=self.space_,
            gaps=Gaps(self.excluded_, self.imputer_, self.filled_share_),
        )

    def _score(self, metric: Any, X: Any, y: Any, sample_weight: Any, **others: Any) -> float:
        """A scikit-learn metric of the predictions. `others` are the arguments of `predict`."""
        others = self._matched(X, y=y, sample_weight=sample_weight, **others)
        y, sample_weight = others.pop("y"), others.pop("sample_weight")
        return score_predictions(metric, y, self.predict(X, **others), sample_weight)

    def _linear_predictor(self, X: Any, covariates: Any, offset: Any = None) -> Tensor:
        covariates, offset = self._matched(X, covariates=covariates, offset=offset).values()
        samples, table = self._read_new(X, covariates)
        with torch.no_grad():
            return self.module_(
                samples, table, None if offset is None else read_column(offset, "offset", samples)
            )


class SupervisedRegressor(RegressorMixin, SupervisedModel):
    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The predicted response."""
        return like_input(self._linear_predictor(X, covariates), X)

    def score(self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None) -> float:
        """R² of the predictions."""
        return self._score(r2_score, X, y, sample_weight, covariates=covariates)


class SupervisedClassifier(ClassifierMixin, SupervisedModel):
    __metadata_request__decision_function: ClassVar = {"covariates": True}

    classes_: np.ndarray

    def decision_function(self, X: Any, covariates: Any = None) -> Any:
        """η: (n,) and positive for `classes_[1]`, or (n, classes) beyond two."""
        return like_input(self._linear_predictor(X, covariates), X)

    def predict(self, X: Any, covariates: Any = None) -> Any:
        """The predicted labels. Text labels come back as NumPy whatever the input."""
        return self._labels(self._linear_predictor(X, covariates), X)

    def score(self, X: Any, y: Any, covariates: Any = None, sample_weight: Any = None) -> float:
        """The share of correct predictions."""
        return self._score(accuracy_score, X, y, sample_weight, covariates=covariates)

    def _labels(self, eta: Tensor, X: Any) -> Any:
        labels = self.classes_[to_numpy((eta > 0).long() if eta.ndim == 1 else eta.argmax(1))]
        if isinstance(X, Tensor) and labels.dtype.kind in "biuf":
            return like_input(torch.as_tensor(labels, device=X.device), X)
        return labels


def score_predictions(metric: Any, y: Any, predictions: Any, sample_weight: Any) -> float:
    """A scikit-learn metric on input that may be torch tensors."""
    weights = None if sample_weight is None else to_numpy(sample_weight)
    return float(metric(to_numpy(y), to_numpy(predictions), sample_weight=weights))
