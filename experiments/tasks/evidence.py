"""The steps that say which parts of a supervised fit can be trusted."""

import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from math import prod
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import tensorreg
from experiments.data import Dataset
from experiments.tasks.session import Session
from tensorreg.estimator.supervised import SupervisedModel
from tensorreg.evaluation.result import Evaluation
from tensorreg.inference.entries import EntryTest, entries_of
from tensorreg.inference.outer.studies import metadata_of
from tensorreg.inference.stability import StabilityResult, can_select
from tensorreg.io.arrays.read import TABLE_FILES, open_contents, open_table
from tensorreg.io.arrays.scans import NIFTI
from tensorreg.io.files import existing_file, require, suffix_of
from tensorreg.io.tables.text import TextFormat
from tensorreg.report.reading import Reading, is_summarised

_AUTO_RESAMPLES, _AUTO_MOST_ENTRIES = 200, 10**7
_KEPT = ("weights", "factors", "lower", "upper", "frequency", "confidence")


def gather_evidence(session: Session, found: Evaluation, data: Dataset) -> tuple[Reading, np.ndarray | None]:
    """What the report shows beside the scores, and the activation pattern."""
    model, X, columns = found.last_step()
    underlay = read_underlay(session.cfg.task.underlay, data)
    shown = Reading(entries=_entries(session, found, data), underlay=underlay)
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


def _entries(session: Session, found: Evaluation, data: Dataset) -> EntryTest | None:
    task = session.cfg.task
    if not task.entry_test:
        return None

    def test() -> dict[str, Any]:
        result = entries_of(
            found.study, read_regions(task.regions, data), task.entry_test, task.exchange, session.seed
        )
        return vars(result) | {"regions": None if result.regions is None else result.regions.to_dict("list")}

    stored = session.step("entries", "test of the entries", test)
    return EntryTest(**stored | {"regions": stored["regions"] and pd.DataFrame(stored["regions"])})


def read_regions(path: str | None, data: Dataset) -> Any:
    """An atlas on the grid of the scans, or a label for each index of a mode."""
    if path is None:
        return None
    if suffix_of(path) in NIFTI:
        return read_underlay(path, data, "task.regions", order=0)
    if suffix_of(path) not in TABLE_FILES:
        return np.squeeze(open_contents(path, TextFormat()).choose(None, ["array", "text"]).read().values)
    table = open_table(path, TextFormat())
    last = table.columns[-1]
    lacks_header = len(table) + 1 in data.X.shape[1:] and len(table) not in data.X.shape[1:]
    first = table.columns[0].text() if len(table.columns) > 1 and not lacks_header else None
    return pd.Series([last.name] * lacks_header + last.text().tolist(), first)


def read_underlay(
    path: str | None, data: Dataset, key: str = "task.underlay", order: int = 1
) -> np.ndarray | None:
    """An anatomical image, on the grid of the scans."""
    if path is None:
        return None
    if data.space is None or data.space.affine is None:
        raise ValueError(f"{key} is for samples that are NIfTI scans.")
    image = require("nibabel", "images").load(existing_file(Path(str(path))))
    grid = data.space.shape[:3], data.space.affine
    return np.nan_to_num(
        require("nibabel.processing", "images").resample_from_to(image, grid, order).get_fdata()
    )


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
