"""Matching what is known of each sample to X: rows by the samples' ids, and columns by their names."""

import warnings
from typing import Any

import numpy as np

from tensorreg.labels.labels import (
    bare,
    find_labels,
    is_labelled,
    is_named,
    is_numbered,
    is_pandas,
    is_xarray,
    label_text,
    only_counts,
    read_axes,
    take,
    transpose,
)
from tensorreg.labels.names import locate
from tensorreg.study.ids import match_ids, say_respelled


def samples_first(X: Any, y: Any) -> Any:
    """X with the axis first that is named as the one axis of y is."""
    if not (is_labelled(X) and is_labelled(y)) or is_pandas(X):
        return X
    names, name = read_axes(X)[0], read_axes(y)[0][0]
    if not is_named(name) or name not in names:
        return X
    return transpose(X, sorted(range(len(names)), key=lambda axis: names[axis] != name))


def match_samples(X: Any, **columns: Any) -> dict[str, Any]:
    """`columns`, each with its rows in the order of X's ids; without those, of the first that has ids."""
    axis = read_axes(X)[0][0] if is_labelled(X) else None
    leaders = [("X", X)] if _ids(X) is not None else []
    for name, column in columns.items():
        if is_xarray(column) and column.ndim == 2 and is_named(axis) and column.dims[1] == axis:
            column = column.T
        if _ids(column) is not None:
            orders = (_row_order(column, name, leader, source) for source, leader in leaders)
            positions = next((order for order in orders if order is not None), None)
            if positions is None:
                leaders.append((name, column))
            else:
                column = take(column, positions, 0)
        columns[name] = column
    return columns


def _ids(value: Any) -> np.ndarray | None:
    labels = read_axes(value)[1] if is_labelled(value) else []
    return labels[0] if labels else None


def _row_order(column: Any, name: str, leader: Any, source: str) -> np.ndarray | None:
    """Where `column` has each sample of `leader`, or None if their labels are not of the same things."""
    own, wanted = read_axes(column)[1][0], read_axes(leader)[1][0]
    assert own is not None and wanted is not None
    own_ids, wanted_ids = set(label_text(own)), set(label_text(wanted))
    if _only_counted(column) != _only_counted(leader):
        if own_ids == wanted_ids and not np.array_equal(label_text(own), label_text(wanted)):
            warnings.warn(
                f"{name} and {source} number the same rows in different orders. One of them only counts "
                "0, 1, 2, …, as a reset index does, so rows were paired by position. To pair them by label, "
                "give both a named index.",
                stacklevel=6,
            )
        return None
    ours, theirs = label_text(wanted), label_text(own)
    if own_ids != wanted_ids and len(theirs) == len(ours) and (locate(ours, theirs) < 0).any():
        positions = match_ids(ours, theirs)
        if len(set(positions[positions >= 0])) == len(ours):
            say_respelled(name, theirs[positions[0]], ours[0])
            return positions
    # An unnamed index of whole numbers holds the rows of the table that it was cut from.
    if own_ids.isdisjoint(wanted_ids) and (_holds_row_numbers(column) or _holds_row_numbers(leader)):
        return None
    if _only_counted(column):  # both do, and a difference in length is reported as such
        return None
    return find_labels(wanted, own, f"{name}, in its sample ids,", source)


def _holds_row_numbers(value: Any) -> bool:
    return is_pandas(value) and value.index.name is None and value.index.dtype.kind in "iu"


def _only_counted(value: Any) -> bool:
    return _holds_row_numbers(value) and is_numbered(np.asarray(value.index))


def read_column_names(table: Any) -> np.ndarray | None:
    """The names of a table's columns. A named Series is a table of one."""
    if not is_labelled(table):
        return None
    labels = read_axes(table)[1]
    if len(labels) == 1 and bare(table) is table and table.name is not None:
        return np.array([str(table.name)])
    return labels[1] if len(labels) == 2 else None


def match_columns(table: Any, names: np.ndarray | None, what: str, source: str = "the fit") -> Any:
    """`table` with its columns in the order of `names`."""
    own = read_column_names(table)
    if names is None or own is None or only_counts(names, own):
        return table
    positions = find_labels(names, own, f"{what}, in its columns,", source)
    return take(table, positions, 1) if len(own) > 1 else table
