"""data=images and data=table: a file per sample, and a long table."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from experiments.data.bids import scan_names
from experiments.data.file_ids import rows_of_files
from experiments.data.one_array import Source, from_file, read_stack, volumes_of
from experiments.data.options import Options, chosen_by
from experiments.data.rows import find_rows, id_candidates, id_column, id_parts, named_ids, read_ids
from experiments.data.subjects import Subjects, join, open_subject_table
from experiments.data.variables import Coding
from tensorreg.io.arrays.long import pivot
from tensorreg.io.arrays.read import open_table
from tensorreg.io.images.read import find_files, ids_by_pattern
from tensorreg.io.tables.columns import Column, Table
from tensorreg.io.tables.read import LongColumns
from tensorreg.labels.bids import entities
from tensorreg.labels.names import is_id_name, repeated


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
    names = [path.as_posix() for path in paths]
    bids = bool(entities(names[0]))

    def rows_in(column: Column) -> np.ndarray:
        return rows_of_files(paths, read_ids(column)) if ids is None else find_rows(ids, read_ids(column))

    def share(column: Column) -> float:
        with suppress(ValueError):
            return float((rows_in(column) >= 0).mean())
        return 0.0

    column = named_ids(table, options.id, bids) if options.id else None
    if column is None or repeated(column.text()):
        # A small number is in most names by chance, so only text or a named column is looked for.
        others = [
            own
            for own in id_candidates(table, options, bids)
            if (
                own.name.startswith(f"{column.name} + ")
                if column
                else is_id_name(own.name) or not own.is_numeric()
            )
        ]
        best = max(others, key=share, default=None)
        column = best if best is not None and share(best) > 0.5 else column or table.find("participant_id")
    column = column or options.needed("id", f"the column of {table.source} whose ids are in the files' names")
    rows = rows_in(column)
    subjects = join(table, column, rows, names, options.drops, are_paths=True)
    found = column.text()[rows[subjects.kept]]
    if repeated(found):
        found = np.array(
            [scan or own for scan, own in zip(scan_names([names[at] for at in subjects.kept]), found)]
        )
    return replace(subjects, ids=found)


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
    parts = id_parts(options.sample)[1:]
    with chosen_by("key"):
        table = open_table(
            path,
            options.text,
            options.key,
            own_variables,
            LongColumns([*parts, *axes[bool(parts) :]], value, optional),
        )
    if parts:
        table = replace(table, columns=[*table.columns, named_ids(table, axes[0])])
    array, samples = pivot(table, axes, value, taken=[*own_variables, *optional, *parts])
    if array.values.ndim > len(axes):
        array = replace(array, names=[*axes, options.value_name or array.names[-1]])
    elif len(axes) < 2:
        raise ValueError("data=table needs data.modes: the columns that label the modes.")
    own_coding = {"value": value, "table_modes": options.modes, "value_name": options.value_name}
    ids = np.asarray(array.labels[0])
    subjects, _ = open_subject_table(options)
    if subjects is None:
        named = {
            column.name: column for column in map(table.find, own_variables + optional + parts) if column
        }
        columns = [_per_sample(column, samples, ids) for column in named.values()]
        return (
            array,
            Subjects(
                np.arange(len(ids)),
                Table(table.source, columns) if columns else None,
                id_column=axes[0] if parts else None,
            ),
            own_coding,
        )
    column = None if options.id or subjects.find(axes[0]) else id_column(subjects, ids, options, True)
    column = column or named_ids(subjects, options.id or axes[0], bool(entities(ids[0])))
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
