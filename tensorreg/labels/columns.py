"""Columns with a row for each sample: their checks, and the matching of a table's columns by name."""

import numpy as np

from tensorreg.labels.labels import bare, find_labels, is_labelled, only_counts, read_axes, take
from tensorreg.labels.messages import nonfinite_error
from tensorreg.labels.outputs import to_numpy
from tensorreg.samples.convert import as_array


def is_absent(value: object) -> bool:
    # NaN differs from itself, and a comparison with pandas' NA gives NA.
    return value is None or str(value == value) != "True"


def read_table(values: object, name: str, count: int, takes_gaps: bool = False) -> np.ndarray:
    """Finite numbers in float64, of shape (count,) or (count, q). They may be NaN if it `takes_gaps`."""
    array = as_array(values, name)
    table = array.astype(np.float64) if isinstance(array, np.ndarray) else to_numpy(array.cpu().double())
    if table.ndim not in (1, 2) or len(table) != count:
        raise ValueError(f"{name} must have a row for each of the {count} samples; got shape {table.shape}.")
    for position in np.argwhere(np.isinf(table) if takes_gaps else ~np.isfinite(table))[:1].tolist():
        raise nonfinite_error(name, tuple(position), table[tuple(position)])
    return np.asarray(table)


def read_numbers(values: object, name: str, count: int) -> np.ndarray:
    """One finite number for each sample, in float64."""
    table = read_table(values, name, count)
    if table.size != count:
        raise ValueError(f"{name} must hold one value per sample; got shape {table.shape}.")
    return table.ravel()


def read_column_names(table: object) -> np.ndarray | None:
    """The names of a table's columns. A named Series is a table of one column."""
    if not is_labelled(table):
        return None
    labels = read_axes(table)[1]
    name = getattr(table, "name", None) if len(labels) == 1 and bare(table) is table else None
    if name is not None:
        return np.array([str(name)])
    return labels[1] if len(labels) == 2 else None


def match_columns(table: object, names: np.ndarray | None, what: str, source: str = "the fit") -> object:
    """`table` with its columns in the order of `names`."""
    given_names = read_column_names(table)
    if names is None or given_names is None or only_counts(names, given_names):
        return table
    positions = find_labels(names, given_names, f"{what}, in its columns,", source)
    return take(table, positions, 1) if len(given_names) > 1 else table
