"""data=recordings: an EEG or MEG study, with a file for each subject or run."""

from dataclasses import replace

import numpy as np

from experiments.data.bids import scan_name
from experiments.data.one_array import Source
from experiments.data.options import Options
from experiments.data.rows import check_rows, find_rows, id_column, named_ids, read_ids
from experiments.data.subjects import Subjects, open_subject_table
from experiments.data.variables import Coding
from tensorreg.io.recordings.study import read_recordings
from tensorreg.io.tables.columns import Table
from tensorreg.labels.bids import entities

SUBJECT = "subject"


def from_recordings(options: Options, coding: Coding) -> Source:
    files = options.needed("x", 'the recordings, as a folder or a pattern such as "study/**/*.edf"')
    files = files if isinstance(files, list) else str(files)
    choices = {name: getattr(options, name) for name in ("window", "events", "channels", "id_pattern")}
    array, trials = read_recordings(files, **choices)
    table = Table.from_frame(trials.reset_index(drop=True), f"the epochs of {options.x}")
    subjects = Subjects(
        np.arange(len(trials)), table.with_codes(options.missing_values), np.asarray(array.labels[0])
    )
    people, _ = open_subject_table(options)
    return array, subjects if people is None else _with_people(subjects, table, people, options), {}


def _with_people(epochs: Subjects, table: Table, people: Table, options: Options) -> Subjects:
    """Each epoch also gets the row of its subject. Where both have a column, that of `people` counts."""
    names, of_epoch = np.unique(table.column(SUBJECT).text(), return_inverse=True)
    column = named_ids(people, options.id) if options.id else id_column(people, names, options, True)
    if column is None:
        raise ValueError(f"No column of {people.source} has the recordings' subjects. Name it with data.id.")
    rows = find_rows(names, read_ids(column))
    kept = np.flatnonzero(np.isin(of_epoch, check_rows(column, rows, names, options.drops)))
    added = [
        each for each in people.take(rows[of_epoch[kept]]).columns if each.name not in (column.name, SUBJECT)
    ]
    others = [each for each in table.take(kept).columns if each.name == SUBJECT or not people.find(each.name)]
    assert epochs.ids is not None
    return Subjects(kept, replace(table.take(kept), columns=[*others, *added]), epochs.ids[kept])


def runs_of(ids: np.ndarray) -> np.ndarray | None:
    """The recording of each epoch, or the run of each scan, if the ids tell them."""
    if all("_epoch-" in name for name in ids):
        return np.array([name.rpartition("_epoch-")[0] for name in ids])
    has_runs = all({"run", "ses"} & set(entities(name)) for name in ids)
    return np.array([scan_name(name, derived=False) for name in ids]) if has_runs else None
