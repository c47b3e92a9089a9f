"""Fitting an ensemble: the views of each array are blended, and then the arrays."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from tensorreg import constants
from tensorreg.estimator.checks.ranges import without_wild_values
from tensorreg.estimator.inputs import Inputs
from tensorreg.estimator.learner import Learner
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.models.auto.estimators import AutoTensorClassifier, AutoTensorRegressor, BaseAuto
from tensorreg.models.blend.judge import Part
from tensorreg.models.blend.rule import Blend, Rule, blend
from tensorreg.models.ensemble.limits import clip_outliers
from tensorreg.models.ensemble.mixture import BASE, Fitted, Mixture, part_key
from tensorreg.models.ensemble.parts import LINEAR, TimeMode, Viewing
from tensorreg.models.ensemble.source import Source, check_varies_within, groups_to_centre, recentred
from tensorreg.models.ensemble.weighing import Contest
from tensorreg.models.glm.batched.ahead import Job
from tensorreg.models.ridge.base import DenseModel
from tensorreg.models.ridge.estimators import TensorRidge, TensorRidgeClassifier
from tensorreg.models.ridge.outcomes.training import Training
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.fitting.working import Working
from tensorreg.runtime import checkpoint
from tensorreg.runtime.progress import stage
from tensorreg.runtime.transfer import send, send_like
from tensorreg.samples import Samples
from tensorreg.study.arrays import Array, present_rows
from tensorreg.study.reuse import selected
from tensorreg.study.study import SINGLE, Study
from tensorreg.views.base import View

_EMPTY = 1e30  # a penalty that leaves only the intercept and the covariates


@dataclass
class Fitting:
    """An ensemble's fit under way. It collects the parts, by their keys."""

    ensemble: Learner
    view_names: list[str]
    asked: list[str]  # the views that the user named, each of which must apply
    shared: dict[str, Any]  # the arguments that every part gets
    classifies: bool  # whether the parts are classifiers; for grades they are not
    shares: dict[str, float] = field(default_factory=dict)
    estimators: dict[str, SupervisedModel] = field(default_factory=dict)
    views: dict[str, View] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    time_modes: dict[str, TimeMode] = field(default_factory=dict)
    limits: dict[str, np.ndarray] = field(default_factory=dict)
    readers: dict[str, SupervisedModel] = field(default_factory=dict)

    def fit(self, study: Study) -> tuple[Fitted, dict[str, Fitted]]:
        """The whole blend, and its reduced forms by name."""
        if study.is_dict:
            return self._fit_several(study.take(study.order))
        whole, linear = self._fit_array(SINGLE, study)
        if linear is None:
            return whole, {}
        alone = Mixture({LINEAR: 1.0}, 0 * whole.mixture.levels)
        return whole, {"linear model alone": replace(whole, mixture=alone, held_out=linear)}

    def _ridge(self, **options: object) -> DenseModel:
        kind = TensorRidgeClassifier if self.classifies else TensorRidge
        return kind("independent", **self.shared).set_params(**options)

    def _auto(self) -> BaseAuto:
        kind = AutoTensorClassifier if self.classifies else AutoTensorRegressor
        return kind(cv=self.ensemble.get_params(deep=False)["cv"], **self.shared)

    def search_jobs(self, study: Study) -> dict[Hashable, Job]:
        """Those of the linear part of one array, which is not recentred."""
        if LINEAR not in self.view_names:
            return {}
        auto = self._auto()
        inputs, outcome = auto._prepare(study)
        clipped = replace(inputs, samples=clip_outliers(inputs.samples)[1])
        return auto._jobs_of(auto._training(clipped, _tamed(outcome)))

    def _fit_array(
        self, array: str, study: Study, among: int = 1, working: Working | None = None
    ) -> tuple[Fitted, Part | None]:
        """The blend of one array's views, and its linear part. It fits `working` if one is given."""
        options = self.ensemble.get_params(deep=False)
        auto = self._auto()
        inputs, outcome = auto._prepare(study)
        checkpoint.identify(self.ensemble, X=inputs.samples, groups=inputs.groups, **outcome.identity())
        filled = inputs.samples
        self.limits[array], samples = clip_outliers(filled)
        entries = _recentred(study, inputs, samples) if options["recenter"] else samples
        inputs = replace(inputs, samples=entries)
        if working is None:
            training = auto._training(inputs, _tamed(outcome))
        else:
            training = Training.of(inputs, working, True, type(self.ensemble).__name__)
        parts = {}
        if LINEAR in self.view_names:
            with stage("Linear model"):
                parts[LINEAR] = auto._fit(training)
        else:
            # Some model must match new samples to the fit, and fill their gaps.
            self.readers[array] = self._ridge()._fit(training).model
        time_mode = options["time_mode"]
        time_mode = time_mode.get(array, "auto") if isinstance(time_mode, Mapping) else time_mode
        others = [name for name in self.view_names if name != LINEAR]
        source = _source(study, training, filled, samples, options["recenter"])
        viewed = Viewing(training, source, self.asked, self.shared)
        viewed.fit(others, time_mode)
        parts |= viewed.parts
        if not parts:
            raise ValueError(f"None of the views could be fitted: {'; '.join(viewed.skipped.values())}.")
        if viewed.time_mode:
            self.time_modes[array] = viewed.time_mode
        blended = Contest(training, parts).blend(_views_rule(among))
        self._collect(array, parts, blended, viewed.views)
        self.skipped |= {part_key(array, name): reason for name, reason in viewed.skipped.items()}
        multipliers = {part_key(array, name): factor for name, factor in blended.multipliers.items()}
        mixture = Mixture(multipliers, training.working.in_outputs(blended.levels))
        covariates = study.covariates.values[study.order]
        return Fitted(mixture, blended.held_out, training, outcome, covariates), parts.get(LINEAR)

    def _collect(self, array: str, parts: dict[str, Part], blended: Blend, views: dict[str, View]) -> None:
        for name, part in parts.items():
            key = part_key(array, name)
            self.shares[key] = blended.shares[name]
            # A view without a share is not kept, as some views hold training samples.
            if blended.shares[name] or name == LINEAR:
                self.estimators[key] = part.model
                if name in views:
                    self.views[key] = views[name]

    def _fit_without_x(self, study: Study) -> tuple[Training, Working, Part]:
        """The model of the covariates alone, calibrated as the arrays' models are.

        It is a ridge whose penalty removes X. Its X counts the subjects, so that none is a copy of another.
        """
        base = self._ridge(alpha=_EMPTY, standardize=False)
        device = next(iter(study.arrays.values())).on().device
        counter = study.with_array(Array(np.arange(study.n)[:, None] / study.n)).held(device)
        with warnings.catch_warnings(action="ignore"):  # the fit of each array says the same
            inputs, outcome = base._prepare(counter)
            outcome = outcome if outcome.is_its_own_scale else _tamed(outcome)
            working = outcome.working(study.covariates.values)
            training = Training.of(inputs, working, True, type(self.ensemble).__name__)
            null = base._fit(training).held_out
        base.ranges_ = None
        self.readers[BASE] = base
        return training, working, Part(None, null, torch.ones_like(null[0]))

    def _fit_several(self, study: Study) -> tuple[Fitted, dict[str, Fitted]]:
        study = study.with_outcome(study.outcome.for_training())
        training, working, null = self._fit_without_x(study)
        judge = training.judge([null])
        fits = {}
        parts = {}
        shifts = {}
        for name, array in study.arrays.items():
            rows = present_rows(array.on())
            _check_subjects(name, rows, study.outcome)
            present = study.with_array(array).take(rows)
            # A working response on a scale of its own must be the same for all the arrays.
            common = None if study.outcome.is_its_own_scale else working.take(rows)
            with stage(name):
                fits[name] = self._fit_array(name, present, len(study.arrays), common)[0]
            # The array's model has learnt how its subjects differ from the rest. That is taken off, so that
            # merely having the array predicts nothing.
            members = send(np.isin(training.rows, rows), null.held_out.device)
            shifts[name] = judge.level_among(null.held_out, members)
            parts[name] = _among_all(fits[name], rows, shifts[name], training, null)

        def combined(names: list[str]) -> tuple[Fitted, dict[str, float]]:
            chosen = {name: parts[name] for name in names} | {BASE: null}
            outer = blend(judge, chosen, Rule(base=BASE))
            multipliers = {BASE: sum(outer.multipliers.values())}
            terms = {}
            for name in names:
                inner = fits[name].mixture
                weight = outer.multipliers[name]
                multipliers |= {key: weight * factor for key, factor in inner.multipliers.items()}
                terms[name] = weight, weight * (inner.levels - working.in_outputs(shifts[name]))
            mixture = Mixture(multipliers, working.in_outputs(outer.levels), terms)
            return Fitted(
                mixture, outer.held_out, training, study.outcome, study.covariates.values
            ), outer.shares

        names = list(study.arrays)
        whole, weights = combined(names)
        total = sum(weights[name] for name in names)
        self.shares = {key: share * weights[key.split("/")[0]] / total for key, share in self.shares.items()}
        others = {name: [other for other in names if other != name] for name in names}
        return whole, {f"without {name}": combined(kept)[0] for name, kept in others.items() if kept}


def _recentred(study: Study, inputs: Inputs, samples: Samples) -> Samples:
    groups = groups_to_centre(study)[study.order]
    check_varies_within(inputs.y, groups)
    return recentred(samples, groups, study.weights[study.order] > 0)


def _source(study: Study, training: Training, filled: Samples, clipped: Samples, recenter: bool) -> Source:
    """For the distinct samples of `training`. The others hold all the samples, before any centring."""

    def given() -> Samples:
        return study.arrays[SINGLE].on().select(study.order[training.rows])

    def distinct(samples: Samples) -> Samples:
        return samples if len(training.rows) == samples.n else selected(samples, training.rows)

    unclipped = partial(distinct, filled)
    if not recenter:
        return Source(training.inputs.samples, unclipped, given, None)
    return Source(distinct(clipped), unclipped, given, training.inputs.groups)


def _views_rule(arrays: int) -> Rule:
    """The linear model stands alone unless the blend is clearly better.

    Among several arrays that takes more, since an array whose views are lucky would outweigh the others.
    """
    return Rule(
        preferred=LINEAR,
        overruling_lead=constants.VIEWS_LEAD,
        overruling_gain=constants.VIEWS_GAIN + constants.ARRAYS_LUCK * np.log(arrays),
    )


def _tamed(outcome: Outcome) -> Outcome:
    """With wild values clipped to the range of the others."""
    quantities = outcome.quantities
    return outcome if quantities is None else outcome.with_quantities(without_wild_values(quantities))


def _check_subjects(name: str, rows: np.ndarray, outcome: Outcome) -> None:
    lacks_class = outcome.kind == "classes" and len(set(outcome.values[rows])) < len(set(outcome.values))
    if len(rows) < 2 or lacks_class:
        raise ValueError(f"The array {name!r} has {len(rows)} subject(s), too few or not of every class.")


def _among_all(fit: Fitted, rows: np.ndarray, shift: np.ndarray, whole: Training, null: Part) -> Part:
    """An array's held-out η less `shift`, for each sample of `whole`. One without it gets that of `null`."""
    eta, known = fit.training.by_given(fit.held_out.held_out, fit.held_out.counts)
    spread = np.full((len(eta), whole.given.samples.n), np.nan)
    spread[:, rows[known]] = eta[:, known] - shift[:, None]
    values = send_like(spread[:, whole.rows], null.held_out)
    return replace(null, held_out=torch.where(values.isnan(), null.held_out, values))
