"""Samples together with what is known about them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tensorreg.io.labelled import LabelledArray
from tensorreg.io.space import ImageSpace


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Dataset:
    """X has the samples on axis 0, and NaN where an entry is missing. Other arrays have a row per sample."""

    name: str
    X: np.ndarray
    sample_ids: np.ndarray  # text; "0", "1", ... where the source has no ids
    mode_names: list[str]  # one for each axis of a sample
    mode_labels: list[np.ndarray | None]  # text, along each of those axes
    sample_name: str = "sample"
    y: np.ndarray | None = None  # numbers, or text for named classes
    target_name: str | None = None
    covariates: np.ndarray | None = None  # (n, q), text columns dummy-coded
    covariate_names: list[str] = field(default_factory=list)
    groups: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    space: ImageSpace | None = None  # where the entries of a sample lie in the images they came from
    credit: str = ""
    coding: dict[str, Any] = field(default_factory=dict)  # JSON-ready: how to read new data in the same way
    event: np.ndarray | None = None  # with it, `y` is a time
    grades: list[str] = field(default_factory=list)  # the order that the target's categories declare
    outcome_names: list[str] = field(default_factory=list)  # of the columns of a `y` with several
    # Several arrays of the same subjects, by name. X and its labels are then those of the first.
    arrays: dict[str, LabelledArray] = field(default_factory=dict)
    # For a decomposition: every column of the subjects' table, as numbers with NaN, or as text with "" in
    # gaps.
    columns: dict[str, np.ndarray] = field(default_factory=dict)

    def labelled(self, values: Any = None, rows: np.ndarray | slice = slice(None)) -> LabelledArray:
        """The `rows` of X, or `values` that hold them, with the names, labels and space for a model."""
        names: list[str | None] = [self.sample_name, *self.mode_names]
        labels = [self.sample_ids[rows], *self.mode_labels]
        return LabelledArray(self.X[rows] if values is None else values, names, labels, self.space)

    def __repr__(self) -> str:
        facts = f"shape={self.X.shape}, modes={self.mode_names}, target={self.target_name!r}"
        return f"Dataset({self.name!r}, {facts})"


def numbered(count: int) -> np.ndarray:
    """Ids for samples that have none."""
    return np.arange(count).astype(str)
