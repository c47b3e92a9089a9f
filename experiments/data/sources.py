"""data=images and data=table: a file per sample, and a long table."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from experiments.data.bids import scan_name
from experiments.data.file_ids import ids_by_pattern, rows_of_files
from experiments.data.one_array import Source, from_file, read_stack, volumes_of
from experiments.data.options import Options, chosen_by
from experiments.data.rows import find_rows, read_ids
from experiments.data.subjects import Subjects, join, open_subject_table
from experiments.data.variables import Coding
from tensorreg.estimator.names import repeated
from tensorreg.io.arrays.long import pivot
from tensorreg.io.arrays.read import open_table
from tensorreg.io.images.read import find_files
from tensorreg.io.tables.columns import Column, Table
from tensorreg.io.tables.read import LongColumns


def from_images(options: Options, coding: Coding) -> Source:
    pattern = options.needed("x", 'the files, as a folder or a pattern such as "scans/*.nii.gz"')
    paths = find_files(pattern if isinstance(pattern, list) else str(pattern), skip=[options.mask, options.y])
    if (
        len(paths) == 1
        and (coding or options.y)
        and volumes_of(whole := replace(options, x=str(paths[0])), coding)
    ):
        return from_file(whole, coding)
    subjects = _match_files(paths, options)
    paths = [paths[position] for position in subjects.kept]
    array = read_stack(paths, options, coding)
    if 0 in array.values.shape:
        raise ValueError(f"{options.x} gives an array of shape {array.values.shape}, which has no entries.")
    return array, replace(subjects, kept=np.arange(len(paths))), {}


def _match_files(paths: list[Path], options: Options) -> Subjects:
    table, _ = open_subject_table(options)
    ids = None if options.id_pattern is None else ids_by_pattern(paths, options.id_pattern)
    if table is None:
        return Subjects(np.arange(len(paths)), ids=ids)
    column = (None if options.id else table.find("participant_id")) or table.column(
        options.needed("id", f"the column of {table.source} whose ids are in the files' names")
    )
    rows = rows_of_files(paths, read_ids(column)) if ids is None else find_rows(ids, read_ids(column))
    subjects = join(table, column, rows, [path.as_posix() for path in paths], options.drops)
    ids = column.text()[rows[subjects.kept]]
    if repeated(ids):
        ids = np.array([scan_name(paths[own].as_posix()) or id_ for own, id_ in zip(subjects.kept, ids)])
    return replace(subjects, ids=ids)


def from_table(options: Options, coding: Coding) -> Source:
    """The target of a fit is read too, if the table has it."""
    path = options.needed("path", "the long table")
    value = options.needed("value", "the column of values, or a list of them")
    own_variables = [] if options.y else options.variables
    optional = [
        *(options.variables if options.y else ()),
        *np.ravel(coding.get("target") or []).tolist(),
        *filter(None, [coding.get("event")]),
    ]
    axes = [*filter(None, [options.sample]), *options.modes]
    if not axes:
        options.needed("modes", "the columns that label the modes")
    with chosen_by("key"):
        table = open_table(path, options.text, options.key, own_variables, LongColumns(axes, value, optional))
    array, samples = pivot(table, axes, value, taken=own_variables + optional)
    if array.values.ndim > len(axes):
        array = replace(array, names=[*axes, options.value_name or array.names[-1]])
    elif len(axes) < 2:
        raise ValueError("data=table needs data.modes: the columns that label the modes.")
    own_coding = {"value": value, "table_modes": options.modes, "value_name": options.value_name}
    ids = np.asarray(array.labels[0])
    subjects, _ = open_subject_table(options)
    if subjects is None:
        named = {column.name: column for column in map(table.find, own_variables + optional) if column}
        columns = [_per_sample(column, samples, ids) for column in named.values()]
        return (
            array,
            Subjects(np.arange(len(ids)), Table(table.source, columns) if columns else None),
            own_coding,
        )
    column = subjects.column(options.id or axes[0])
    return array, join(subjects, column, find_rows(ids, read_ids(column)), ids, options.drops), own_coding


def _per_sample(column: Column, samples: np.ndarray, ids: np.ndarray) -> Column:
    """The one value that each sample has in a column of a long table. Some of its rows may leave it empty."""
    present = np.flatnonzero(~column.missing())
    chosen = np.empty(len(ids), dtype=np.intp)
    chosen[samples] = np.arange(len(samples))
    chosen[samples[present[::-1]]] = present[::-1]
    codes = column.factorize()[0]
    for row in present[codes[present] != codes[chosen[samples[present]]]][:1]:
        both = column.take(np.array([chosen[samples[row]], row]))
        raise ValueError(
            f"{column.where(row)} holds {str(both.text()[1])!r}, but row {both.cells.index[0]} of the same "
            f"sample, {str(ids[samples[row]])!r}, holds {str(both.text()[0])!r}. A sample has one value."
        )
    return column.take(chosen)
