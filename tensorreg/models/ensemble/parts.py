"""The models of one array: auto, and a ridge on each view."""

import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from tensorreg import constants
from tensorreg.estimator.gaps import Gaps
from tensorreg.labels.messages import caller_level
from tensorreg.models.blend.judge import Part
from tensorreg.models.ensemble.screened import ScreenedRidge, ScreenedRidgeClassifier
from tensorreg.models.ensemble.source import Source
from tensorreg.models.ensemble.weighing import Contest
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
from tensorreg.views.gaps import MissingEntries
from tensorreg.views.pooled import PooledFeatures
from tensorreg.views.radial import RadialFeatures
from tensorreg.views.series import is_called_time, time_modes
from tensorreg.views.tangent import TangentSpace

LINEAR = "linear"
STRONGEST = "strongest"
GAPS = "gaps"
TimeMode = tuple[int, str]  # the place of the mode that is taken for time, and what decided that
# For each view: how it is made from the time mode and the seed, and whether its ridge standardises.
VIEWS: dict[str, tuple[Callable[[Any, int], View], bool]] = {
    "covariance": (lambda mode, seed: Covariance(mode), False),
    "bands": (lambda mode, seed: Covariance(mode, bands=6), False),
    "power": (lambda mode, seed: BandPower(mode), False),
    "filters": (lambda mode, seed: RandomFilters(mode, random_state=seed), True),
    "radial": (lambda mode, seed: RadialFeatures(), False),
    "ranks": (lambda mode, seed: RadialFeatures(robust=True), False),
    "tangent": (lambda mode, seed: TangentSpace(), False),
    "pooled": (lambda mode, seed: PooledFeatures(), False),
    GAPS: (lambda mode, seed: MissingEntries(), False),
}
_ALONG_TIME = ("covariance", "power", "bands", "filters")  # the quickest first
# Checkpoints find their loops by position, and those of earlier releases have none for these views.
_UNCHECKPOINTED = ("tangent", "pooled", GAPS)
_CHANNELS_PER_STEP = 4


@dataclass
class Viewing:
    """The fit of one array's views, under way."""

    training: Training
    source: Source  # of the samples of `training`
    asked: Collection[str]  # the views that the user named, each of which must apply
    shared: dict[str, Any]  # the arguments that every part gets
    parts: dict[str, Part] = field(default_factory=dict)
    views: dict[str, View] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    time_mode: TimeMode | None = None
    _probed: dict[str, tuple[View, Part]] = field(default_factory=dict)

    def fit(self, names: list[str], time_mode: int | str) -> None:
        """Those of `names` that apply and fit into memory."""
        for name in names:
            try:
                if name == STRONGEST:
                    self.parts[name] = self._fit_strongest()
                    continue
                if name in _ALONG_TIME:
                    self._check_series(name, time_mode)
                    self.time_mode = self.time_mode or self._find_time_mode(names, time_mode)
                self.views[name], self.parts[name] = self._fit_checkpointed(name)
            except NotApplicableError as reason:
                # One fold of a study may have no gap, which is no mistake of the user's.
                if name in self.asked and name != GAPS:
                    raise ValueError(f"The view {name!r} does not apply: {reason}.") from None
                self.skipped[name] = str(reason)
            except MemoryError as size:
                self.skipped[name] = f"its {size} exceed the memory budget"
                message = f"The view {name!r} is skipped: {self.skipped[name]}."
                warnings.warn(message, stacklevel=caller_level())

    def _check_series(self, name: str, time_mode: int | str) -> None:
        is_guessed = name not in self.asked and time_mode == "auto"
        if is_guessed and name != "covariance" and self.training.design.symmetric_modes:
            raise NotApplicableError("symmetric samples are no series")

    def _find_time_mode(self, names: list[str], given: int | str) -> TimeMode:
        """If the spectra leave a doubt, the quickest view that suits both modes is fitted along each."""
        samples = self.source.samples
        known = self.training.inputs.mode_names
        mode_names = known or [f"mode {place + 1}" for place in range(len(samples.sample_shape))]
        modes = time_modes(given, samples, mode_names)
        if given != "auto" or is_called_time(mode_names[modes[0]]):
            return modes[0], "time_mode" if given != "auto" else "its name"
        if len(modes) == 1 or tuple(sorted(modes)) == self.training.design.symmetric_modes:
            return modes[0], "its length and spectrum"
        for name in (name for name in _ALONG_TIME if name in names):
            with suppress(NotApplicableError, MemoryError), checkpoint.paused():
                views = [self._learn_view(name, mode) for mode in modes]
                parts = [self._fit_ridge(name, view) for view in views]
                gains = Contest(self.training, {"first": parts[0], "second": parts[1]}).gains
                place = int(gains["second"] > max(gains["first"], 0) + constants.LUCK)
                self._probed[name] = views[place], parts[place]
                return modes[place], "held-out samples, as its spectrum left a doubt"
        return modes[0], "its length and spectrum, which left a doubt"

    def _fit_strongest(self) -> Part:
        kind = ScreenedRidgeClassifier if self.training.working.kind == "classes" else ScreenedRidge
        with stage("Strongest entries"):
            return kind(**self.shared)._fit(self.training)

    def _fit_checkpointed(self, name: str) -> tuple[View, Part]:
        mode = self.time_mode[0] if self.time_mode and name in _ALONG_TIME else None
        with stage(f"View {name}"):
            view, part = self._probed.get(name) or (self._learn_view(name, mode), None)
            # An earlier release may have taken another mode for time, so its state must not be resumed.
            title = "view" if mode is None else f"view along mode {mode}"
            with checkpoint.paused() if name in _UNCHECKPOINTED else checkpoint.loop(title):
                return view, part or self._fit_ridge(name, view)

    def _learn_view(self, name: str, mode: int | None) -> View:
        inputs = self.training.inputs
        unfitted = VIEWS[name][0](mode, self.shared["random_state"])
        samples = self.source.input_of(unfitted)
        fit = partial(unfitted._fit, samples, inputs.mode_names, inputs.mode_labels)
        view = reused(samples, ("view", repr(unfitted.get_params()), name), fit, _bytes_of)
        if isinstance(view, Covariance) and name not in self.asked:
            _check_steps(view)
        if samples.n * prod(view.shape_) * samples.dtype.itemsize > spare_memory():
            raise MemoryError(f"{prod(view.shape_):,} features of each sample")
        return view

    def _fit_ridge(self, name: str, view: View) -> Part:
        def features() -> Samples:
            return settled(self.source.features(view), costly=True)

        training = self.training
        space = training.inputs.space
        inputs = replace(
            training.inputs,
            # A view is reused only for the samples that it was fitted to, so it stands for them here.
            samples=reused(view, ("features", self.source.groups), features, bytes_held),
            mode_names=view.names_,
            mode_labels=view.labels_,
            space=space if space and space.get("sensors") else None,  # a view keeps channels, but not voxels
            gaps=Gaps(),
            ranges=None,
        )
        kind = TensorRidgeClassifier if training.working.kind == "classes" else TensorRidge
        priors = "auto" if isinstance(view, BandPower) else "independent"
        model = kind(priors, standardize=VIEWS[name][1], summary_rank=2)
        model.set_params(**self.shared | {"missing": "error"})
        return model._fit(replace(training, inputs=inputs, design=Design.of(inputs, model.fit_intercept)))


def _bytes_of(view: View) -> int:
    held = vars(view).values()
    inner = sum(_bytes_of(value) for value in held if isinstance(value, View))
    return inner + sum(value.nbytes for value in held if isinstance(value, np.ndarray))


def _check_steps(view: Covariance) -> None:
    """The voxels of a small scan would pass for channels, at a cost that grows with their cube."""
    channels = view.shape_[-1]
    steps = view.input_shape_[view.time_mode_]
    if channels > _CHANNELS_PER_STEP * steps:
        raise NotApplicableError(f"{steps} steps are too few for a covariance of {channels} channels")
