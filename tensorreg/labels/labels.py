"""Names of axes and labels along them, as xarray, pandas and our readers carry them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from tensorreg.labels.names import as_labels, listing, locate, locate_axes, name_key, repeated
from tensorreg.labels.surfaces import holds_images
from tensorreg.runtime.libraries import is_from, is_pandas, is_xarray
from tensorreg.samples import Samples

Names = list[str | None]
Labels = list[np.ndarray | None]

_MADE_UP = re.compile(r"dim_\d+|mode \d+")  # for an axis that nobody named: by xarray, and by us


@runtime_checkable
class Labelled(Protocol):
    """What this layer needs of `io.LabelledArray`."""

    values: Any
    names: Names
    labels: Labels
    space: Any

    def transpose(self, axes: Sequence[int]) -> Self: ...
    def take(self, positions: np.ndarray, axis: int) -> Self: ...
    def in_space(self, description: dict[str, Any]) -> Self: ...


def as_labelled(value: Any) -> Any:
    """MNE's epochs and nibabel's images as a `LabelledArray`, by their readers; anything else as it is."""
    if holds_images(value):
        from tensorreg.io.images.held import from_images

        return from_images(value)
    if is_from(value, "mne.epochs", "BaseEpochs"):
        from tensorreg.io.recordings.epochs import from_epochs

        return from_epochs(value)
    return value


def is_labelled(value: Any) -> bool:
    return is_xarray(value) or is_pandas(value) or holds_images(value) or bare(value) is not value


def bare(value: Any) -> Any:
    """The numbers of a `LabelledArray`, which may be `Samples` or a file; anything else as it is."""
    if value is None or isinstance(value, np.ndarray) or is_xarray(value):  # checking a protocol is slow
        return value
    value = as_labelled(value)
    return value.values if isinstance(value, Labelled) else value


def read_axes(value: Any) -> tuple[Names, Labels]:
    """The name and the labels of each axis of labelled input."""
    if is_xarray(value):
        labels = [np.array(value.coords[dim]) if dim in value.coords else None for dim in value.dims]
        return [str(dim) for dim in value.dims], labels
    if is_pandas(value):
        names = [None if axis.name is None else str(axis.name) for axis in value.axes]
        return names, [np.array(axis) for axis in value.axes]
    value = as_labelled(value)
    return list(value.names), list(value.labels)


def take(value: Any, positions: np.ndarray, axis: int) -> Any:
    """Labelled input's entries at `positions`, with their labels; no copy if that changes nothing."""
    if np.array_equal(positions, np.arange(bare(value).shape[axis])):
        return value
    return (
        value.isel({value.dims[axis]: positions})
        if is_xarray(value)
        else as_labelled(value).take(positions, axis)
    )


def take_samples(X: Any, rows: np.ndarray) -> Any:
    """These rows of X, with the names and labels of its modes."""
    if isinstance(X, Mapping):
        return {name: take_samples(each, rows) for name, each in X.items()}
    if bare(X := as_labelled(X)) is not X:
        return replace(X, values=take_samples(bare(X), rows), labels=[None, *X.labels[1:]])
    if is_labelled(X):
        return take(X, rows, 0)
    return X.select(rows) if isinstance(X, Samples) else X[rows]


def transpose(value: Any, axes: Sequence[int]) -> Any:
    if list(axes) == sorted(axes):
        return value
    if is_xarray(value):
        return value.transpose(*(value.dims[axis] for axis in axes))
    return value.T if is_pandas(value) else as_labelled(value).transpose(axes)


def is_named(name: str | None) -> bool:
    return name is not None and not _MADE_UP.fullmatch(name)


def find_mode(mode: object, names: Names, what: str) -> int:
    """The axis that the argument `what` gives by its number or its name."""
    if isinstance(mode, int | np.integer) and not isinstance(mode, bool) and -len(names) <= mode < len(names):
        return int(mode) % len(names)
    keys = [name_key(name or f"mode {axis}") for axis, name in enumerate(names)]
    if isinstance(mode, str) and name_key(mode) in keys:
        return keys.index(name_key(mode))
    named = f", or one of {listing(filter(None, names))}" if any(names) else ""
    raise ValueError(f"{what} takes a mode's number, from 0 to {len(names) - 1}{named}; got {mode!r}.")


def is_numbered(labels: np.ndarray) -> bool:
    """Whether the labels are 0, 1, 2, …, as pandas makes them up."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def find_labels(
    wanted: np.ndarray, own: np.ndarray, what: str, source: str, spare: bool = False
) -> np.ndarray:
    """Where `what`, whose labels are `own`, has each label of `source`. With `spare` it may have more."""
    wanted, own = label_text(wanted), label_text(own)
    if np.array_equal(wanted, own):
        return np.arange(len(own))
    positions = locate(wanted, own)
    absent, extra = wanted[positions < 0], own[~np.isin(own, own[positions[positions >= 0]])]
    problems = [f"lacks {len(absent)} label(s) of {source}: {listing(absent)}"] if len(absent) else []
    if len(extra) and (problems or not spare):
        problems.append(f"has {len(extra)} label(s) that {source} has not: {listing(extra)}")
    if not problems and (twice := repeated(own[np.isin(own, own[positions])])):
        problems.append(f"has several entries labelled {listing(twice)}, in another order than {source}")
    if problems:
        raise ValueError(f"{what} {', and '.join(problems)}.")
    return positions


def label_text(labels: np.ndarray) -> np.ndarray:
    """Labels as text, so that 7 matches "7", and a date matches itself at any precision."""
    labels = np.asarray(labels)
    return np.datetime_as_string(labels, "auto") if labels.dtype.kind == "M" else as_labels(labels)


def read_mode_labels(X: Any, order: int) -> tuple[list[str] | None, Labels | None]:
    """The names and labels of the last `order` axes of `X`, or None for a plain array."""
    if not is_labelled(X):
        return None, None
    names, labels = read_axes(X)
    named = [name or f"mode {axis}" for axis, name in enumerate(names)]
    return named[-order:], labels[-order:]


def read_space(X: Any) -> dict[str, Any] | None:
    """Where the entries of scans lie, as plain values."""
    X = as_labelled(X)
    return None if bare(X) is X or X.space is None else X.space.describe()


def align_modes(X: Any, names: list[str] | None, labels: Labels | None, space: Any = None) -> Any:
    """Put the modes of labelled input, and the entries along them, in the order of the fit."""
    X = as_labelled(X)
    if space is not None and read_space(X) is not None:
        X = X.in_space(space)
    if not is_labelled(X) or names is None or labels is None or len(read_axes(X)[0]) != len(names) + 1:
        return X
    X = transpose(X, axes_by_name(read_axes(X)[0], names))
    for axis, (name, known, own_name, own) in enumerate(
        zip(names, labels, *(a[1:] for a in read_axes(X))), 1
    ):
        renamed = is_named(name) and is_named(own_name) and name_key(name) != name_key(own_name)
        if known is None or own is None or (is_pandas(X) and only_counts(known, own)):
            if renamed:
                raise ValueError(f"X has the mode {own_name!r} where the fit had {name!r}.")
            continue
        what = "X, in its columns," if is_pandas(X) else f"Mode {own_name or name!r}"
        positions = find_labels(known, own, what, "the fit", spare=not is_pandas(X))
        if twice := repeated(positions):
            raise ValueError(f"{what} has one entry for {listing(own[twice])}, and the fit had several.")
        X = take(X, positions, axis)
    return X


def only_counts(known: np.ndarray, own: np.ndarray) -> bool:
    """Whether one table has pandas' made-up column numbers, and the other has labels of another kind."""
    return (is_numbered(known) or is_numbered(own)) and set(label_text(known)) != set(label_text(own))


def axes_by_name(own: Names, names: list[str]) -> list[int]:
    """The samples' axis, which is the first that no mode is named after, and then the axis of each mode."""
    return locate_axes([next((name for name in own if name not in names), None), *names], own)


def mode_positions(labels: np.ndarray | None) -> np.ndarray | None:
    """Where a mode's entries lie, if their labels are distinct numbers or dates, as such or as text."""
    if labels is None:
        return None
    labels = np.asarray(labels)
    if labels.dtype.kind in "OUST":
        import pandas as pd

        text = labels.astype(str)
        try:
            labels = text.astype(np.float64)
        except ValueError:
            labels = (
                pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True).tz_localize(None).to_numpy()
            )
    if labels.dtype.kind in "Mm":
        labels = (labels - labels[0]) / np.timedelta64(1, "D")
    positions = labels.astype(np.float64)
    return positions if np.isfinite(positions).all() and len(set(positions)) == len(positions) else None
