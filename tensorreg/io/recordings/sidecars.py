"""The tables that BIDS keeps beside a recording: its channels, its events, and the participants."""

import re
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tensorreg.io.arrays.read import read_table
from tensorreg.io.recordings.events import BAD, JOINT
from tensorreg.labels.bids import ENTITY, entities
from tensorreg.labels.names import as_labels, listing

# MNE's names for the types that BIDS lists. Those of MEG are in the recording itself.
_TYPES = {
    "eeg": "eeg",
    "ecog": "ecog",
    "seeg": "seeg",
    "dbs": "dbs",
    "trig": "stim",
    "ecg": "ecg",
    "emg": "emg",
}
_TYPES |= dict.fromkeys(["eog", "heog", "veog"], "eog")
_TYPES |= dict.fromkeys(
    ["misc", "audio", "eyegaze", "gsr", "ppg", "pupil", "resp", "sysclock", "temp", "ref"], "misc"
)
_MOST_LEVELS = 4  # from a recording up to the root: the kind of data, the session and the subject


def _sidecar(path: Path, suffix: str) -> pd.DataFrame | None:
    """The nearest table whose entities are all the recording's, as BIDS lets files inherit them."""
    named = set(entities(path.name).items())
    for folder in path.absolute().parents[:_MOST_LEVELS] if named else ():
        found = [
            file
            for file in folder.glob(f"*{suffix}.tsv")
            if re.fullmatch(rf"([^_-]+-[^_]+_)*{suffix}", file.stem)
        ]
        if fitting := [file for file in found if set(ENTITY.findall(file.name)) <= named]:
            return read_table(max(fitting, key=lambda file: len(file.name)), delimiter="\t", decimal=".")
        if (folder / "dataset_description.json").exists():
            break
    return None


def describe_channels(recording: mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked, path: Path) -> None:
    """Give the channels the types and the status that channels.tsv has for them."""
    table = _sidecar(path, "channels")
    if table is None or "name" not in table:
        return
    rows = [row for row in table.astype(str).to_dict("records") if row["name"] in recording.ch_names]
    types = {row["name"]: _TYPES.get(str(row.get("type")).lower()) for row in rows}
    recording.set_channel_types({name: kind for name, kind in types.items() if kind}, verbose="error")
    bad = [row["name"] for row in rows if str(row.get("status")).lower() == "bad"]
    recording.info["bads"] = list(dict.fromkeys([*recording.info["bads"], *bad]))


def listed_events(raw: mne.io.BaseRaw, path: Path) -> pd.DataFrame | None:
    """The rows of events.tsv, with their `sample` and `event`. Its bad stretches and joints go to `raw`."""
    table = _sidecar(path, "events")
    if table is None or not len(table):
        return None
    if "onset" not in table or not pd.api.types.is_numeric_dtype(table["onset"]):
        raise ValueError(f"The events.tsv of {path} needs a column 'onset' of seconds.")
    table = table[table["onset"].notna()]
    texts = (
        as_labels(table[name].astype(object).fillna("")) for name in ("trial_type", "value") if name in table
    )
    names = next((text for text in texts if (text != "").any()), np.full(len(table), "event"))
    is_mark = np.array([bool(BAD.match(name) or JOINT.match(name)) for name in names], dtype=bool)
    marks = table[is_mark]
    durations = marks["duration"].astype(float).fillna(0) if "duration" in marks else np.zeros(len(marks))
    raw.annotations.append(
        marks["onset"].to_numpy(float) + raw.first_time, np.asarray(durations), names[is_mark]
    )
    samples = np.rint(table["onset"] * raw.info["sfreq"]).astype(int)
    return table.assign(sample=samples, event=names)[~is_mark & (names != "")]


def participants(paths: Sequence[Path], subjects: np.ndarray) -> pd.DataFrame:
    """The row of participants.tsv for each of the `subjects`; no columns if there is no such table."""
    folders = paths[0].absolute().parents[:_MOST_LEVELS] if entities(paths[0].name) else ()
    file = next(
        (folder / "participants.tsv" for folder in folders if (folder / "participants.tsv").exists()), None
    )
    if file is None:
        return pd.DataFrame(index=range(len(subjects)))
    table = read_table(file, delimiter="\t", decimal=".")
    if "participant_id" not in table:
        raise ValueError(f"{file} needs a column 'participant_id'.")
    ids = pd.Index([f"sub-{name.removeprefix('sub-')}" for name in as_labels(table.pop("participant_id"))])
    if ids.has_duplicates:
        raise ValueError(f"{file} has these participants more than once: {listing(ids[ids.duplicated()])}.")
    return table.set_axis(ids).reindex(subjects).reset_index(drop=True)
