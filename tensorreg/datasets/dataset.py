"""Samples together with what is known about them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tensorreg.io.labelled import LabelledArray
from tensorreg.io.space import ImageSpace


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Dataset:
    """Samples together with what is known about them.

    Attributes
    ----------
    name, credit : str
        The source, and who made the data.
    X : ndarray of shape (n_samples, p_1, …, p_D)
        NaN where an entry is missing. `labelled()` gives it with its labels.
    sample_ids, sample_name : ndarray of shape (n_samples,), and str
        The ids as text, "0", "1", … where the source has none; and the name of their axis.
    has_ids : bool
        False if a file that the runner read has no ids, so that `sample_ids` only number its rows.
    mode_names, mode_labels : lists
        The name of each axis of a sample, and the labels along it or None.
    y, target_name : ndarray of shape (n_samples, …) and str, or None
        The target: numbers, or text for named classes.
    event, grades, outcome_names : ndarray or None, and lists
        With `event`, y is a time. `grades` is the order that its categories declare, and `outcome_names`
        names its columns if it has several.
    covariates, covariate_names : ndarray of shape (n_samples, n_covariates) or None, and list
        Text is coded as 0/1 columns.
    categories : ndarray of shape (n_samples, n_categorical) or None
        That text.
    groups, sample_weight, offset, order : ndarray of shape (n_samples,) or None
        As `evaluate` takes them.
    positive : str or None
        Of two classes, the one that is the finding.
    caveat : str
        What is known to be wrong with a held-out score of these data, if anything. The runner warns of it.
    space : ImageSpace or None
        Where the entries of a sample lie in the images that they came from.
    coding : dict
        JSON values that say how to read new data in the same way.
    arrays : dict of LabelledArray
        Several arrays of the same subjects. X and its labels are then those of the first.
    columns : dict of ndarray
        For a decomposition, every column of the subjects' table: numbers with NaN in gaps, or text with "".

    Examples
    --------
    >>> from tensorreg.datasets import load_serology
    >>> load_serology().labelled().values.shape
    (270, 6, 11)
    """

    name: str
    X: np.ndarray
    sample_ids: np.ndarray
    mode_names: list[str]
    mode_labels: list[np.ndarray | None]
    sample_name: str = "sample"
    y: np.ndarray | None = None
    target_name: str | None = None
    covariates: np.ndarray | None = None
    covariate_names: list[str] = field(default_factory=list)
    groups: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    space: ImageSpace | None = None
    credit: str = ""
    coding: dict[str, Any] = field(default_factory=dict)
    event: np.ndarray | None = None
    grades: list[str] = field(default_factory=list)
    outcome_names: list[str] = field(default_factory=list)
    arrays: dict[str, LabelledArray] = field(default_factory=dict)
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    categories: np.ndarray | None = None
    has_ids: bool = True
    order: np.ndarray | None = None
    positive: str | None = None
    caveat: str = ""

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
