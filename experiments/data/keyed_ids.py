"""Ids that a file of arrays keeps under a key of their own, beside X or y, as MATLAB files do."""

import warnings
from dataclasses import replace
from math import prod

import numpy as np
import pandas as pd

from experiments.data.options import Options
from experiments.data.rows import BY_ORDER, find_rows, id_candidates, only_count
from tensorreg.io.contents import Contents, Item
from tensorreg.io.tables.columns import Column, Table, as_cells
from tensorreg.labels.names import as_labels, is_id_name, listing, name_key, repeated


def _vectors(contents: Contents, count: int) -> dict[str, Item]:
    return {
        key: item
        for key, item in contents.items.items()
        if item.kind in ("text", "array") and prod(item.shape) == count and count in item.shape
    }


def _key(path: str) -> str:
    return name_key(path.rpartition("/")[2])


def ids_beside(contents: Contents, count: int, name: str | None) -> np.ndarray | None:
    """Those under `name`, or under a key such as "ids"."""
    found = [
        item
        for key, item in _vectors(contents, count).items()
        if is_id_name(key.rpartition("/")[2]) or (name and _key(key) == name_key(name))
    ]
    ids = as_labels(found[0].read().values.ravel()) if len(found) == 1 else None
    return None if ids is None or repeated(ids) else ids


def _spare(contents: Contents | None, count: int, options: Options) -> dict[str, np.ndarray]:
    """The distinct texts and whole numbers that have no other role, each by where it stands."""
    if contents is None:
        return {}
    roles = [options.x_key, options.y_key, *options.variables, *(options.labels or ())]
    taken, found = {_key(name) for name in roles if name and name != options.groups}, {}
    for key, item in _vectors(contents, count).items():
        if key and _key(key) not in taken:
            ids = as_labels(item.read().values.ravel())
            if (item.kind == "text" or all(map(str.isdigit, ids))) and not (repeated(ids) or only_count(ids)):
                found[f"{key!r} in {contents.path}"] = ids
    return found


def ids_by_values(
    labels: np.ndarray | None,
    table: Table,
    files: tuple[Contents | None, Contents | None],
    count: int,
    options: Options,
) -> tuple[np.ndarray | None, Table]:
    """The samples' labels and the table, with ids from under any key that has those of the other side.

    `files` are those of X and y.
    """
    if options.by_order or count < 3 or files[0] is files[1]:
        return labels, table
    ours = _spare(files[0], count, options) if labels is None else {"the samples": labels}
    keyed = {} if table.find("row.names") else _spare(files[1], len(table), options)
    if not ours or (labels is not None and not keyed):
        return labels, table
    columns = {
        f"column {own.name!r} of {own.source}": own.text() for own in id_candidates(table, options, False)
    }
    theirs = {name: ids for name, ids in columns.items() if not only_count(ids)} | keyed
    shares = {
        (left, right): (find_rows(own, ids) >= 0).sum() / min(len(own), len(ids))
        for left, own in ours.items()
        for right, ids in theirs.items()
        if not repeated(ids)
    }
    if not shares:
        return labels, table
    left, right = max(shares, key=shares.__getitem__)
    if shares[left, right] <= 0.5:
        if not any(all(map(str.isdigit, ids)) for ids in (ours[left], theirs[right])):
            warnings.warn(
                f"The rows of {table.source} were taken in order, as {left} ({listing(ours[left], 3)}) and "
                f"{right} ({listing(theirs[right], 3)}) are not the same ids. {BY_ORDER}",
                stacklevel=3,
            )
        return labels, table
    if labels is None or right in keyed:
        warnings.warn(f"The samples were matched by their ids, from {left} and {right}.", stacklevel=3)
    if right in keyed:
        cells = as_cells(pd.Series(keyed[right], table.columns[0].cells.index, object))
        table = replace(table, columns=[Column("row.names", table.source, cells), *table.columns])
    return ours[left], table
