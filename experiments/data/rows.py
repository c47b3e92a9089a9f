"""Finding each sample's row in a table: by id wherever both have ids, and only otherwise by order."""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np
import pandas as pd

from experiments.data.bids import are_one_subjects_scans, subject_rows
from experiments.data.options import Options
from tensorreg.io.files import format_shape
from tensorreg.io.tables.columns import Column, Table, as_cells
from tensorreg.io.tables.labels import locate_labels
from tensorreg.labels.bids import entities
from tensorreg.labels.names import (
    id_key,
    is_id_name,
    is_index_name,
    is_subject_name,
    listing,
    locate,
    name_key,
    repeated,
)
from tensorreg.study.ids import match_ids, say_respelled

BY_ORDER = "If the rows are in the order of the samples, set data.by_order=true."
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*(e[-+]?\d+)?", re.I)
_MOST_PAIRED = 8  # columns that are tried as one half of an id
_ENTITY_OF = {"participant": "sub", "subject": "sub", "session": "ses", "run": "run", "task": "task"}


def find_rows(labels: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """The position of each label's id, or else of its subject's, or −1. The ids may have been respelled."""
    rows = locate_labels(labels, ids)
    if (rows < 0).any():
        rows = np.where(rows >= 0, rows, subject_rows(labels, ids))
    return rows if (rows >= 0).all() else max(rows, match_ids(labels, ids), key=lambda own: (own >= 0).sum())


def id_parts(name: str | None) -> list[str]:
    """An id that spans columns is named "a + b"."""
    return [] if name is None else [name, *name.split(" + ")] if " + " in name else [name]


def named_ids(table: Table, name: str, bids: bool = False) -> Column:
    """The column `name`, or those of "a + b" as one. With `bids` it is spelled sub-01_ses-2 if it can be."""
    if " + " not in name or table.find(name):
        return table.column(name)
    parts = [table.column(own) for own in name.split(" + ")]
    keys = [_ENTITY_OF.get(name_key(own.name).removesuffix("id")) for own in parts]
    texts = [own.text().tolist() for own in parts]
    if bids and all(keys):
        texts = [[f"{key}-{cell.removeprefix(f'{key}-')}" for cell in own] for key, own in zip(keys, texts)]
    cells = pd.Series(["_".join(row) for row in zip(*texts)], parts[0].cells.index, object)
    return Column(name, table.source, as_cells(cells))


def id_candidates(table: Table, options: Options, bids: bool) -> Iterator[Column]:
    """The columns that have no other role and are no measurements, those named like ids first; then pairs."""
    roles = {name_key(name) for name in options.variables if name != options.groups}
    whole = [
        own for own in table.columns if not any(_FRACTION.fullmatch(text) for text in own.factorize()[1])
    ]
    named = [own for own in table.columns if _is_named(own)]
    columns = list(dict.fromkeys([*named, *whole]))
    yield from (own for own in columns if name_key(own.name) not in roles and len(table.columns) > 1)
    yield from filter(None, [table.row_numbers])
    halves = [own for own in columns if repeated(own.text()) and table.names.count(own.name) == 1]
    for first, second in permutations(halves[:_MOST_PAIRED], 2):
        if roles.isdisjoint([name_key(first.name)]) and not repeated(zip(first.text(), second.text())):
            yield named_ids(table, f"{first.name} + {second.name}", bids)


def id_column(table: Table, labels: np.ndarray, options: Options, is_named: bool = False) -> Column | None:
    """The column, or pair of them, that holds most of the samples' `labels`; None if order must do.

    Labels that count the samples are ids if `is_named`, as under a header "id". Else they may be made up, and
    only a column that is named like ids and has them all counts.
    """
    if options.by_order:
        return None
    counting = only_count(labels)
    made_up = counting and not is_named
    candidates = [
        own
        for own in id_candidates(table, options, bool(entities(labels[0])))
        if _is_named(own) or not made_up
    ]
    if repeated(labels) and any(np.array_equal(own.text(), labels) for own in table.columns):
        return None

    def merit(column: Column) -> tuple[float, int, bool, bool]:
        ids = column.text()
        # R puts an X before a name that is a number.
        exact = locate(_numbers_of(labels) if made_up else labels, ids)
        exact = max(exact, locate(labels, ids), key=lambda rows: (rows >= 0).sum())
        # A counter becomes any numbered ids by a prefix, and measurements may hold a few small numbers.
        rows = exact if made_up or (only_count(ids) and not _is_named(column)) else find_rows(labels, ids)
        share = (rows >= 0).sum() / min(len(labels), len(ids))
        needed = 0.99 if made_up or (counting and not _is_named(column)) else 0 if _is_named(column) else 0.5
        usable = share > needed and (not repeated(ids) or (_is_named(column) and not made_up and share > 0.5))
        return (rows >= 0).mean() * usable, len(set(rows)), not repeated(ids), bool((exact >= 0).any())

    merits = {own: merit(own) for own in candidates}
    best = max(merits, key=lambda own: merits[own], default=None)
    if best is not None and merits[best][0]:
        if counting and not is_id_name(best.name) and best.text().tolist() != labels.tolist():
            message = f"The rows of {table.source} were matched to the samples by their numbers. {BY_ORDER}"
            warnings.warn(message, stacklevel=2)
        return best
    if not made_up or labels[0].startswith("X"):
        _check_order(table, labels, [own for own in candidates if own.name in table.names], made_up)
    return None


def _check_order(table: Table, labels: np.ndarray, columns: list[Column], may_be_made_up: bool) -> None:
    """Where the table has ids of its own, refuse to go by order, or say so if it only may have."""
    distinct = [own for own in columns if not repeated(own.text())]
    # Unnamed numbers are a matrix's values, or left from the table that these rows were taken from.
    ids = [own for own in distinct if not own.is_numeric() or (own.is_named and not is_index_name(own.name))]
    for column in ids[:1] if len(table) > 1 else ():
        problem = (
            f"The samples are labelled {listing(labels, 3)}, but column {column.name!r} of "
            f"{table.source} has {listing(column.text(), 3)}."
        )
        if _is_named(column) and not (only_count(column.text()) or may_be_made_up):
            raise ValueError(f"{problem} Name the column of their ids with data.id. {BY_ORDER}")
        message = f"{problem} No column has their ids, so the rows were taken in order."
        warnings.warn(f"{message} data.by_order=true confirms that.", stacklevel=3)


def _is_named(column: Column) -> bool:
    return is_index_name(column.name) or is_id_name(column.name) or is_subject_name(column.name)


def _numbers_of(labels: np.ndarray) -> list[str]:
    return [re.sub("^[VX]", "", label) for label in labels]


def only_count(labels: np.ndarray) -> bool:
    """As the labels do that pandas and R make up: 0, 1, 2 or 1, 2, 3 or V1, V2, V3."""
    numbers = _numbers_of(labels)
    return any(numbers == [str(first + i) for i in range(len(labels))] for first in (0, 1))


def check_count(table: Table, shape: tuple[int, ...]) -> None:
    if len(table) == shape[0]:
        return
    hint = "Rows are taken in the order of the samples: is one absent, or a header, units, totals or notes?"
    if len(table) in shape:
        hint = (
            "Another axis has that length: set data.sample_axis to the axis of the samples (-1 is the last)."
        )
    raise ValueError(
        f"X has {shape[0]} samples ({format_shape(shape)}), but {table.source} has {len(table)} rows. {hint}"
    )


def read_ids(column: Column) -> np.ndarray:
    ids = column.text()
    for position in np.flatnonzero(ids == "")[:1]:
        raise ValueError(f"{column.where(position)} is empty: every row needs an id.")
    if twice := repeated(ids):
        raise ValueError(
            f"Column {column.name!r} of {column.source} has these ids more than once: {listing(twice)}."
        )
    return ids


def check_rows(
    column: Column, rows: np.ndarray, samples: Sequence[str] | np.ndarray, drop: bool, are_paths: bool = False
) -> np.ndarray:
    """The positions of the `samples` that have a row; `rows` is −1 where there is none."""
    ids, names = column.text(), np.asarray(samples)
    kept = np.flatnonzero(rows >= 0)
    unused = np.delete(ids, rows[kept])
    if len(kept) < len(rows):
        problem = f"Column {column.name!r} of {column.source} has no id for {listing(names[rows < 0])}"
        if not drop or not len(kept):
            spare = f" Its unmatched ids are {listing(unused)}." if len(unused) else ""
            advice = " Set data.drop_incomplete=true to leave such samples out." if len(kept) else ""
            raise ValueError(f"{problem}.{spare}{advice}")
        warnings.warn(f"{problem}; left out.", stacklevel=2)
    if twice := [row for row in repeated(rows[kept]) if not are_one_subjects_scans(names[rows == row])]:
        shared = [f"{str(ids[row])!r} ({listing(names[rows == row], 3)})" for row in twice]
        raise ValueError(
            f"These ids belong to more than one sample: {listing(shared, 5, quote=False)}. "
            "Several scans of a subject need names such as sub-01_ses-2 or sub-01_run-2."
        )
    note_spelling(column, ids[rows[kept]], names[kept], are_paths)
    if len(unused):
        warnings.warn(
            f"{len(unused)} id(s) in {column.source} have no sample and are left out: {listing(unused, 20)}.",
            stacklevel=2,
        )
    return kept


def _spaced(text: str) -> str:
    return " ".join(["", *re.findall(r"[^\W_]+", text.casefold()), ""])


def note_spelling(column: Column, ids: np.ndarray, names: np.ndarray, are_paths: bool = False) -> None:
    """Say so if matched ids differ by more than a spreadsheet does to them. A path holds more than its id."""
    for own, name in zip(ids, names):
        parts = own.casefold().split("_")
        is_bids = len(entities(name)) > 1 and all(_spaced(part) in _spaced(name) for part in parts)
        holds = is_bids or (are_paths and all(part in name.casefold() for part in parts))
        if not holds and id_key(own) != id_key(name):
            say_respelled(f"Column {column.name!r} of {column.source}", own, name)
            return
