"""One array of a study, as it was given and as the solvers hold it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from tensorreg.labels.labels import (
    Labels,
    as_labelled,
    bare,
    is_labelled,
    label_text,
    read_axes,
    read_mode_labels,
    read_space,
    take_samples,
)
from tensorreg.samples import Samples, as_samples, resolve_device
from tensorreg.samples.convert import check_array_like
from tensorreg.samples.survey import survey
from tensorreg.study.matching import Data
from tensorreg.study.reuse import selected


def read_array(X: object, name: str = "X") -> Data:
    """X as something with a shape. Its numbers are not looked at, since a pipeline may take other things."""
    X = as_labelled(X)
    check_array_like(X, name)
    if isinstance(X, list | tuple):
        _check_alike(X, name)
    array = X if hasattr(bare(X), "shape") else np.asarray(X)
    if not bare(array).shape:
        raise ValueError(f"{name} must be an array with the samples on axis 0; got a {type(X).__name__}.")
    return array


def _check_alike(samples: list[object] | tuple[object, ...], name: str) -> None:
    """A list is stacked by position, which is wrong if its samples have their labels in different orders."""
    first = None
    for position, sample in enumerate(samples):
        if not is_labelled(sample):
            return
        labels = [None if along is None else label_text(along).tolist() for along in read_axes(sample)[1]]
        first = first or labels
        if labels != first:
            raise ValueError(
                f"{name} is a list, and its sample {position} has other labels than its sample 0, or has "
                "them in another order. Join the samples by their labels first, as xarray.concat does."
            )


@dataclass(frozen=True, eq=False)
class Array:
    """Some rows of a user's array. They are copied only when they are asked for."""

    source: Data
    rows: np.ndarray | None = None  # None for all of them
    samples: Samples | None = None  # those rows on a device, once they are held there

    @property
    def shape(self) -> tuple[int, ...]:
        shape = tuple(bare(self.source).shape)
        return shape if self.rows is None else (len(self.rows), *shape[1:])

    @property
    def data(self) -> Data:
        """The rows as the same kind of array that was given, with the labels of its modes."""
        return self.source if self.rows is None else take_samples(self.source, self.rows)

    @property
    def mode_labels(self) -> tuple[list[str] | None, Labels | None]:
        return read_mode_labels(self.source, len(self.shape) - 1)

    @property
    def space(self) -> dict[str, object] | None:
        return read_space(self.source)

    def on(self, device: str | torch.device | None = None, once: bool = False) -> Samples:
        """The rows as `Samples`. Those that are held already stay where they are."""
        if self.samples is not None:
            return self.samples
        values = bare(self.source)
        samples = as_samples(values, resolve_device(device, values), once=once)
        return samples if self.rows is None else samples.select(self.rows)

    def take(self, rows: np.ndarray) -> Self:
        samples = None if self.samples is None else selected(self.samples, rows)
        return replace(self, rows=rows if self.rows is None else self.rows[rows], samples=samples)


def present_rows(samples: Samples) -> np.ndarray:
    """The samples that have any value."""
    return np.flatnonzero(np.isfinite(survey(samples, np.zeros(0, np.int64)).by_sample[0]))
