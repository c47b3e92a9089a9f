"""What a file holds, by key. Each format builds a tree of these parts, and reads only what is chosen."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from tensorreg.io.files import ChoiceError, check_memory, format_shape
from tensorreg.io.labelled import LabelledArray, best_labelled, conform, label_both_sides
from tensorreg.labels.names import as_labels, listing

Kind = Literal["array", "text", "table", "other"]

TOO_LARGE = "A .npy file is read from disk as needed, whatever its size."
_LISTED_MEMBERS = 6


@dataclass(frozen=True)
class Item:
    """`read` gives a `LabelledArray`, or a DataFrame for a table."""

    kind: Kind
    description: str
    shape: tuple[int, ...] = ()
    read: Callable[[], Any] = lambda: None
    is_member: bool = False  # of a list that is itself an array, or the labels of another array
    is_factor: bool = False  # categories, even if they look like numbers
    is_main: bool = False  # what the file is about, so that it needs no key


@dataclass(frozen=True)
class Group:
    """Named parts. Those of a list, if they are arrays of one shape, also make one array of samples."""

    parts: dict[str, "Item | Group"]
    is_list: bool = False
    is_named: bool = True


def numbered_list(parts: Sequence[Item | Group], first: int = 1) -> Group:
    return Group({str(i): part for i, part in enumerate(parts, first)}, is_list=True, is_named=False)


def stored_array(what: str, shape: Sequence[int], dtype: Any, read: Callable[[], np.ndarray]) -> Item:
    """An array that is read when chosen, if it fits."""

    def checked() -> LabelledArray:
        check_memory(what, shape, dtype, TOO_LARGE)
        return LabelledArray.plain(read())

    return _describe(tuple(shape), np.dtype(dtype), checked)


def held_array(array: np.ndarray | LabelledArray) -> Item:
    labelled = array if isinstance(array, LabelledArray) else LabelledArray.plain(array)
    return _describe(labelled.values.shape, labelled.values.dtype, lambda: labelled)


def held_text(cells: Any) -> Item:
    return held_array(as_labels(cells))


def held_table(frame: pd.DataFrame) -> Item:
    return Item(
        "table", f"table of {len(frame)} rows and {frame.shape[1]} columns", frame.shape, lambda: frame
    )


def _describe(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[], LabelledArray]) -> Item:
    if dtype.kind in "US":
        return Item("text", f"{format_shape(shape)}, text", shape, read)
    if dtype.kind == "O":
        return Item("other", "Python objects, which only pickle could load")
    if dtype.kind not in "biuf":
        return Item("other", f"{format_shape(shape)}, {dtype.name}, not real numbers")
    return Item("array", f"{format_shape(shape)}, {dtype.name}", shape, read)


def _flatten(key: str, node: Item | Group) -> Iterator[tuple[str, Item]]:
    if isinstance(node, Item):
        yield key, node
        return
    stacked = _stack(key, node) if node.is_list else None
    if stacked is not None:
        yield key, stacked
    fields = dict(_fields(key, node)) if node.is_list else {}
    yield from ((f"{key}/{name}".lstrip("/"), item) for name, item in fields.items())
    for name, part in node.parts.items():
        for inner, item in _flatten(f"{key}/{name}".lstrip("/"), part):
            is_member = stacked is not None or inner.rpartition("/")[2] in fields
            yield inner, replace(item, is_member=True) if is_member else item


def _fields(key: str, group: Group) -> Iterator[tuple[str, Item]]:
    """Of a list with a record for each sample, each field as one array."""
    records = {
        name: part.parts for name, part in group.parts.items() if isinstance(part, Group) and part.is_named
    }
    if not records or len(records) < max(len(group.parts), 3 * group.is_named):
        return
    for field in next(iter(records.values())):
        if field not in group.parts and all(field in record for record in records.values()):
            members = {name: _with_wavelengths(record[field], record) for name, record in records.items()}
            stacked = _stack(key, replace(group, parts=members))
            if stacked is not None:
                yield field, stacked


def _with_wavelengths(matrix: Item | Group, record: dict[str, Item | Group]) -> Item | Group:
    """The package eemR keeps the wavelengths beside each matrix."""
    axes = [own for own in (record.get("em"), record.get("ex")) if isinstance(own, Item)]
    if (
        not isinstance(matrix, Item)
        or [own.shape for own in axes] != [(size,) for size in matrix.shape]
        or len(axes) < 2
    ):
        return matrix
    labels: list[np.ndarray | None] = [as_labels(own.read().values) for own in axes]
    return replace(
        matrix, read=lambda: LabelledArray(matrix.read().values, ["emission", "excitation"], labels)
    )


def _stack(key: str, group: Group) -> Item | None:
    members = {name: part for name, part in group.parts.items() if isinstance(part, Item)}
    if not members or len(members) < len(group.parts) or (group.is_named and len(members) == 1):
        return None
    kinds, shapes = {item.kind for item in members.values()}, [item.shape for item in members.values()]
    if kinds <= {"text", "array"} and len(kinds) == 1 and all(np.prod(shape) == 1 for shape in shapes):
        if group.is_named:
            return None
        return held_array(np.array([item.read().values.item() for item in members.values()]))
    # Named vectors are variables, not samples. A long list with one odd matrix is an error to report.
    even = len(set(shapes)) == 1 or (len(shapes) > _LISTED_MEMBERS and len(set(map(len, shapes))) == 1)
    if kinds != {"array"} or not even or (group.is_named and len(shapes[0]) < 2):
        return None

    def read() -> LabelledArray:
        check_memory(f"The list {key!r}", (len(shapes), *shapes[0]), np.float64, TOO_LARGE)
        samples = {
            f"{key}/{name}".lstrip("/"): label_both_sides(item.read()) for name, item in members.items()
        }
        first_name = best_labelled({name: sample.labels for name, sample in samples.items()})
        first = samples[first_name]
        values = np.stack([conform(sample, name, first, first_name) for name, sample in samples.items()])
        ids = as_labels(members) if group.is_named else None
        return LabelledArray(values, [None, *first.names], [ids, *first.labels])

    return Item(
        "array", f"list of {len(shapes)} arrays of {format_shape(shapes[0])}", (len(shapes), *shapes[0]), read
    )


class Contents:
    """The items of a file. Keys join the names of nested parts with "/"."""

    def __init__(self, path: Path, root: Item | Group, codes: Sequence[float] = ()) -> None:
        self.path, self.items, self.codes = path, dict(_flatten("", root)), codes

    def describe(self) -> dict[str, str]:
        """Every key but those of the members of a long list."""
        members = [key for key, item in self.items.items() if item.is_member]
        hidden = set(members) if len(members) > _LISTED_MEMBERS else set()
        return {key: item.description for key, item in self.items.items() if key not in hidden}

    def find(self, key: str) -> list[str]:
        """The keys that `key` may mean. It may be the end of one, and be written as in R or MATLAB."""
        if key in self.items:
            return [key]
        ending = "/" + _normal(key)
        found = [own for own in self.items if f"/{_normal(own)}".endswith(ending)]
        found = found or [own for own in self.items if f"/{_normal(own)}".lower().endswith(ending.lower())]
        return [own for own in found if not self.items[own].is_member] or found

    def choose(self, key: str | None, kinds: Sequence[Kind]) -> Item:
        """The item at `key`, or without a key the only one of these kinds."""
        wanted = "table" if kinds[0] == "table" else "array"
        if key is None:
            found = [own for own, item in self.items.items() if item.kind in kinds and not item.is_member]
            found = [name for name in found if self.items[name].is_main] or found
            problem = f"has {len(found)} {wanted}s, so a key must choose one" if found else f"has no {wanted}"
        else:
            found = self.find(key)
            problem = f"has {'several items' if found else 'nothing'} under the key {key!r}"
        if len(found) == 1 and self.items[found[0]].kind in kinds:
            return self.items[found[0]]
        if len(found) == 1:
            problem = f"has no {wanted} of numbers under the key {key!r}".replace("table of numbers", "table")
        holds = [f"{own} ({text})" if own else text for own, text in self.describe().items()]
        raise ChoiceError(f"{self.path} {problem}. It holds: {listing(holds, 30, quote=False) or 'nothing'}.")


def _normal(key: str) -> str:
    return re.sub(r"[/$.\[\]{}]+", "/", key).strip("/")
