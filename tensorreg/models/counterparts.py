"""The table from an estimator to its counterparts: for another kind of outcome, and with a sparse penalty."""

import numpy as np
from sklearn.base import clone

from tensorreg.estimator.learner import CalibratedClassifier, Learner
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.models.auto.estimators import AutoTensorClassifier, AutoTensorRegressor
from tensorreg.models.dwd.base import BaseDWD
from tensorreg.models.dwd.tuning import MultiwayDWDCV
from tensorreg.models.ensemble.estimators import TensorEnsembleClassifier, TensorEnsembleRegressor
from tensorreg.models.glm.base import BaseGLM, LabelGLM
from tensorreg.models.glm.tuning import TensorGLMCV, TensorLogisticRegressionCV
from tensorreg.models.ridge.estimators import TensorRidge, TensorRidgeClassifier
from tensorreg.models.surf.estimators import SURFRegressor
from tensorreg.models.survival.estimators import AutoTensorSurvival
from tensorreg.outcomes.choose import check_kind
from tensorreg.selection.scaling import TunedScaling

# Each classifier, and the regressor that takes the outcomes that are no labels.
_REGRESSORS: dict[type[Learner], type[Learner]] = {
    TensorRidgeClassifier: TensorRidge,
    AutoTensorClassifier: AutoTensorRegressor,
    TensorEnsembleClassifier: TensorEnsembleRegressor,
}


def _regressor_of(estimator: object) -> type[Learner] | None:
    return next((kind for classifier, kind in _REGRESSORS.items() if isinstance(estimator, classifier)), None)


def takes_every_kind(estimator: object) -> bool:
    """Whether `counterpart` has a model with this one's arguments for every kind of outcome."""
    return _regressor_of(estimator) is not None


def counterpart(estimator: Learner, kind: str) -> Learner:
    """`estimator` if it takes this kind of outcome, or else its twin that does."""
    regressor = _regressor_of(estimator)
    if kind == "survival" and (cox := _as_cox(estimator)) is not None:
        return cox
    if kind in estimator._outcomes or regressor is None:
        check_kind(type(estimator).__name__, estimator._outcomes, kind)
        return estimator
    if isinstance(estimator, CalibratedClassifier) and kind in ("classes", "ordered"):
        return estimator._twin(type(estimator), ordinal=kind == "ordered")
    return estimator._twin(regressor)


def _as_cox(estimator: Learner) -> AutoTensorSurvival | None:
    """The class by which the runs and checkpoints of earlier releases know this model, if any does."""
    if isinstance(estimator, AutoTensorClassifier | AutoTensorRegressor):
        return estimator._twin(AutoTensorSurvival)
    if not isinstance(estimator, TensorRidge | TensorRidgeClassifier):
        return None
    has_default_priors = isinstance(estimator.priors, str) and estimator.priors == "auto"
    if has_default_priors and estimator.standardize == "auto" and not estimator.relevance:
        return estimator._twin(AutoTensorSurvival, candidates=["ridge"])
    return None


def sparse_stand_in(model: SupervisedModel) -> SupervisedModel | None:
    """`model` if it has a penalty that selects, and else the nearest that has. None if none is near."""
    if isinstance(model, TunedScaling) and isinstance(model.standardize, str):
        # Whitening leaves no zeros, and a selection compares the entries in common units.
        model = clone(model).set_params(standardize=True)
    if isinstance(model, BaseGLM):
        return _sparse_glm(model)
    if isinstance(model, BaseDWD):
        options = model.get_params(deep=False)
        if options.get("l1") != 0:
            return model
        return model._twin(MultiwayDWDCV, ranks=[options["rank"]], l2s=[options["l2"]])
    if isinstance(model, AutoTensorRegressor | AutoTensorClassifier):
        return _sparse_part(model)
    return model if isinstance(model, SURFRegressor) else None


def _sparse_part(model: AutoTensorRegressor | AutoTensorClassifier) -> SupervisedModel | None:
    """Auto's own sparse part serves only where that was fitted to the outcome itself."""
    kind = model._kind
    if kind not in ("numbers", "classes"):
        return None
    if model.__sklearn_is_fitted__() and "sparse" in model.estimators_:
        return sparse_stand_in(model.estimators_["sparse"])
    return model._twin(TensorLogisticRegressionCV if kind == "classes" else TensorGLMCV, l1_ratio=1.0)


def _sparse_glm(model: BaseGLM) -> SupervisedModel | None:
    options = model.get_params(deep=False)
    if options.get("alpha") == 0:
        tuned = TensorLogisticRegressionCV if isinstance(model, LabelGLM) else TensorGLMCV
        lasso = {"penalty": "elasticnet", "penalty_shape": None, "l1_ratio": 1.0}
        return model._twin(tuned, ranks=[options["rank"]], **lasso)
    given = options["l1_ratio"]
    ratios = [1.0] if isinstance(given, str) else [ratio for ratio in np.ravel(given).tolist() if ratio]
    is_smooth_power = model.penalty == "power" and (model.penalty_shape or 1) > 1
    if is_smooth_power or (model.penalty == "elasticnet" and not ratios):
        return None
    # A search that may fall back on ridge is held to the lasso.
    if model.__sklearn_is_fitted__():
        may_be_ridge = model._fitted_penalty()[1] == 0
    else:
        may_be_ridge = bool(np.ndim(given)) or given == "auto"
    return clone(model).set_params(l1_ratio=ratios) if may_be_ridge else model
