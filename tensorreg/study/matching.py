"""The one rule that pairs rows.

Inputs that both have ids are paired by them. An input without ids is paired by position, if the other inputs
leave no doubt about the order that it is in. Otherwise it is an error.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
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
    read_axes,
    take,
    transpose,
)
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing, locate, natural_key, repeated
from tensorreg.labels.outputs import to_numpy
from tensorreg.samples.convert import is_dict
from tensorreg.study.ids import match_ids, say_respelled

# An array or a table of any library, with or without labels. The functions of `labels` tell them apart.
Data = Any


@dataclass(frozen=True)
class Paired:
    """Arrays and columns that all have their rows in one order."""

    arrays: dict[str, Data]
    columns: dict[str, Data]
    is_in_given_order: bool  # false if no array lists all the samples in this order


def pair_rows(arrays: Mapping[str, Data], columns: Mapping[str, Data]) -> Paired:
    """Put the rows of `arrays`, which are X, and of the `columns` that come with them in one order."""
    given = {name: column for name, column in columns.items() if column is not None}
    axis = _sample_axis(list(arrays.values()), list(given.values()))
    arrays = {name: _samples_first(array, axis, given) for name, array in arrays.items()}
    is_in_given_order = True
    if len(arrays) > 1:
        arrays, is_in_given_order = _align_arrays(arrays)
    leader = leading_array(arrays)
    if not is_in_given_order:
        for name in (name for name, column in given.items() if not np.isscalar(column)):
            if true_ids(given[name]) is None:
                raise ValueError(
                    f"{name} has no ids, and the arrays of X list different samples or list them in "
                    f"different orders, so its rows cannot be paired with theirs. Give {name} the ids, as "
                    "the index of a pandas Series or DataFrame."
                )
    unlabelled = [name for name, array in arrays.items() if name and true_ids(array) is None]
    matched = _match_columns(leader, given, unlabelled if true_ids(leader) is not None else [])
    return Paired(dict(arrays), {**columns, **matched}, is_in_given_order)


def leading_array(X: Data) -> Data:
    """X itself, or of aligned arrays one whose ids the samples go by."""
    if not is_dict(X):
        return X
    return max(X.values(), key=lambda array: true_ids(array) is not None, default=None)


def row_labels(value: Data) -> np.ndarray | None:
    """Whatever labels the rows have, even if they only count them."""
    labels = read_axes(value)[1] if is_labelled(value) else []
    return labels[0] if labels else None


def true_ids(value: Data) -> np.ndarray | None:
    """The rows' labels as text, unless pandas made them up."""
    labels = row_labels(value)
    return None if labels is None or _only_counted(value) else label_text(labels)


def sample_ids(*values: Data) -> np.ndarray | None:
    """The rows' labels of the first of `values` that has any. A plain count is none."""
    found = (labels for labels in map(row_labels, values) if labels is not None and not is_numbered(labels))
    return next(found, None)


def id_ranks(X: Data) -> np.ndarray | None:
    """Each sample's place when X's ids are sorted. None if X has no distinct ids, or is sorted already."""
    ids = None if _holds_row_numbers(X) else true_ids(X)
    if ids is None or repeated(ids):
        return None
    order = _sorting(ids)
    return None if is_numbered(order) else np.argsort(order)


def _sorting(ids: np.ndarray) -> np.ndarray:
    keys = [natural_key(label) for label in ids.tolist()]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def _holds_row_numbers(value: Data) -> bool:
    """An unnamed index of whole numbers holds the rows of the table that `value` was cut from."""
    return is_pandas(value) and value.index.name is None and value.index.dtype.kind in "iu"


def _only_counted(value: Data) -> bool:
    return _holds_row_numbers(value) and is_numbered(np.asarray(value.index))


def _axis_names(value: Data) -> list[str]:
    return [name or "" for name in read_axes(value)[0]] if is_labelled(value) else []


def _sample_axis(arrays: list[Data], columns: list[Data]) -> str | None:
    """The name of the samples' axis: that of a column's rows, or the only name that several arrays share."""
    named = [set(filter(is_named, filter(None, names))) for names in map(_axis_names, arrays) if names]
    for names in map(_axis_names, columns):
        if names and any(names[0] in axes for axes in named):
            return names[0]
    shared = set.intersection(*named) if len(named) > 1 else set()
    first_axes = {names[0] for names in map(_axis_names, arrays) if names}
    return next(iter(shared)) if len(shared) == 1 and shared <= first_axes else None


def _moved_first(value: Data, axis: int) -> Data:
    return transpose(value, sorted(range(len(_axis_names(value))), key=lambda place: place != axis))


def _samples_first(array: Data, axis: str | None, columns: Mapping[str, Data]) -> Data:
    """The array with its samples on axis 0, as the name of that axis or y's ids show it."""
    names = _axis_names(array)
    if not names or is_pandas(array):
        return array
    if axis in names:
        return _moved_first(array, names.index(axis))
    y = columns.get("y")
    ids = None if _holds_row_numbers(y) else true_ids(y)
    if ids is None or (len(ids) == bare(array).shape[0] and row_labels(array) is None):
        return array
    labels = read_axes(array)[1]
    holders = [
        at for at, along in enumerate(labels) if along is not None and set(label_text(along)) == set(ids)
    ]
    return _moved_first(array, holders[0]) if holders else array


def _match_columns(X: Data, columns: Mapping[str, Data], unlabelled: list[str]) -> dict[str, Data]:
    """The columns in the order of X's ids. `unlabelled` names the arrays without ids beside one with ids."""
    axis = next(iter(_axis_names(X)), "")
    leaders = [("X", X)] if row_labels(X) is not None else []
    matched = {}
    for name, column in columns.items():
        if is_xarray(column) and is_named(axis) and axis in column.dims:
            column = _moved_first(column, column.dims.index(axis))
        if row_labels(column) is not None:
            for source, leader in leaders:
                positions = _row_order(column, name, leader, source)
                if positions is not None:
                    if len(positions) == len(bare(column)) and not is_numbered(positions):
                        _check_doubt(name, source, unlabelled)
                    column = take(column, positions, 0)
                    break
            else:
                leaders.append((name, column))
        matched[name] = column
    return matched


def _check_doubt(name: str, source: str, unlabelled: list[str]) -> None:
    """`name` and `source` list the samples in different orders. An X without ids could be in either."""
    if source == "X" and not unlabelled:
        return
    lacking = (
        f"The array {unlabelled[0]!r} has no ids" if source == "X" else f"X has none of the ids of {name}"
    )
    doubt = f"{lacking}, and {source} and {name} list the samples in different orders"
    if source != "y":
        raise ValueError(
            f"{doubt}, so it is unclear which order it is in. Give it ids, or sort the others alike."
        )
    warnings.warn(f"{doubt}. X is taken to be in the order of y.", stacklevel=caller_level())


def _row_order(column: Data, name: str, leader: Data, source: str) -> np.ndarray | None:
    """Where `column` has each sample of `leader`, or None if their labels are not of the same things."""
    given = label_text(np.asarray(row_labels(column)))
    wanted = label_text(np.asarray(row_labels(leader)))
    same_samples = set(given) == set(wanted)
    if _only_counted(column) != _only_counted(leader):
        if same_samples and not np.array_equal(given, wanted):
            warnings.warn(
                f"{name} and {source} number the same rows in different orders. One of them only counts "
                "0, 1, 2, …, as a reset index does, so rows were paired by position. To pair them by label, "
                "give both a named index.",
                stacklevel=caller_level(),
            )
        return None
    if not same_samples and len(given) == len(wanted) and (locate(wanted, given) < 0).any():
        positions = match_ids(wanted, given)
        if len(set(positions[positions >= 0])) == len(wanted):
            say_respelled(name, given[positions[0]], wanted[0])
            return positions
    if set(given).isdisjoint(wanted) and (_holds_row_numbers(column) or _holds_row_numbers(leader)):
        return None
    if _only_counted(column):  # both only count, and a difference in their lengths is reported as such
        return None
    return find_labels(wanted, given, f"{name}, in its sample ids,", source)


def _align_arrays(arrays: Mapping[str, Data]) -> tuple[dict[str, Data], bool]:
    """The arrays with the same samples in the same order, and whether that order is one of theirs.

    It is the order of the arrays that have every sample, if those agree. Otherwise the ids are sorted. A
    sample that an array lacks is all NaN there.
    """
    # The arrays are met in the order of their names, so that the order of a dict's keys decides nothing.
    ids = {name: true_ids(arrays[name]) for name in sorted(arrays)}
    known_ids = {name: sample_ids for name, sample_ids in ids.items() if sample_ids is not None}
    agree = len({tuple(sample_ids) for sample_ids in known_ids.values()}) <= 1
    if agree or len(known_ids) < len(arrays):
        lengths = {name: bare(array).shape[0] for name, array in arrays.items()}
        if len(set(lengths.values())) > 1 or not agree:
            sizes = listing((f"{count} ({name})" for name, count in lengths.items()), quote=False)
            orders = "" if agree else ", and those with ids list them in different orders"
            raise ValueError(
                f"The arrays have {sizes} samples{orders}. Give each of them ids, or the same rows with NaN "
                "for a subject that lacks it."
            )
        return dict(arrays), True
    known_ids, everyone = _in_one_spelling(known_ids)
    whole = {tuple(sample_ids) for sample_ids in known_ids.values() if len(sample_ids) == len(everyone)}
    is_in_given_order = len(whole) == 1
    everyone = np.array(whole.pop()) if is_in_given_order else everyone[_sorting(everyone)]
    aligned = {
        name: _with_samples(array, locate(everyone, known_ids[name]), everyone)
        for name, array in arrays.items()
    }
    return aligned, is_in_given_order


def _in_one_spelling(ids: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each array's ids as the fullest array spells them, and all the distinct ids."""
    everyone = np.array([], str)
    respelled = {}
    for name in sorted(ids, key=lambda name: -len(ids[name])):
        given = ids[name]
        if twice := repeated(given):
            raise ValueError(f"The array {name!r} has these ids more than once: {listing(twice)}.")
        if not len(everyone):
            respelled[name] = everyone = given
            continue
        rows = match_ids(given, everyone)
        for changed in np.flatnonzero(rows != locate(given, everyone))[:1]:
            say_respelled(f"The array {name!r}", given[changed], everyone[rows[changed]])
        if (rows < 0).all():
            raise ValueError(
                f"The array {name!r} shares no id with the others: {listing(given, 3)} against "
                f"{listing(everyone, 3)}."
            )
        respelled[name] = np.where(rows < 0, given, everyone[rows])
        everyone = np.r_[everyone, given[rows < 0]]
    return respelled, everyone


def _with_samples(array: Data, rows: np.ndarray, ids: np.ndarray) -> Data:
    """The array's `rows` under these `ids`. A row of −1 is all NaN."""
    chosen = take(array, rows.clip(0), 0)
    values = bare(chosen)
    if (rows < 0).any():
        values = to_numpy(values)
        values = values.astype(np.result_type(values, np.float32))
        values[rows < 0] = np.nan
    if is_xarray(array):
        return chosen.copy(data=to_numpy(values)).assign_coords({array.dims[0]: ids})
    if is_pandas(array):
        return type(array)(to_numpy(values), ids, array.columns)
    return replace(chosen, values=values, labels=[ids, *chosen.labels[1:]])
