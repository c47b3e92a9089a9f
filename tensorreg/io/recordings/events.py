"""The events of a continuous recording, and the epochs around them."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tensorreg.io.files import reading
from tensorreg.io.recordings.channels import TRIGGER, named_kinds
from tensorreg.labels.names import listing

USUAL_WINDOW = [-0.2, 0.5]  # MNE's own
# These mark where two stretches were joined: by EEGLAB, as text or as a number, by MNE, and by BrainVision.
JOINT = re.compile(r"boundary$|-99(\.0)?$|edge\b|new segment", re.I)
BAD = re.compile("bad", re.I)
_REMARK = re.compile(r"(comment|syncstatus)/", re.I)
_SUMMED_LINES = ("STI101", "STI 014")  # Neuromag has the sum of its single lines in these.
_SAME_EVENT = 2  # samples within which a trigger and an annotation are one event


class AbsentEventError(ValueError):
    """A file lacks an event that is wanted. It has those that are `present`."""

    present: Sequence[str] = ()


def find_events(
    raw: mne.io.BaseRaw, kinds: dict[str, str], wanted: Sequence[str], source: str
) -> pd.DataFrame:
    """The `sample` and the name of each `event`: those that are wanted, or else all of the fuller source."""
    annotated = _annotations(raw)
    annotated = annotated[~(_matches(annotated, JOINT) | _matches(annotated, BAD))]
    triggered = _triggers(raw, kinds)
    if wanted:
        both = pd.concat([annotated, triggered[~triggered["event"].isin(annotated["event"])]])
        return chosen_events(both, wanted, source)
    is_remark = _matches(annotated, _REMARK)
    if len(triggered) or not is_remark.all():  # MNE exports every annotation to BrainVision as a comment
        annotated = annotated[~is_remark]
    if not len(annotated) + len(triggered):
        raise ValueError(f"{source} is a continuous recording without events, so it has no samples.")
    # Annotations have the better names, but a few remarks must not hide the triggers.
    by_annotation = 2 * len(annotated) > len(triggered)
    taken, others = (annotated, triggered) if by_annotation else (triggered, annotated)
    reach = np.arange(-_SAME_EVENT, _SAME_EVENT + 1)
    others = others[~others["sample"].isin(np.add.outer(taken["sample"].to_numpy(), reach).ravel())]
    if len(others):
        words = ("annotations", "triggers") if by_annotation else ("triggers", "annotations")
        warnings.warn(
            f"{source} was cut at its {words[0]}, and not at its {words[1]} "
            f"{listing(others['event'].unique())}. events chooses among both.",
            stacklevel=2,
        )
    return taken


def chosen_events(events: pd.DataFrame, wanted: Sequence[str], source: str) -> pd.DataFrame:
    names = events["event"].unique().tolist()
    if absent := [name for name in wanted if name not in names]:
        error = AbsentEventError(
            f"{source} has no event {listing(absent)}; it has {listing(names, 20) or 'none'}."
        )
        error.present = names
        raise error
    return events[events["event"].isin(wanted)] if wanted else events


def _annotations(raw: mne.io.BaseRaw) -> pd.DataFrame:
    """With `sample` counted from the first that the file has. EEGLAB's joints lie between two samples."""
    position = (raw.annotations.onset - raw.first_time) * raw.info["sfreq"]
    names = pd.Series([str(name) for name in raw.annotations.description], dtype=object)
    return pd.DataFrame({"sample": np.floor(position + 0.501).astype(int), "event": names})


def _matches(events: pd.DataFrame, pattern: re.Pattern[str]) -> np.ndarray:
    return np.array([pattern.match(name) is not None for name in events["event"]], dtype=bool)


def _triggers(raw: mne.io.BaseRaw, kinds: dict[str, str]) -> pd.DataFrame:
    """Events are named by their codes, and by their channels too if several have any."""
    lines = [name for name, kind in kinds.items() if kind == TRIGGER]
    named = [name for name, kind in named_kinds(raw.info).items() if kind == TRIGGER]
    lines = [name for name in _SUMMED_LINES if name in lines][:1] or named or lines
    is_biosemi = Path(str(raw.filenames[0])).suffix.lower() == ".bdf"
    onsets = {name: _onsets(_codes(raw.get_data([name], verbose="error")[0], is_biosemi)) for name in lines}
    onsets = {name: found for name, found in onsets.items() if found}
    rows = [
        (sample, f"{name}/{code}" if len(onsets) > 1 else str(code))
        for name, found in onsets.items()
        for sample, code in found
    ]
    return pd.DataFrame(rows, columns=["sample", "event"]).astype({"sample": int, "event": object})


def _codes(values: np.ndarray, is_biosemi: bool) -> np.ndarray:
    """A trigger channel's whole numbers, with 0 at rest."""
    values = np.nan_to_num(values)
    if np.abs(values).max() < 0.5:  # MNE took the channel for EEG, and turned its microvolts into volts
        values = values * 1e6
    codes = np.rint(values).astype(np.int64)
    # BioSemi keeps the amplifier's state above the 16th bit, and Neuromag's 16th line shows as a sign.
    if is_biosemi or codes.min() < 0:
        codes &= 0xFFFF
    # Lines that are not connected stay high throughout.
    rest = codes.min()
    is_resting = 2 * np.count_nonzero(codes == rest) > len(codes) and (codes & rest == rest).all()
    return codes - rest if is_resting else codes


def _onsets(codes: np.ndarray) -> list[tuple[int, int]]:
    """The sample and the code of each pulse. MNE's default would miss a code that follows a higher one."""
    starts = np.flatnonzero(np.diff(codes, prepend=0))
    levels = codes[starts]
    lengths = np.diff(starts, append=len(codes))
    if not levels.any():
        return []
    if np.median(lengths[levels > 0]) > 2:
        # The lines of one code do not all switch in the same sample.
        is_passing = (lengths == 1) & (levels > 0) & (np.append(levels[1:], 0) > 0)
        starts = (starts - np.append(False, is_passing[:-1]))[~is_passing]
        levels = levels[~is_passing]
    before = np.append(0, levels[:-1])
    # Where pulses overlap, the end of one leaves the other's lines on, and that is no new event.
    has_pulses = (levels == 0).any()
    is_onset = (levels & ~before > 0) if has_pulses else (levels != before)
    return list(zip(starts[is_onset].tolist(), levels[is_onset].tolist()))


def cut(raw: mne.io.BaseRaw, events: pd.DataFrame, window: Sequence[float], source: str) -> mne.Epochs:
    """An epoch around each event, whose row is its metadata. The values stay as they were recorded."""
    events = events.drop_duplicates(["sample", "event"]).sort_values("sample", kind="stable")
    if (together := events["sample"].duplicated(keep=False)).any():
        raise ValueError(
            f"{source} has the events {listing(events['event'][together].unique())} at the same moment, so "
            "one epoch would be two samples. Choose among them with events."
        )
    samples = events["sample"].to_numpy()
    first, last = (samples + round(seconds * raw.info["sfreq"]) for seconds in window)
    marks = _annotations(raw)
    joints = np.sort(marks["sample"][_matches(marks, JOINT)])
    is_unbroken = np.searchsorted(joints, first, "right") == np.searchsorted(joints, last, "right")
    lost = "pass its ends, a joint between two stretches, or a stretch that is marked bad"
    if not is_unbroken.any():
        raise ValueError(f"{len(events)} epoch(s) of {source} {lost}, and none is left.")
    with reading(source, "a recording that can be cut at these events"):
        epochs = mne.Epochs(
            raw,
            np.c_[samples + raw.first_samp, 0 * samples, np.ones_like(samples)][is_unbroken],
            tmin=window[0],
            tmax=window[1],
            baseline=None,
            proj=False,
            preload=True,
            metadata=events[is_unbroken].drop(columns="sample"),
            verbose="error",
        )
    if not len(epochs):
        raise ValueError(f"{len(events)} epoch(s) of {source} {lost}, and none is left.")
    if len(epochs) < len(events):
        warnings.warn(f"{len(events) - len(epochs)} epoch(s) of {source} {lost}; left out.", stacklevel=2)
    return epochs
