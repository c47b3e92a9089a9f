"""The models of one array: auto, and a ridge on each view."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from tensorreg.estimator.gaps import Gaps
from tensorreg.labels.messages import caller_level
from tensorreg.models.blend.judge import Part
from tensorreg.models.ensemble.screened import ScreenedRidge, ScreenedRidgeClassifier
from tensorreg.models.ridge.design import Design
from tensorreg.models.ridge.estimators import TensorRidge, TensorRidgeClassifier
from tensorreg.models.ridge.outcomes.training import Training
from tensorreg.runtime import checkpoint
from tensorreg.runtime.memory import spare_memory
from tensorreg.runtime.progress import stage
from tensorreg.samples import Samples
from tensorreg.samples.mapped import settled
from tensorreg.study.reuse import bytes_held, reused
from tensorreg.views.base import NotApplicableError, View
from tensorreg.views.covariance import BandPower, Covariance
from tensorreg.views.filters import RandomFilters
from tensorreg.views.radial import RadialFeatures

LINEAR = "linear"
STRONGEST = "strongest"
# For each view: how it is made from the time mode and the seed, and whether its ridge standardises.
VIEWS: dict[str, tuple[Callable[[Any, int], View], bool]] = {
    "covariance": (lambda mode, seed: Covariance(mode), False),
    "bands": (lambda mode, seed: Covariance(mode, bands=6), False),
    "power": (lambda mode, seed: BandPower(mode), False),
    "filters": (lambda mode, seed: RandomFilters(mode, random_state=seed), True),
    "radial": (lambda mode, seed: RadialFeatures(), False),
    "ranks": (lambda mode, seed: RadialFeatures(robust=True), False),
}
_OF_SERIES = ("bands", "power", "filters")
_CHANNELS_PER_STEP = 4


@dataclass
class Viewed:
    parts: dict[str, Part] = field(default_factory=dict)
    views: dict[str, View] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)


def fit_views(
    training: Training, names: list[str], time_mode: Any, asked: bool, shared: dict[str, Any]
) -> Viewed:
    """Those of `names` that apply and fit into memory. If they were `asked` for, each must apply."""
    found = Viewed()
    inputs = training.inputs
    for name in names:
        try:
            if name == STRONGEST:
                kind = ScreenedRidgeClassifier if training.working.kind == "classes" else ScreenedRidge
                with stage("Strongest entries"):
                    found.parts[name] = kind(**shared)._fit(training)
                continue
            make, standardize = VIEWS[name]
            if name in _OF_SERIES and not asked and time_mode == "auto" and training.design.symmetric_modes:
                raise NotApplicableError("symmetric samples are no series")
            with stage(f"View {name}"):
                unfitted = make(time_mode, shared["random_state"])
                fit = partial(unfitted._fit, inputs.samples, inputs.mode_names, inputs.mode_labels)
                view = reused(inputs.samples, ("view", repr(unfitted.get_params()), name), fit, _bytes_of)
                if isinstance(view, Covariance) and not asked:
                    _check_steps(view)
                if inputs.samples.n * prod(view.shape_) * inputs.samples.dtype.itemsize > spare_memory():
                    raise MemoryError(f"{prod(view.shape_):,} features of each sample")
                found.parts[name] = _fit_ridge(training, view, standardize, shared)
                found.views[name] = view
        except NotApplicableError as reason:
            if asked:
                raise ValueError(f"The view {name!r} does not apply: {reason}.") from None
            found.skipped[name] = str(reason)
        except MemoryError as size:
            found.skipped[name] = f"its {size} exceed the memory budget"
            warnings.warn(f"The view {name!r} is skipped: {found.skipped[name]}.", stacklevel=caller_level())
    return found


def _bytes_of(view: View) -> int:
    return sum(value.nbytes for value in vars(view).values() if isinstance(value, np.ndarray))


def _check_steps(view: Covariance) -> None:
    """The voxels of a small scan would pass for channels, at a cost that grows with their cube."""
    channels = view.shape_[-1]
    steps = view.input_shape_[view.time_mode_]
    if channels > _CHANNELS_PER_STEP * steps:
        raise NotApplicableError(f"{steps} steps are too few for a covariance of {channels} channels")


def _fit_ridge(training: Training, view: View, standardize: bool, shared: dict[str, Any]) -> Part:
    def features() -> Samples:
        return settled(view._of(training.inputs.samples), costly=True)

    # A view is reused only for the samples that it was fitted to, so it stands for them here.
    samples = reused(view, ("features",), features, bytes_held)
    space = training.inputs.space
    inputs = replace(
        training.inputs,
        samples=samples,
        mode_names=view.names_,
        mode_labels=view.labels_,
        space=space if space and space.get("sensors") else None,  # a view keeps channels, but not voxels
        gaps=Gaps(),
        ranges=None,
    )
    kind = TensorRidgeClassifier if training.working.kind == "classes" else TensorRidge
    priors = "auto" if isinstance(view, BandPower) else "independent"
    model = kind(priors, standardize=standardize, summary_rank=2).set_params(**shared | {"missing": "error"})
    with checkpoint.loop("view"):
        return model._fit(replace(training, inputs=inputs, design=Design.of(inputs, model.fit_intercept)))
