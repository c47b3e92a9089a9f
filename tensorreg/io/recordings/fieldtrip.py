"""FieldTrip's trials, which are a struct in a MATLAB file."""

import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tensorreg.io.arrays.matlab import is_fieldtrip
from tensorreg.io.contents import Group, Item
from tensorreg.io.files import reading
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.recordings.read import samples_of
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.names import as_labels


def with_trials(node: Item | Group, path: Path, text: TextFormat) -> Item | Group:
    """In each such struct, `trial` becomes the samples with their labels, and `events` has a row for each."""
    if isinstance(node, Item):
        return node
    if not is_fieldtrip(node):
        return replace(node, parts={name: with_trials(part, path, text) for name, part in node.parts.items()})

    @cache
    def read() -> tuple[LabelledArray, pd.DataFrame]:
        return samples_of(as_epochs(node, path), path, text)

    trials = Item("array", "FieldTrip's trials", read=lambda: read()[0], is_main=True)
    events = Item("table", "table with a row for each trial", read=lambda: read()[1])
    return replace(node, parts=node.parts | {"trial": trials, "events": events})


def as_epochs(struct: Group, path: Path) -> mne.EpochsArray:
    """The first column of `trialinfo` is the event, and all are metadata."""
    with reading(path, "a file of FieldTrip's trials"):
        names = as_labels(np.concatenate([cell.ravel() for cell in _cells(struct.parts["label"])])).tolist()
        trials = _cells(struct.parts["trial"])
        trials = list(trials[0]) if trials[0].ndim == 3 else trials  # as ft_timelockanalysis keeps them
        times = [cell.ravel() for cell in _cells(struct.parts["time"])]
        times = times * len(trials) if len(times) == 1 else times
        if [trial.shape for trial in trials] != [(len(names), len(along)) for along in times]:
            raise ValueError("its trials do not have a row for each label and a column for each time")
        rate = (len(times[0]) - 1) / (times[0][-1] - times[0][0])
        start, values = _shared_times(trials, times, rate, path)
        table = None
        if "trialinfo" in struct.parts:
            known = _cells(struct.parts["trialinfo"])[0]
            known = np.zeros((len(trials), 0)) if known.size == 0 else known.reshape(len(trials), -1)
            table = pd.DataFrame(known, columns=[f"trialinfo_{at + 1}" for at in range(known.shape[1])])
            table = table.assign(event=as_labels(known[:, 0])) if known.size else None
        info = mne.create_info(names, float(np.round(rate, 6)), "eeg", verbose="error")
        return mne.EpochsArray(
            values, info, tmin=start, event_id={"trial": 1}, metadata=table, verbose="error"
        )


def _cells(node: Item | Group) -> list[np.ndarray]:
    """The arrays of a cell array, or the one array. What is neither numbers nor text counts as empty."""
    if isinstance(node, Group):
        return [cell for part in node.parts.values() for cell in _cells(part)]
    return [np.zeros(0) if node.kind == "other" else np.asarray(node.read().values)]


def _shared_times(
    trials: list[np.ndarray], times: list[np.ndarray], rate: float, path: Path
) -> tuple[float, np.ndarray]:
    """The first time that every trial has, and the trials from there to the last such time."""
    start = max(along[0] for along in times)
    firsts = [round((start - along[0]) * rate) for along in times]
    length = min(len(along) - first for along, first in zip(times, firsts))
    if length < 1:
        raise ValueError("its trials have no time in common; align them with ft_redefinetrial")
    if any(len(along) > length for along in times):
        warnings.warn(
            f"The trials of {path} cover different times, so they were cut to those that all of them have: "
            f"{start:g} to {start + (length - 1) / rate:g} s.",
            stacklevel=2,
        )
    return start, np.stack([trial[:, first : first + length] for trial, first in zip(trials, firsts)])
