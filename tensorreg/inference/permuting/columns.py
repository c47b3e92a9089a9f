"""The entries of X as columns, whose products with a test's rows are correlations."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tensorreg.inference.permuting.contrasts import Contrasts
from tensorreg.inference.permuting.flips import Flips
from tensorreg.inference.permuting.regions import Regions
from tensorreg.labels.messages import caller_level
from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.progress import track
from tensorreg.runtime.transfer import fetch
from tensorreg.samples import Samples

Test = Contrasts | Flips

_CACHED_BYTES = 2**22  # So many bytes of the permutations' products with some entries stay in a CPU's cache.


def as_statistic(correlations: Tensor, test: Test) -> Tensor:
    """t, or F where the test has several contrasts."""
    squares = correlations.double().square()
    ratio = test.freedom * squares / (1 - squares).clamp_min(1e-15)
    return correlations.sign() * ratio.sqrt() if test.width == 1 else ratio / test.width


def family_wise(observed: np.ndarray, null_maxima: np.ndarray) -> np.ndarray:
    """The p-values of the sizes of `observed`."""
    # Rounding must not break a tie with a permutation that changes nothing.
    below = np.searchsorted(np.sort(null_maxima), np.abs(observed) * (1 - 1e-5))
    return (1 + len(null_maxima) - below) / (1 + len(null_maxima))


@dataclass(frozen=True, eq=False)
class Columns:
    """The entries, or with `pooling` the regions' means, some at a time."""

    samples: Samples
    test: Test
    pooling: Regions | None = None
    _kept: list[Tensor] = field(default_factory=list, init=False)

    def blocks(self, warns: bool = True) -> Iterator[Tensor]:
        """A column is of unit length, or zero if it does not vary."""
        samples = self.samples
        has_gaps = False
        slabs = (slab.flatten(1) for _, slab in samples.slabs(budget(samples.device) // 8))
        for block in track(slabs if self.pooling is None else [self.pooling.means(samples)], "Entries"):
            if not block.sum(0).isfinite().all():
                block = block.nan_to_num(torch.nan, torch.nan, torch.nan)
                has_gaps |= bool((block.isnan().any(0) & ~block.isnan().all(0)).any())
            yield self.test.columns(block)
        if has_gaps and warns:
            whose = " in that subject" if isinstance(self.test, Flips) else ""
            message = f"X has gaps, which the test of entries fills with each entry's mean{whose}."
            warnings.warn(message, stacklevel=caller_level())

    @cached_property
    def like(self) -> Tensor:
        return torch.empty(0, dtype=self.samples.dtype, device=self.samples.device)

    @cached_property
    def varies(self) -> np.ndarray:
        """Whether each column does. Half of a scan lies outside the brain."""
        return fetch(torch.cat([block.any(0) for block in self.blocks(warns=False)]))[0]

    def varying(self) -> Iterator[Tensor]:
        """The columns that vary. They are read once if they fit the budget, and else in every pass."""
        if self._kept:
            yield from self._kept
            return
        fits = self.samples.n * self.varies.sum() * self.like.element_size() <= budget(self.like.device) // 2
        for block in self.blocks(warns=False):
            block = block[:, block.any(0)]
            if fits:
                self._kept.append(block)
            yield block

    def maximum_test(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each column's statistic and family-wise p-value, and each permutation's largest statistic."""
        observed = []
        largest = None
        for block in self.blocks():
            used = block.any(0)
            varying = block if used.all() else block[:, used]
            maxima = []
            for number, table in enumerate(self.test.tables(block)):
                first, found = _largest(table, varying, self.test.width)
                maxima.append(found)
                if number == 0:
                    observed.append(block.new_zeros(len(used)).masked_scatter_(used, first))
            largest = torch.cat(maxima) if largest is None else torch.maximum(largest, torch.cat(maxima))
        assert largest is not None
        both = (torch.cat(observed), largest[1:])
        correlations, null, statistics, null_maxima = fetch(
            *both, *(as_statistic(r, self.test) for r in both)
        )
        return statistics, family_wise(correlations, null), null_maxima


def _largest(table: Tensor, columns: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The first contrast's correlations, and each one's largest. Each has `width` rows of `table`."""
    first = [columns.new_zeros(0)]
    largest = columns.new_zeros(len(table) // width)
    room = min(_CACHED_BYTES, budget() // 4) if columns.is_cpu else budget(columns.device) // 4
    for run in batches(columns.shape[1], table[:, 0].nbytes, room) if columns.numel() else ():
        products = table @ columns[:, run]
        if width > 1:
            products = products.view(len(largest), width, -1).square().sum(1).sqrt()
        first.append(products[0].clone())
        largest = torch.maximum(products.abs_().amax(1), largest)
    return torch.cat(first), largest
