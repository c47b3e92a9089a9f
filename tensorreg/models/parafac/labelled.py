"""Matching by name what accompanies a labelled tensor: masks, groups, factors and priors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tensorreg.labels.labels import (
    Labels,
    Names,
    as_labelled,
    axes_by_name,
    bare,
    find_labels,
    is_labelled,
    is_named,
    is_pandas,
    is_xarray,
    only_counts,
    read_axes,
    take,
    transpose,
)

Axes = tuple[Names, Labels]


def axes_of(value: Any) -> Axes | None:
    return read_axes(value) if is_labelled(value) else None


def axes_of_parts(parts: Sequence[Any]) -> Axes:
    """The axes of a tensor of which each of `parts`, a factor or a vector, describes one mode."""
    firsts = [axes_of(part) or ([None], [None]) for part in parts]
    return [next(iter(names), None) for names, _ in firsts], [next(iter(own), None) for _, own in firsts]


def _match(own: Axes, wanted: Axes, what: str, source: str) -> list[tuple[int, np.ndarray | None]]:
    """For each wanted axis, which of `own` it is, and where that has its labels if both have some."""
    names = [name or f"mode {axis}" for axis, name in enumerate(wanted[0])]
    matches = []
    for axis, name, labels in zip(axes_by_name(own[0], names[1:]), names, wanted[1]):
        own_name, own_labels = own[0][axis], own[1][axis]
        named, positions = is_named(name) and is_named(own_name), None
        if labels is not None and own_labels is not None and (named or not only_counts(labels, own_labels)):
            positions = find_labels(labels, own_labels, f"{what}, in mode {name!r},", source, spare=True)
        elif named and name != own_name:
            raise ValueError(f"{what} has the mode {own_name!r} where {source} has {name!r}.")
        matches.append((axis, positions))
    return matches


def match_array(value: Any, Z: Any, what: str) -> Any:
    """The numbers of `value`, which has an axis for each of Z's, in the order of Z."""
    if is_xarray(value) and is_xarray(Z) and set(value.dims) < set(Z.dims):
        value = value.expand_dims([dim for dim in Z.dims if dim not in value.dims])
    own, wanted = axes_of(value), axes_of(Z)
    if own and wanted and len(own[0]) == len(wanted[0]):
        matches = _match(own, wanted, what, "Z")
        for axis, positions in matches:
            value = value if positions is None else take(value, positions, axis)
        value = transpose(value, [axis for axis, _ in matches])
    return bare(value)


def match_parts(
    parts: Sequence[np.ndarray], own: Axes, wanted: Axes | None, what: str, source: str = "Z"
) -> list[np.ndarray]:
    """`parts`, one for each of the axes `own`, in the order of the wanted axes and their labels."""
    if wanted is None or len(parts) != len(wanted[0]):
        return list(parts)
    return [parts[axis] if at is None else parts[axis][at] for axis, at in _match(own, wanted, what, source)]


def labelled_places(Z: Any) -> Any:
    """Labelled Z with each entry replaced by its position, to learn where an alignment takes the entries."""
    shape = bare(Z).shape
    return with_values(Z, np.arange(np.prod(shape)).reshape(shape))


def with_values(Z: Any, values: np.ndarray) -> Any:
    """These values under the labels of Z, if it has any."""
    if is_pandas(Z):
        return type(Z)(values, Z.index, Z.columns)
    if is_xarray(Z):
        return Z.copy(data=values)
    labelled = as_labelled(Z)
    return replace(labelled, values=values) if is_labelled(labelled) else values
