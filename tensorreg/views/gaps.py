"""A view of which entries a sample lacks."""

from dataclasses import dataclass

from torch import Tensor

from tensorreg.labels.labels import Labels
from tensorreg.samples import Samples
from tensorreg.samples.mapped import Change
from tensorreg.views.base import NotApplicableError, View


@dataclass(eq=False, repr=False)
class MissingEntries(View):
    """1 where an entry is NaN or infinite, and 0 elsewhere.

    **What was measured can give the outcome away**: a patient who died has no later visits. Use this view
    only if the gaps are known before the outcome is.

    Attributes
    ----------
    shape_ : tuple
        Of a transformed sample, which is that of a sample.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg.views import MissingEntries
    >>> MissingEntries().fit_transform(np.array([[1.0, np.nan], [2.0, 3.0]])).tolist()
    [[0.0, 1.0], [0.0, 0.0]]
    """

    _title = "missing entries"
    _reads = "gaps"

    def _learn(self, samples: Samples, names: list[str], labels: Labels) -> None:
        if samples.first_nonfinite() is None:
            raise NotApplicableError("no entry is missing")
        self.shape_ = samples.sample_shape
        self.names_ = names
        self.labels_ = labels

    def _change(self, like: Tensor) -> Change:
        return lambda block: (~block.isfinite()).to(block.dtype)
