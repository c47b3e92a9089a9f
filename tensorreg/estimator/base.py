"""The base of every estimator."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

T = TypeVar("T", bound="TensorEstimator")


class TensorEstimator(BaseEstimator):
    """A scikit-learn estimator of arrays, whose fit is a torch module in `module_`.

    Each estimator is a dataclass of its arguments. Their defaults are then class attributes, which also serve
    a pickle of an earlier release that lacks them.
    """

    # What the layers above `models` ask, so that they need no list of classes.
    _title: ClassVar[str] = "Tensor model"  # for a heading
    _method: ClassVar[str] = "a model of arrays"  # to follow "We fitted"
    _tuned: ClassVar[tuple[str, ...]] = ("rank", "alpha", "l1", "l2", "standardize")
    _outcome: ClassVar[str] = ""  # the kind of target, where y and the estimator's type do not tell it
    _shards: ClassVar[bool] = False  # whether it takes samples that are spread over processes

    grid_edges_: Mapping[str, str] = MappingProxyType({})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "module_" in vars(self)

    def _choices(self) -> dict[str, float | list[float]]:
        """The rank and penalties that the fit ended with; of a blend, each part's share."""
        fitted = vars(self)
        names = [name for name in self._tuned if f"{name}_" in fitted]
        if len(set((fitted.get("cv_results_") or {}).get("l1_ratio", ()))) > 1:
            names.append("l1_ratio")
        shares = {f"{name}_share": float(share) for name, share in fitted.get("blend_", {}).items()}
        return {name: np.asarray(fitted[f"{name}_"]).tolist() for name in names} | shares

    def _for_numbers(self) -> "TensorEstimator | None":
        """Of a classifier that has a regressor as its twin: that, with the same arguments."""
        return None

    def _for_survival(self) -> "TensorEstimator":
        """Its twin for a time to an event."""
        raise ValueError(
            f"{type(self).__name__} takes no time to an event; AutoTensorSurvival (model=auto) does."
        )

    def _variants(self) -> dict[str, Any]:
        """Reduced forms of this fit, by name, whose scores say what its parts add."""
        return {}

    def _twin(self, kind: type[T], **changes: object) -> T:
        """An unfitted `kind` with those of this model's arguments that it has too."""
        own = self.get_params(deep=False)
        return kind(**{key: own[key] for key in kind._get_param_names() if key in own} | changes)


def choices(model: object) -> dict[str, float | list[float]]:
    """What a fitted model, or a pipeline's last step, chose for itself. Other libraries' do not say."""
    model = final_step(model)
    return model._choices() if isinstance(model, TensorEstimator) else {}


def covariate_count(model: Any) -> int:
    """How many covariates one of our fitted supervised models takes."""
    return model.n_covariates_ if hasattr(model, "n_covariates_") else model.covariate_coef_.shape[-1]


def final_step(model: object) -> Any:
    """The estimator that a pipeline ends in, or that a search tunes; any other as it is."""
    if hasattr(model, "steps"):
        return final_step(model.steps[-1][1])
    if hasattr(model, "refit") and hasattr(model, "estimator"):
        return final_step(getattr(model, "best_estimator_", model.estimator))
    return model
