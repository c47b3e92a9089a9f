"""One file of EEG or MEG. The epochs are under the key "data", and what is known of each under "events"."""

import warnings
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tensorreg.io.arrays.matlab import open_matlab
from tensorreg.io.contents import TOO_LARGE, Group, Item, held_array, held_table
from tensorreg.io.files import check_memory, reading, require, suffix_of
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.recordings.channels import Recording, channel_kinds, choose_channels
from tensorreg.io.recordings.epochs import as_array
from tensorreg.io.recordings.events import JOINT, USUAL_WINDOW, chosen_events, cut, find_events
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.names import as_text, listing

_KIND_OF_EDF = slice(192, 197)  # of the header's bytes


def open_recording(path: Path, text: TextFormat) -> Item | Group:
    try:
        recording = load(path)
    except ValueError as error:
        if suffix_of(path) != ".set":
            raise
        return _as_matlab(path, error)
    array, events = samples_of(recording, path, text)
    if isinstance(recording, mne.Evoked):
        return held_array(LabelledArray(array.values[0], array.names[1:], array.labels[1:]))
    return Group({"data": held_array(array), "events": held_table(events)})


def load(path: Path) -> Recording | mne.Evoked:
    """The file's values as they are stored: MNE would apply the projectors that are switched off."""
    check_memory(str(path), [4 * path.stat().st_size], np.uint8, TOO_LARGE)
    with reading(path, "an EEG or MEG file"):
        if suffix_of(path) == ".set":
            with suppress(ValueError):  # it is continuous
                return _with_locking_events(mne.read_epochs_eeglab(path, verbose="error"), path)
        kind = mne.what(path) if suffix_of(path) == ".fif" else "raw"
        if kind == "epochs":
            return mne.read_epochs(path, proj=False, verbose="error")
        if kind != "evoked":
            return mne.io.read_raw(path, preload=True, verbose="error")
        averages = mne.read_evokeds(path, proj=False, verbose="error")
        if len(averages) > 1:
            raise ValueError(f"it holds {len(averages)} averages, and a sample is one")
        return averages[0]


def samples_of(
    recording: Recording | mne.Evoked, path: Path, text: TextFormat, listed: pd.DataFrame | None = None
) -> tuple[LabelledArray, pd.DataFrame]:
    """The epochs of a recording, and a row for each. Events that are `listed` elsewhere replace its own."""
    source = str(path)
    if isinstance(recording, mne.Evoked):
        values = recording.data[None]
        recording = mne.EpochsArray(values, recording.info, tmin=recording.tmin, proj=False, verbose="error")
    if idle := [projector["desc"] for projector in recording.info["projs"] if not projector["active"]]:
        message = (
            f"{source} has projectors that are switched off, and they were not applied: {listing(idle)}."
        )
        warnings.warn(message, stacklevel=2)
    kinds = channel_kinds(recording)
    kept = choose_channels(recording.info, kinds, text.channels, source)
    if isinstance(recording, mne.io.BaseRaw):
        _note_pauses(path)
        if listed is None:
            events = find_events(recording, kinds, text.events, source)
        else:
            events = chosen_events(listed, text.events, source)
        if not text.window:
            message = f"{source} was cut from −0.2 to 0.5 s around each event; window changes that."
            warnings.warn(message, stacklevel=2)
        epochs = cut(recording, events, text.window or USUAL_WINDOW, source)
    else:
        epochs = _narrowed(recording, text, source)
    array = as_array(epochs.pick([epochs.ch_names.index(name) for name in kept], verbose="error"))
    if bad := [name for name in kept if name in epochs.info["bads"]]:
        warnings.warn(f"{source} marks the channel(s) {listing(bad)} as bad, so they are gaps.", stacklevel=2)
        array.values[:, np.isin(kept, bad)] = np.nan
    return array, _table(epochs)


def _table(epochs: mne.BaseEpochs) -> pd.DataFrame:
    table = pd.DataFrame() if epochs.metadata is None else epochs.metadata.reset_index(drop=True)
    if "event" not in table:
        names = {code: name for name, code in epochs.event_id.items()}
        table["event"] = [names[code] for code in epochs.events[:, 2]]
    return table


def _narrowed(epochs: mne.BaseEpochs, text: TextFormat, source: str) -> mne.BaseEpochs:
    """Stored epochs, with only the events and the times that are asked for."""
    if text.events:
        names = pd.DataFrame({"event": _table(epochs)["event"].map(as_text)})
        epochs = epochs[chosen_events(names, text.events, source).index.to_numpy()]
    if not text.window:
        return epochs
    start, end = text.window
    slack = 0.5 / epochs.info["sfreq"]
    if start < epochs.tmin - slack or end > epochs.tmax + slack:
        raise ValueError(
            f"{source} holds epochs from {epochs.tmin:g} to {epochs.tmax:g} s, so window must lie within "
            f"that; got {start:g} to {end:g}."
        )
    return epochs.crop(max(start, epochs.tmin), min(end, epochs.tmax), verbose="error")


def _note_pauses(path: Path) -> None:
    with path.open("rb") as file:
        kind = file.read(_KIND_OF_EDF.stop)[_KIND_OF_EDF]
    if kind in (b"EDF+D", b"BDF+D"):
        warnings.warn(
            f"{path} declares that the recording may have pauses ({kind.decode()}). It is read as if it had "
            "none, so the annotations after a pause would be misplaced.",
            stacklevel=2,
        )


def _with_locking_events(epochs: mne.BaseEpochs, path: Path) -> mne.BaseEpochs:
    """MNE names an epoch of EEGLAB after all the events in it, the response too. Its own is at time 0."""
    if not any("/" in name for name in epochs.event_id):
        return epochs
    stored = require("pymatreader", "eeg").read_mat(path, variable_names=["EEG", "epoch"])
    records = stored.get("EEG", stored)["epoch"]
    records = pd.DataFrame(records)
    inside = [[as_text(name) for name in np.ravel(np.array(names, object))] for names in records["eventtype"]]
    nearest = [np.abs(np.ravel(latencies)).argmin() for latencies in records["eventlatency"]]
    with mne.use_log_level("error"):
        epochs.metadata = pd.DataFrame({"event": [names[at] for names, at in zip(inside, nearest)]})
    broken = [any(map(JOINT.match, names)) for names in inside]
    if any(broken):
        message = f"{sum(broken)} epoch(s) of {path} pass a joint between two stretches; left out."
        warnings.warn(message, stacklevel=2)
    return epochs.drop(broken, verbose="error")


def _as_matlab(path: Path, refusal: ValueError) -> Group:
    """A .set file is a MATLAB file, and scripts write some that lack the fields which MNE needs."""
    parts = open_matlab(path).parts
    data = parts.get("data")
    if not isinstance(data, Item) or data.kind != "array":
        raise refusal
    warnings.warn(
        f"MNE cannot read {path}, so it was read as a MATLAB file: without labels, and with its axes as "
        "stored. EEGLAB has the epochs last, which is sample_axis=-1.",
        stacklevel=2,
    )
    return Group({"data": data})
