"""EEG and MEG, by MNE. The epochs are under the key "data", and what is known of each under "events"."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tensorreg.io.arrays.matlab import open_matlab
from tensorreg.io.contents import TOO_LARGE, Group, Item, held_array, held_table
from tensorreg.io.files import check_memory, reading, require, suffix_of
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.space import ImageSpace
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.names import as_labels, listing

_USUAL_WINDOW = [-0.2, 0.5]  # MNE's own
_QUIET = {"verbose": "error"}


def open_recording(path: Path, text: TextFormat) -> Item | Group:
    mne = require("mne", "eeg")
    check_memory(str(path), [4 * path.stat().st_size], np.uint8, TOO_LARGE)
    try:
        with reading(path, "an EEG or MEG file"):
            recording = _open(mne, path)
    except ValueError as error:
        if suffix_of(path) != ".set":
            raise
        return _as_matlab(path, error)
    if isinstance(recording, mne.Evoked):
        array = from_epochs(
            _measured(
                mne.EpochsArray(recording.data[None], recording.info, tmin=recording.tmin, **_QUIET), path
            )
        )
        return held_array(LabelledArray(array.values[0], array.names[1:], array.labels[1:]))
    if isinstance(recording, mne.io.BaseRaw):
        recording = _cut(mne, recording, text, path)
    elif text.window or text.events:
        raise ValueError(f"{path} holds epochs already; window and events are for continuous recordings.")
    array = from_epochs(_measured(recording, path))
    names = {code: name for name, code in recording.event_id.items()}
    table = pd.DataFrame() if recording.metadata is None else recording.metadata.reset_index(drop=True)
    if "event" not in table:
        table["event"] = [names[code] for code in recording.events[:, 2]]
    return Group({"data": held_array(array), "events": held_table(table)})


def _open(mne: Any, path: Path) -> Any:
    if suffix_of(path) == ".set":
        with suppress(ValueError):  # it is continuous
            return mne.read_epochs_eeglab(path, **_QUIET)
    kind = mne.what(path) if suffix_of(path) == ".fif" else "raw"
    if kind == "evoked":
        averages = mne.read_evokeds(path, **_QUIET)
        if len(averages) > 1:
            raise ValueError(f"it holds {len(averages)} averages, and a sample is one")
        return averages[0]
    return (
        mne.read_epochs(path, **_QUIET) if kind == "epochs" else mne.io.read_raw(path, preload=True, **_QUIET)
    )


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


def _cut(mne: Any, raw: Any, text: TextFormat, path: Path) -> Any:
    """An epoch around each annotation, or else each trigger. Nothing is filtered, and no baseline removed."""
    events, codes = (
        mne.events_from_annotations(raw, regexp=r"^(?!(?i:bad|edge|boundary|new segment))", **_QUIET)
        if len(raw.annotations)
        else (np.empty((0, 3), int), {})
    )
    if not len(events) and "stim" in raw:
        events = mne.find_events(raw, shortest_event=1, **_QUIET)
        codes = {str(code): code for code in np.unique(events[:, 2])}
    if not len(events):
        raise ValueError(f"{path} is a continuous recording without events, so it has no samples.")
    if absent := [name for name in text.events if name not in codes]:
        raise ValueError(f"{path} has no event {listing(absent)}; it has {listing(codes, 20)}.")
    if not text.window:
        warnings.warn(
            f"{path} was cut from −0.2 to 0.5 s around each event; window changes that.", stacklevel=2
        )
    chosen = {str(name): codes[name] for name in text.events or codes}
    with reading(path, "a recording that can be cut at these events"):
        epochs = mne.Epochs(
            raw, events, chosen, *text.window or _USUAL_WINDOW, baseline=None, preload=True, **_QUIET
        )
    if lost := np.isin(events[:, 2], list(chosen.values())).sum() - len(epochs):
        message = f"{lost} epoch(s) of {path} pass its ends or a stretch that is marked bad"
        if not len(epochs):
            raise ValueError(f"{message}, and none is left.")
        warnings.warn(f"{message}; left out.", stacklevel=2)
    return epochs


def _measured(epochs: Any, path: Path) -> Any:
    """Without triggers, which would give the target away, and with gaps for channels that are marked bad."""
    kept = [name for name, kind in zip(epochs.ch_names, epochs.get_channel_types()) if kind != "stim"]
    if bad := [name for name in kept if name in epochs.info["bads"]]:
        warnings.warn(f"{path} marks the channel(s) {listing(bad)} as bad, so they are gaps.", stacklevel=2)
        epochs.apply_function(lambda values: values * np.nan, bad, **_QUIET)
    return epochs.pick(kept, **_QUIET)


def from_epochs(epochs: Any) -> LabelledArray:
    """`mne.Epochs` with the names, times and places of their channels."""
    if "stim" in epochs:
        message = (
            "The epochs have a trigger channel, which may give the target away; drop it with "
            "epochs.pick('data')."
        )
        warnings.warn(message, stacklevel=2)
    values = epochs.get_data(copy=False, **_QUIET)
    array = LabelledArray(
        values,
        [None, "channel", "time"],
        [None, as_labels(epochs.ch_names), as_labels(epochs.times.round(9))],
    )
    sensors = _sensors(epochs.info)
    return replace(array, space=ImageSpace(values.shape[1:], (1, 1), sensors=sensors)) if sensors else array


def _sensors(info: Any) -> dict[str, list[float]]:
    """Each channel's place on a map of the head, whose equator is the unit circle and whose nose is up."""
    places = {own["ch_name"]: own["loc"][:3] for own in info["chs"] if np.nan_to_num(own["loc"][:3]).any()}
    if len(places) < 4:
        return {}
    points = np.array(list(places.values()))
    fitted = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], np.square(points).sum(1), rcond=None)[0]
    # A few sensors in one region do not show the centre of the head.
    x, y, z = (points - (fitted[:3] if np.linalg.norm(fitted[:3]) < 0.07 else 0)).T
    flat = np.arctan2(np.hypot(x, y), z) / (np.pi / 2) * np.exp(1j * np.arctan2(y, x))
    return {name: [round(at.real, 4), round(at.imag, 4)] for name, at in zip(places, flat.tolist())}
