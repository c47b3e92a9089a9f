"""A whole EEG or MEG study: the epochs of many files as one array, with a row for each."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd

from tensorreg.io.files import FilePath, check_memory, require
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.recordings.folders import describe_files, find_recordings
from tensorreg.io.space import ImageSpace
from tensorreg.io.tables.text import TextFormat
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import channel_key, listing, repeated

_FILE = "\0"  # stands for the file in a warning that several files give


def read_recordings(
    files: FilePath | Sequence[FilePath],
    *,
    window: Sequence[float] = (),
    events: Sequence[str] = (),
    channels: Sequence[str] = (),
    id_pattern: str | None = None,
) -> tuple[LabelledArray, pd.DataFrame]:
    """The epochs of a study that has a file of EEG or MEG for each subject or run.

    Channels are matched by name. Of a BIDS data set, events.tsv, channels.tsv and participants.tsv are read
    too, and `derivatives` is not. Nothing is filtered or resampled, and no baseline is removed.

    Parameters
    ----------
    files : folder, pattern or list
        Continuous recordings, epochs, or FieldTrip's trials. A folder is searched to any depth.
    window : pair of seconds
        The stretch around each event. By default -0.2 to 0.5 s, or all of an epoch that is stored.
    events : list of str
        The events to take; by default all. A file need not have each of them.
    channels : list of str
        Names or types, such as "eeg". A name that some files lack is a gap there. By default the channels
        that measure the brain and that every file has.
    id_pattern : str, optional
        A regular expression whose first group is the subject in a path, for files that BIDS has not named.

    Returns
    -------
    LabelledArray of shape (n_epochs, n_channels, n_times)
        With the epochs' ids, and the channels' names and places.
    DataFrame
        A row for each epoch, by its id: `subject`, `recording`, `event`, and all that the files say of it.

    Examples
    --------
    >>> import mne
    >>> info = mne.create_info(["Cz", "Pz"], 100, "eeg")
    >>> for name in ("sub-01", "sub-02"):
    ...     epochs = mne.EpochsArray(np.ones((3, 2, 5)), info, verbose="error")
    ...     _ = epochs.save(f"{name}_epo.fif", verbose="error")
    >>> X, trials = read_recordings(".")
    >>> X.values.shape, trials["subject"].nunique()
    ((6, 2, 5), 2)
    """
    require("mne", "eeg")
    text = TextFormat(window=window, events=events, channels=channels)
    paths = find_recordings(files)
    described = describe_files(paths, id_pattern)
    parts = _read_each(paths, text)
    found = {str(name) for _, table in parts.values() for name in table["event"]}
    if absent := [name for name in text.events if name not in found]:
        raise ValueError(f"No recording has the event(s) {listing(absent)}.")
    tables = []
    for path, known in zip(paths, described.to_dict("records")):
        if path in parts:
            table = parts[path][1].assign(**known)
            tables.append(
                table.set_axis([f"{known['recording']}_epoch-{at + 1}" for at in range(len(table))])
            )
    trials = pd.concat(tables).rename_axis("epoch")
    people = resolve_name("tensorreg.io.recordings.sidecars:participants")(
        paths, trials["subject"].to_numpy()
    )
    people = people.rename(columns=lambda name: f"{name}_participant" if name in trials else name)
    trials = trials.join(people.set_axis(trials.index))
    first = [*described.columns, "event"]
    trials = trials[first + [name for name in trials.columns if name not in first]]
    X = _joined({path: array for path, (array, _) in parts.items()}, text.channels)
    return replace(
        X, names=["epoch", *X.names[1:]], labels=[trials.index.to_numpy(str), *X.labels[1:]]
    ), trials


def _read_each(paths: list[Path], text: TextFormat) -> dict[Path, tuple[LabelledArray, pd.DataFrame]]:
    """Without the files that have none of the events. A warning that several files give is given once."""
    read = resolve_name("tensorreg.io.recordings.member:read_member")  # It imports MNE.
    parts = {}
    said: dict[tuple[str, type[Warning]], list[Path]] = {}
    for path in paths:
        with warnings.catch_warnings(record=True, action="always") as caught:
            if (part := read(path, text)) is not None:
                parts[path] = part
        for each in caught or ():
            said.setdefault((str(each.message).replace(str(path), _FILE), each.category), []).append(path)
    for (message, category), sources in said.items():
        others = f" (like {len(set(sources)) - 1} more file(s))" if len(set(sources)) > 1 else ""
        warnings.warn(message.replace(_FILE, f"{sources[0]}{others}"), category, stacklevel=caller_level())
    return parts


def _joined(arrays: dict[Path, LabelledArray], wanted: Sequence[str]) -> LabelledArray:
    """With the channels in the order and the spelling of the first file that has them."""
    first_path, first = next(iter(arrays.items()))
    times = np.asarray(first.labels[2])
    names: dict[str, str] = {}
    places: dict[str, Sequence[float]] = {}
    rows = {}
    for path, array in arrays.items():
        _check_times(np.asarray(array.labels[2], float), path, times.astype(float), first_path)
        listed = np.asarray(array.labels[1]).tolist()
        if twice := repeated(map(channel_key, listed)):
            raise ValueError(f"{path} has several channels that are named like {listing(twice)}.")
        rows[path] = {channel_key(name): row for row, name in enumerate(listed)}
        for name in listed:
            names.setdefault(channel_key(name), name)
            if array.space is not None and name in (sensors := array.space.sensors or {}):
                places.setdefault(names[channel_key(name)], sensors[name])
    kept = _shared_channels(rows, names, wanted)
    shape = (sum(len(array.values) for array in arrays.values()), len(kept), len(times))
    check_memory("The epochs of the study", shape, np.float64, "Take fewer channels, or a shorter window.")
    values = np.full(shape, np.nan)
    start = 0
    for path, array in arrays.items():
        for column, key in enumerate(kept):
            if key in rows[path]:
                values[start : start + len(array.values), column] = array.values[:, rows[path][key]]
        start += len(array.values)
    space = ImageSpace(shape[1:], (1, 1), sensors=places) if places else None
    return LabelledArray(values, first.names, [None, np.array([names[key] for key in kept]), times], space)


def _shared_channels(
    rows: dict[Path, dict[str, int]], names: dict[str, str], wanted: Sequence[str]
) -> list[str]:
    named = set(map(channel_key, wanted))
    kept = [key for key in names if key in named or all(key in held for held in rows.values())]
    if dropped := [key for key in names if key not in kept]:
        lacking = next(path for path, held in rows.items() if dropped[0] not in held)
        problem = (
            f"Not every file has the channel(s) {listing(names[key] for key in dropped)}: {lacking} has not"
        )
        if not kept:
            raise ValueError(f"{problem}. The files share no channel.")
        message = f"{problem}. They were left out; those that channels names are kept, with gaps."
        warnings.warn(message, stacklevel=caller_level())
    return kept


def _check_times(times: np.ndarray, path: Path, usual: np.ndarray, usual_path: Path) -> None:
    step = np.ptp(usual) / max(1, len(usual) - 1)
    if len(times) != len(usual) or np.abs(times - usual).max() > step / 10:
        raise ValueError(
            f"The epochs of {path} have {len(times)} samples from {times[0]:g} to {times[-1]:g} s, but those "
            f"of {usual_path} have {len(usual)} from {usual[0]:g} to {usual[-1]:g} s. Give a window that all "
            "of them cover, and resample the files if their rates differ."
        )
