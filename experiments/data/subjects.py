"""What is known about each sample, from a table or from vectors, matched to the samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.data.keyed_ids import ids_beside
from experiments.data.options import Options, chosen_by
from experiments.data.rows import (
    check_count,
    check_rows,
    find_rows,
    id_column,
    id_parts,
    note_spelling,
    read_ids,
)
from tensorreg.io.arrays.read import KNOWN_FILES, TABLE_FILES, open_contents, open_table
from tensorreg.io.contents import Contents, Item, Kind
from tensorreg.io.files import format_shape, suffix_of
from tensorreg.io.labelled import LabelledArray
from tensorreg.io.tables.columns import Column, Table, no_column
from tensorreg.labels.names import is_id_name, is_index_name, listing

_VALUES: tuple[Kind, ...] = ("array", "text", "table")


@dataclass(frozen=True)
class Subjects:
    """`table` has a row for each of the samples at the positions `kept`."""

    kept: np.ndarray
    table: Table | None = None
    ids: np.ndarray | None = None
    id_column: str | None = None
    # Where else a name may be found. None unless the samples have an order that other files can share.
    containers: Sequence[Contents] | None = None
    shape: tuple[int, ...] = ()
    labels: np.ndarray | None = None  # of the kept samples, by which those other files are matched

    def find(self, name: str, options: Options) -> list[Column] | None:
        """A column of the table, a key beside X or y, or the columns of a file."""
        if self.table is not None and (column := self.table.find(name)):
            return [column]
        if self.containers is None:
            return None
        holder = next((contents for contents in self.containers if contents.find(name)), None)
        if holder is not None:
            table = as_table(holder.choose(name, _VALUES), name, holder, options)
        elif suffix_of(name) in TABLE_FILES:
            table = open_table(name, options.text)
        elif suffix_of(name) in KNOWN_FILES:
            contents = open_contents(name, options.text)
            table = as_table(
                contents.choose(None, _VALUES), Path(name).stem, contents, options, is_named=False
            )
        else:
            return None
        return self._matched(table, options)

    def _matched(self, table: Table, options: Options) -> list[Column]:
        """The columns of another table, without its ids, with a row for each kept sample."""
        column = (
            None
            if self.labels is None
            else id_column(table, self.labels, options, self.id_column is not None)
        )
        if column is None or self.labels is None:
            check_count(table, self.shape)
            rows = self.kept
        else:
            rows = find_rows(self.labels, read_ids(column))
            if (rows < 0).any():
                raise ValueError(f"{table.source} has no row for {listing(self.labels[rows < 0])}.")
            note_spelling(column, column.text()[rows], self.labels)
        ids = [
            own.name
            for own in table.columns
            if own.name in id_parts(column.name if column else None)
            or is_index_name(own.name)
            or is_id_name(own.name)
        ]
        values = [own for own in table.columns if own.name not in ids]
        return [own.take(rows) for own in values or table.columns[-1:]]

    def columns(self, name: str, options: Options) -> list[Column]:
        found = self.find(name, options)
        if found is not None:
            return found
        if self.table is not None:
            raise no_column(name, self.table.names, self.table.source)
        keys = [key for contents in self.containers or () for key in contents.describe() if key]
        beside = f", and the keys beside the samples are {listing(keys, 20)}" if keys else ""
        raise ValueError(f"There is no table in which to find {name!r}{beside}. Set data.y to the table.")


def open_subject_table(
    options: Options, x_file: Contents | None = None
) -> tuple[Table | None, Contents | None]:
    """The table or vector that `data.y` and `data.y_key` name, and the file of arrays that holds it."""
    with chosen_by("y_key"):
        if options.y is not None and suffix_of(options.y) in TABLE_FILES:
            expected = [
                name
                for name in (*id_parts(options.id), *options.variables)
                if name and suffix_of(name) not in KNOWN_FILES
            ]
            return open_table(options.y, options.text, options.y_key, expected), None
        same = x_file is not None and options.y in (None, options.x)
        contents = x_file if same else None if options.y is None else open_contents(options.y, options.text)
        if contents is None:
            return None, None
        tables = [item for item in contents.items.values() if item.kind == "table"]
        by_key = options.targets and contents.find(options.targets[0])
        if options.y_key is not None:
            item = contents.choose(options.y_key, _VALUES)
        elif tables and not by_key and (options.y or options.variables):
            item = contents.choose(None, ["table"])
        elif options.y is not None and not by_key:
            item = contents.choose(None, ["array", "text"])
        else:
            return None, contents
    return as_table(item, options.y_key or contents.path.stem, contents, options), contents


def as_table(item: Item, name: str, contents: Contents, options: Options, is_named: bool = True) -> Table:
    """A table as it is, a vector as one column, and a matrix as several."""
    source = str(contents.path)
    if item.kind == "table":
        return Table.from_frame(item.read(), source).with_codes(options.missing_values)
    long_axes = [axis for axis, size in enumerate(item.shape) if size > 1]
    if len(long_axes) > 1 and len(item.shape) > 2:
        raise ValueError(
            f"{name!r} in {source} is {format_shape(item.shape)}, not a value or a row per sample."
        )
    array: LabelledArray = item.read()
    if len(long_axes) > 1:
        names = (
            [f"{name} {i + 1}" for i in range(item.shape[1])] if array.labels[1] is None else array.labels[1]
        )
        index, is_named = array.labels[0], array.labels[1] is not None
    else:
        names, index = [name], array.labels[long_axes[0]] if long_axes else None
    values = np.array(array.values, array.values.dtype.newbyteorder("=")).reshape(-1, len(names))
    values = values.astype(np.float32) if values.dtype == np.float16 else values  # pandas cannot index by it
    if index is None and source != str(Path(str(options.x)).expanduser()):
        index = ids_beside(contents, len(values), options.id)
    frame = pd.DataFrame(values, index, names)
    table = Table.from_frame(frame.astype("category") if item.is_factor else frame, source)
    table = table.with_codes(options.missing_values)
    return replace(table, columns=[replace(column, is_named=is_named) for column in table.columns])


def join(
    table: Table,
    column: Column,
    rows: np.ndarray,
    samples: Sequence[str] | np.ndarray,
    drop: bool,
    are_paths: bool = False,
) -> Subjects:
    """Give each of the `samples` its row of the table; `rows` is −1 where there is none."""
    kept = check_rows(column, rows, samples, drop, are_paths)
    return Subjects(kept, table.take(rows[kept]), np.asarray(samples)[kept], column.name)
