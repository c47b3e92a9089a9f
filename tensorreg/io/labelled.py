"""An array with the names of its axes and the labels along them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tensorreg.io.files import check_memory, format_shape
from tensorreg.io.orientation import Turn, describe_grid, find_turn
from tensorreg.io.space import OWN_MASK, ImageSpace, compare_time_steps
from tensorreg.labels.names import as_labels, listing, locate, locate_axes, name_key, repeated
from tensorreg.labels.surfaces import check_same_surface


@dataclass(frozen=True, eq=False)
class LabelledArray:
    """An array with the names of its axes and the labels along them. Models match new data by these.

    Parameters
    ----------
    values : ndarray
        The numbers, with the samples on axis 0.
    names : list of str or None
        The name of each axis.
    labels : list of ndarray or None
        The labels along each axis, as text.
    space : ImageSpace, optional
        Where the entries lie, for scans and sensors.

    Examples
    --------
    >>> import numpy as np
    >>> array = LabelledArray(np.ones((5, 2)), ["subject", "side"], [None, np.array(["left", "right"])])
    >>> array.in_order({"side": ["right", "left"]}).labels[1].tolist()
    ['right', 'left']
    """

    values: Any  # a NumPy array, or on the way to a model `Samples`
    names: list[str | None]
    labels: list[np.ndarray | None]
    space: ImageSpace | None = None

    @classmethod
    def plain(cls, values: np.ndarray) -> Self:
        return cls(values, [None] * values.ndim, [None] * values.ndim)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)

    def transpose(self, axes: Sequence[int]) -> Self:
        return replace(
            self,
            values=self.values.transpose(axes),
            names=[self.names[axis] for axis in axes],
            labels=[self.labels[axis] for axis in axes],
        )

    def take(self, positions: np.ndarray, axis: int) -> Self:
        """The entries at `positions` along `axis`; no copy if that is all of them in order."""
        if np.array_equal(positions, np.arange(self.values.shape[axis])):
            return self
        labels = [
            own[positions] if own is not None and i == axis else own for i, own in enumerate(self.labels)
        ]
        return replace(self, values=np.asarray(self.values).take(positions, axis), labels=labels)

    def in_order(self, order: Mapping[str, Sequence[Any]]) -> Self:
        """With the labels of each axis that `order` names in the order that it lists."""
        array, names = self, [name_key(name or "") for name in self.names]
        for name, listed in order.items():
            axis = names.index(name_key(str(name))) if name_key(str(name)) in names else None
            own = None if axis is None else self.labels[axis]
            if axis is None or own is None or (self.space is not None and self.space.is_nifti):
                known = [own for own, along in zip(self.names, self.labels) if own and along is not None]
                raise ValueError(
                    f"order names {name!r}, but the modes with labels are: {listing(known) or 'none'}."
                )
            wanted = as_labels(listed) if np.ndim(listed) == 1 else None
            if wanted is None or repeated(wanted):
                raise ValueError(f"The order of {name!r} must list each of its labels once; got {listed}.")
            ranks = locate(own, wanted)
            if (ranks < 0).any():
                raise ValueError(f"The order of {name!r} leaves out its label(s) {listing(own[ranks < 0])}.")
            array = array.take(np.argsort(ranks, kind="stable"), axis)
        return array

    def in_space(self, description: Mapping[str, Any]) -> Self:
        """These samples as those of a fit were, whose `space.describe()` is `description`.

        Scans are turned to its orientation, and get its mask and downsampling if they have none.
        """
        fitted, shape = ImageSpace.from_json(description), tuple(self.values.shape[1:])
        own = self.space or ImageSpace(shape, (1,) * len(shape))
        check_same_surface(own.surface, "X", fitted.surface, "the fit")
        is_placed = own.is_nifti and fitted.is_nifti
        is_done = self.space is None and shape != fitted.shape
        if is_done or not (is_placed or own.changes_images or fitted.changes_images):
            return self
        turn = turn_onto(own.shape, own.affine, "X", fitted.shape, fitted.affine, "the fit")
        compare_time_steps(own.time_step, "X", fitted.time_step, "the fit")
        gaps = own.gaps_beside(fitted, turn) if own.changes_images else None
        is_raw = fitted.changes_images and not own.changes_images
        if turn.changes_nothing and gaps is None and not is_raw:
            return self
        if not isinstance(self.values, np.ndarray):
            raise ValueError(
                f"X is stored otherwise than the scans of the fit: give it as an array. {OWN_MASK}"
            )
        return self._moved(fitted, turn, gaps, is_raw)

    def _moved(self, fitted: ImageSpace, turn: Turn, gaps: np.ndarray | None, is_raw: bool) -> Self:
        dtype = np.result_type(self.values, np.float32) if fitted.is_downsampled else self.values.dtype
        shape = (len(self.values), *fitted.sample_shape)
        check_memory("The samples in the space of the fit", shape, dtype, "Predict fewer at a time.")
        values, labels = np.empty(shape, dtype), list(fitted.labels) or [None] * len(fitted.shape)
        like = LabelledArray(np.broadcast_to(0, fitted.shape), self.names[1:], labels)
        for row, image in enumerate(turn.apply(self.values, 1)):
            if is_raw:
                image = fitted.to_sample(
                    conform(replace(like, values=image, labels=self.labels[1:]), "X", like, "the fit")
                )
            values[row] = image
        if gaps is not None:
            values[:, gaps] = np.nan
        return replace(
            self, values=values, labels=[self.labels[0], *fitted.sample_labels(labels)], space=fitted
        )


def turn_onto(
    shape: Sequence[int],
    affine: np.ndarray | None,
    name: str,
    target_shape: Sequence[int],
    target: np.ndarray | None,
    target_name: str,
) -> Turn:
    """The turn that puts an image on the target's grid, or an error that says how the two differ."""
    turn = find_turn(shape, affine, target_shape, target)
    if turn is not None:
        check_same_shape(turn.order(shape), name, target_shape, target_name)
        return turn
    advice = "Register them to one template, or if they are registered set resample (data.resample=true)."
    if sorted(shape) != sorted(target_shape):
        check_same_shape(shape, name, target_shape, target_name, advice)
    assert affine is not None and target is not None
    raise ValueError(
        f"The affine of {name} differs from that of {target_name}, so the same voxel is not the same place: "
        f"{describe_grid(shape, affine)}, against {describe_grid(target_shape, target)}. {advice}"
    )


def label_both_sides(matrix: LabelledArray) -> LabelledArray:
    """A symmetric matrix often names only its columns, and its rows are the same things."""
    known = [own for own in matrix.labels if own is not None]
    values = matrix.values
    if values.ndim != 2 or len(known) != 1 or not is_symmetric(values):
        return matrix
    return replace(matrix, labels=[known[0], known[0]])


def is_symmetric(values: np.ndarray) -> bool:
    return values.shape[0] == values.shape[1] > 1 and np.allclose(values, values.T, 1e-4, 0, equal_nan=True)


def conform(sample: LabelledArray, name: str, first: LabelledArray, first_name: str) -> np.ndarray:
    """The values of one sample, with the shape and the order of axes and labels of the first."""
    if sample.values.ndim != first.values.ndim:
        check_same_shape(sample.values.shape, name, first.values.shape, first_name)
    sample = sample.transpose(locate_axes(first.names, sample.names))
    for axis, (own, wanted) in enumerate(zip(sample.labels, first.labels)):
        if own is None or wanted is None or np.array_equal(own, wanted):
            continue
        positions = locate(wanted, own)
        if (positions < 0).any():
            raise ValueError(f"{name} lacks labels that {first_name} has: {listing(wanted[positions < 0])}.")
        if twice := repeated(wanted) or repeated(own):
            raise ValueError(
                f"{name} cannot be ordered like {first_name}: {listing(twice)} label several entries."
            )
        if len(extra := np.delete(own, positions)):
            raise ValueError(f"{name} has labels that {first_name} lacks: {listing(extra)}.")
        sample = sample.take(positions, axis)
        if sample.values.shape == (len(own), len(own)) and sample.labels[1 - axis] is None:
            warnings.warn(
                f"{name} is square and labels one side only, which was ordered like {first_name}. "
                "If the other side lists the same things, label it too.",
                stacklevel=2,
            )
    check_same_shape(sample.values.shape, name, first.values.shape, first_name)
    return sample.values


def best_labelled(labels: Mapping[str, Sequence[np.ndarray | None]]) -> str:
    """The first sample with the most labelled axes, by which the others are ordered."""
    counts = {name: sum(along is not None for along in own) for name, own in labels.items()}
    best = max(counts, key=lambda name: counts[name])
    if bare := [name for name, count in counts.items() if not count and counts[best]]:
        warnings.warn(
            f"{listing(bare)}: without labels, and taken to be in the order of {best}.", stacklevel=3
        )
    return best


def check_same_shape(
    shape: Sequence[int], name: str, first_shape: Sequence[int], first_name: str, advice: str = ""
) -> None:
    if tuple(shape) != tuple(first_shape):
        raise ValueError(
            f"Samples differ in shape: {name} is {format_shape(shape)}, "
            f"but {first_name} is {format_shape(first_shape)}. {advice}".strip()
        )
