"""The steps that say which parts of a supervised fit can be trusted."""

import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from math import prod
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

import tensorreg
from experiments.data import Dataset
from experiments.tasks.entries import networks_of, open_image, read_question, run_entry_test
from experiments.tasks.session import Session
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.evaluation.result import Evaluation
from tensorreg.inference.outer.studies import metadata_of
from tensorreg.inference.stability import StabilityResult, can_select
from tensorreg.io.arrays.scans import open_nifti
from tensorreg.io.files import existing_file
from tensorreg.report.reading import Reading, is_summarised

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage

_AUTO_RESAMPLES, _AUTO_MOST_ENTRIES = 200, 10**7
_KEPT = ("weights", "factors", "lower", "upper", "frequency", "confidence")


def gather_evidence(session: Session, found: Evaluation, data: Dataset) -> tuple[Reading, np.ndarray | None]:
    """What the report shows beside the scores, and the activation pattern."""
    model, X, columns = found.last_step()
    underlay = read_underlay(session.cfg.task.underlay, data)
    question = read_question(session.cfg.task, data)
    entries = run_entry_test(session, found.study, question) if session.cfg.task.entry_test else None
    shown = Reading(entries=entries, underlay=underlay, networks=networks_of(question, found.study))
    if not isinstance(model, SupervisedModel):
        return replace(shown, unstable_because="an ensemble selects none; model=auto does"), None
    study = found.study
    given = {"X": X, "y": study.outcome.as_y(study.index), **metadata_of(study).for_model}
    small = prod(data.X.shape) <= _AUTO_MOST_ENTRIES
    intervals, resamples = _bootstrap(session, model, given, small)
    stable = _stability(session, model, given, small)
    with session.noting_warnings():
        pattern = tensorreg.activation_pattern(model, X, **columns)
    shown = replace(shown, intervals=intervals, resamples=resamples)
    if isinstance(stable, str):
        return replace(shown, unstable_because=stable), pattern
    return replace(shown, stability=stable), pattern


def read_underlay(path: str | None, data: Dataset) -> "SpatialImage | None":
    """An anatomical image, which is drawn at its own resolution."""
    if path is None:
        return None
    if data.space is None or data.space.affine is None:
        raise ValueError("task.underlay is for samples that are NIfTI scans.")
    if len(open_nifti(existing_file(str(path))).shape) != 3:
        raise ValueError(f"task.underlay must be one volume, and {path} is not.")
    return open_image(path)


def _bootstrap(session: Session, model: Any, given: dict[str, Any], small: bool) -> tuple[Any, int]:
    """The summaries of a `BootstrapResult` and the number of resamples; None and 0 if none were drawn."""
    count = session.cfg.task.bootstrap
    if count == "auto":  # each resample of a ridge or a blend is a whole tuned fit
        count = _AUTO_RESAMPLES if small and not is_summarised(model) else 0
    if count == 0 or model.rank_ == 0:
        return None, 0

    def resample() -> dict[str, Any]:
        result = tensorreg.bootstrap(model, n_resamples=count, random_state=session.seed, **given)
        return {name: getattr(result, name) for name in _KEPT}

    title = f"bootstrap, {count} resamples"
    summaries = _optional_step(session, "bootstrap", title, resample, "There are no intervals")
    return (SimpleNamespace(**summaries), count) if summaries else (None, 0)


def _stability(session: Session, model: Any, given: dict[str, Any], small: bool) -> StabilityResult | str:
    """The result of stability selection, or why there is none."""
    task = session.cfg.task
    if not can_select(model):
        return "this model keeps every entry, so it selects none"
    if task.stability is False:
        return "task.stability=false"
    if task.stability == "auto" and not (task.report and small):
        return "at this size it is run only with task.stability=true" if task.report else "task.report=false"

    def select() -> dict[str, Any]:
        options = {"max_false": task.max_false, "random_state": session.seed}
        result = tensorreg.stability_selection(model, **given, **options)
        return {field.name: getattr(result, field.name) for field in fields(result)}

    # Earlier releases selected in the units of X, under the key "stability".
    found = _optional_step(
        session, "stability-v3", "stability selection", select, "No entry is marked stable"
    )
    return StabilityResult(**found) if found else "it failed, as the warnings say"


def stable_facts(reading: Reading, data: Dataset) -> dict[str, Any]:
    if (stable := reading.stability) is None:
        return {"skipped": reading.unstable_because}
    selected = [
        {"mode": name, "labels": (np.flatnonzero(chosen) if labels is None else labels[chosen]).tolist()}
        for name, labels, chosen in zip(data.mode_names, data.mode_labels, stable.selected)
    ]
    return {"skipped": None, "selected": selected, "threshold": stable.threshold, "bound": stable.bound}


def _optional_step(
    session: Session, key: str, title: str, compute: Callable[[], dict[str, Any]], loss: str
) -> dict[str, Any]:
    """A step whose failure, on a degenerate resample say, must not cost the scores and the report."""

    def attempt() -> dict[str, Any]:
        try:
            return compute()
        except ValueError as error:
            warnings.warn(f"{loss}, as the {title.partition(',')[0]} failed: {error}", stacklevel=1)
            return {}

    return session.step(key, title, attempt)
