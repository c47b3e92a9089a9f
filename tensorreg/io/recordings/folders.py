"""The files of an EEG or MEG study, and whose recording each is."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from tensorreg.io.arrays.read import RECORDINGS
from tensorreg.io.files import FilePath, suffix_of
from tensorreg.io.images.read import find_files, ids_by_pattern
from tensorreg.io.images.samples import short_names
from tensorreg.labels.bids import entities
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing, natural_key, repeated

_OTHER_FOLDERS = {"derivatives", "sourcedata", "code", "stimuli", "sub-emptyroom"}
# MNE's files that hold no recording, and the later parts of one, which the first part brings along.
_NO_RECORDING = re.compile(
    r"([-_](trans|fwd|inv|cov|ica|eve|proj|src|bem|sol|annot)|(raw|epo|meg|eeg|sss)-\d+)\.fif(\.gz)?$"
    r"|_split-(?!0*1_)\d+_|_acq-(crosstalk|calibration)_"
)
_KIND = re.compile(r"[-_](raw|epo|ave|i?eeg|meg)$")
_RUN = re.compile(r"([-_ ]?(run|ses|session|block|day|visit)[-_ ]?\d+|(?<=\d)[-_ ]?r\d+)", re.I)
_NUMBERED_WORD = re.compile(r"(?!group|site|cond)[^\W\d_]*[-_]?\d+(?![^\W_])", re.I)
_COLUMNS = {"ses": "session", "task": "task", "run": "run"}


def find_recordings(files: FilePath | Sequence[FilePath]) -> list[Path]:
    """A folder is searched to any depth. Its MATLAB files count only where it has no other recordings."""
    if not isinstance(files, str | os.PathLike) or not Path(files).expanduser().is_dir():
        return find_files(files)
    root = Path(files).expanduser()
    found = [
        path
        for path in root.rglob("*")
        if path.is_file()
        and not any(part in _OTHER_FOLDERS or part.startswith(".") for part in path.relative_to(root).parts)
        and not _NO_RECORDING.search(path.name)
    ]
    for suffixes in (RECORDINGS, (".mat",)):
        if chosen := [path for path in found if suffix_of(path) in suffixes]:
            return sorted(chosen, key=lambda path: natural_key(str(path)))
    raise FileNotFoundError(f"{root} has no recordings: {' '.join(RECORDINGS)}, or FieldTrip's .mat.")


def describe_files(paths: Sequence[Path], id_pattern: str | None) -> pd.DataFrame:
    """A row for each file: its `subject`, the name of the `recording`, and any session, task and run."""
    named = [entities(path.name) for path in paths]
    names = [_KIND.sub("", name) for name in short_names(paths)]
    is_bids = all(named)
    names = [name.rpartition("/")[2] for name in names] if is_bids else names
    if twice := repeated(names):
        both = [path for path, name in zip(paths, names) if name == twice[0]]
        raise ValueError(
            f"{listing(both)} are one recording twice. "
            'Choose one form with a pattern, such as "study/**/*-epo.fif".'
        )
    if id_pattern is not None:
        subjects = ids_by_pattern(paths, id_pattern).tolist()
    else:
        subjects = [f"sub-{parts['sub']}" for parts in named] if is_bids else _guessed_subjects(names)
    table = pd.DataFrame({"subject": subjects, "recording": names})
    for key, column in _COLUMNS.items():
        if any(key in parts for parts in named):
            table[column] = [parts.get(key) for parts in named]
    if "task" in table and table["task"].nunique() > 1:
        warnings.warn(
            f"The recordings are of several tasks, {listing(table['task'].dropna().unique())}, and all were "
            'read. A pattern such as "study/**/*task-a*.edf" chooses one.',
            stacklevel=caller_level(),
        )
    return table


def _guessed_subjects(names: list[str]) -> list[str]:
    """The numbered word that each path begins with, such as P01, or else the path without its run."""
    subjects = [_RUN.sub("", name).strip("-_ /") or "subject" for name in names]
    numbered = [found[0] for name in subjects if (found := _NUMBERED_WORD.match(name))]
    if len(numbered) == len(names) and len(set(numbered)) > 1:
        subjects = numbered
    if len(names) > 1:
        warnings.warn(
            f"The files are not named as in BIDS, so their {len(set(subjects))} subject(s) were guessed: "
            f"{subjects[0]!r} for {names[0]!r}, and {subjects[-1]!r} for {names[-1]!r}. If that is wrong, "
            "give id_pattern, a regular expression that finds the subject in a path.",
            stacklevel=caller_level(),
        )
    return subjects
