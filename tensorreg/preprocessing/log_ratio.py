"""Log-ratios of counts."""

import warnings
from dataclasses import dataclass

import numpy as np

from tensorreg.estimator.arguments import check_number
from tensorreg.labels.labels import (
    Labels,
    Names,
    find_mode,
)
from tensorreg.preprocessing.step import Step, finite_mean


@dataclass(eq=False, repr=False)
class LogRatio(Step):
    """The centred log-ratio of counts: each one's logarithm less the mean of those in its composition.

    A composition whose counts are all zero says nothing, and becomes a gap with a warning.

    Parameters
    ----------
    mode : int or str
        The mode of the parts, such as taxa.
    pseudocount : float
        Added to every count, as zero has no logarithm. For proportions, give one well below the smallest.

    Attributes
    ----------
    axis_ : int
        `mode` as a number.

    Examples
    --------
    >>> LogRatio().fit_transform([[0, 99]]).round(2)
    array([[-2.3,  2.3]])
    """

    mode: int | str = 1
    pseudocount: float = 1.0

    def _learn(self, values: np.ndarray, names: Names, labels: Labels) -> None:
        self.axis_ = find_mode(self.mode, names, "mode")
        if not self.axis_:
            raise ValueError("mode must be that of the parts of a composition, and not the samples'.")
        if 0 < np.nanmax(values) <= check_number("pseudocount", self.pseudocount):
            warnings.warn(
                f"No value exceeds pseudocount={self.pseudocount:g}, which will swamp them. For proportions, "
                "give one well below the smallest.",
                stacklevel=3,
            )

    def _change(self, values: np.ndarray) -> np.ndarray:
        for place in np.argwhere((values < 0) | (values + self.pseudocount == 0))[:1]:
            raise ValueError(
                f"X holds {values[tuple(place)]:g} at {tuple(place.tolist())}. Log-ratios need counts, and a "
                "pseudocount if some are zero."
            )
        empty = ~(values > 0).any(self.axis_, keepdims=True)
        if count := (empty & (values == 0).any(self.axis_, keepdims=True)).sum():
            warnings.warn(f"{count:,} composition(s) have no count at all. They become gaps.", stacklevel=3)
        logs = np.log(values + self.pseudocount)
        return np.where(empty, np.nan, logs - finite_mean(logs, self.axis_))
