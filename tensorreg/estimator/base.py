"""The base of every estimator."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import wraps
from types import MappingProxyType
from typing import Any, ClassVar, ParamSpec, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

T = TypeVar("T", bound="TensorEstimator")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def without_autocast(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` in full precision inside `torch.autocast`, as the solvers compare nearly equal sums."""

    @wraps(function)
    def in_full_precision(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*arguments, **options)

    return in_full_precision


class TensorEstimator(BaseEstimator):
    """A scikit-learn estimator of arrays, whose fit is a torch module in `module_`.

    Each estimator is a dataclass of its arguments. Their defaults are then class attributes, which also serve
    a pickle of an earlier release that lacks them.
    """

    # What the layers above `models` ask, so that they need no list of classes.
    _title: ClassVar[str] = "Tensor model"  # for a heading
    _method: ClassVar[str] = "a model of arrays"  # to follow "We fitted"
    _tuned: ClassVar[tuple[str, ...]] = ("rank", "alpha", "l1", "l2", "standardize")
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

    def _variants(self) -> dict[str, Any]:
        """Reduced forms of this fit, by name, whose scores say what its parts add."""
        return {}

    def _twin(self, kind: type[T], **changes: object) -> T:
        """An unfitted `kind` with those of this model's arguments that it has too."""
        arguments = self.get_params(deep=False)
        return kind(**{key: arguments[key] for key in kind._get_param_names() if key in arguments} | changes)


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
