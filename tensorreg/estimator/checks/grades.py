"""The order of grades, which y itself must give."""

from typing import Any

import numpy as np

from tensorreg.labels.names import listing
from tensorreg.labels.outputs import to_numpy


def read_grades(y: Any) -> np.ndarray:
    """The grades that occur, from the lowest up: numbers by value, and ordered categories as declared."""
    values, dtype = to_numpy(y).ravel(), getattr(y, "dtype", None)
    if getattr(dtype, "ordered", False):
        declared = np.array(dtype.categories.tolist())  # type: ignore[union-attr]
        return declared[np.isin(declared, values)]
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"The grades {listing(dict.fromkeys(map(str, values)))} have no order. Pass numbers, or "
            "pandas.Categorical(y, [lowest, …, highest], ordered=True)."
        )
    return np.unique(values)


def grade_codes(y: np.ndarray, grades: np.ndarray) -> np.ndarray:
    """Each sample's place among the `grades`."""
    order = np.argsort(grades)
    return order[np.searchsorted(grades[order], y.astype(grades.dtype))]
