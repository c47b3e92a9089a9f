"""One file as a part of a study."""

import warnings
from dataclasses import replace
from pathlib import Path

import mne
import pandas as pd

from tensorreg.io.arrays.matlab import fieldtrip_structs, open_matlab
from tensorreg.io.files import suffix_of
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.recordings.events import AbsentEventError
from tensorreg.io.recordings.fieldtrip import as_epochs
from tensorreg.io.recordings.read import load, samples_of
from tensorreg.io.recordings.sidecars import describe_channels, listed_events
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.names import listing


def read_member(path: Path, text: TextFormat) -> tuple[LabelledArray, pd.DataFrame] | None:
    """Its epochs, as any tables beside it describe them. None if it has none of the wanted events."""
    recording = _trials(path) if suffix_of(path) == ".mat" else load(path)
    describe_channels(recording, path)
    listed = listed_events(recording, path) if isinstance(recording, mne.io.BaseRaw) else None
    try:
        return samples_of(recording, path, text, listed)
    except AbsentEventError as error:
        present = [name for name in text.events if name in error.present]
        if present:
            return samples_of(recording, path, replace(text, events=present), listed)
        message = (
            f"{path} has none of the events, and was left out. It has {listing(error.present, 20) or 'none'}."
        )
        warnings.warn(message, stacklevel=2)
        return None


def _trials(path: Path) -> mne.BaseEpochs:
    structs = list(fieldtrip_structs(open_matlab(path)))
    if len(structs) != 1:
        raise ValueError(
            f"{path} must hold one struct of FieldTrip's, with trial, label and time; it has {len(structs)}."
        )
    return as_epochs(structs[0], path)
