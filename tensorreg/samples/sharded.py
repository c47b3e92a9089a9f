"""X spread over the processes of a `torch.distributed` group.

Only X is spread. Every process holds y, the covariates and the weights whole, runs the same solver and gets
the same bits from each product, so all take the same branches and end with the same model.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from tensorreg.runtime import distributed
from tensorreg.samples.base import Samples, ScoreBySums
from tensorreg.samples.resident import ResidentSamples


class ShardedSamples(Samples):
    """The shares of all processes, one after another in the order of their ranks. Shares may be unequal.

    Parameters
    ----------
    share : Samples
        This process's samples. The shares follow each other in the order of the ranks.

    Examples
    --------
    In each process of a `torch.distributed` group:

    >>> model.fit(ShardedSamples(as_samples(my_rows)), y)  # doctest: +SKIP
    """

    sharded: ClassVar[bool] = True

    def __init__(self, share: Samples) -> None:
        require_group()
        self.sample_shape, self.dtype, self.device = share.sample_shape, share.dtype, share.device
        kind = f"{self.dtype} samples of shape {self.sample_shape} on {self.device.type}"
        counts, kinds = zip(*distributed.exchange("the sharing of X", [share.n, kind]))
        if len(set(kinds)) > 1:
            raise ValueError(f"The shares of X do not match: {'; '.join(dict.fromkeys(kinds))}.")
        self._hold(share, np.repeat(np.arange(len(counts)), counts))

    def _hold(self, share: Samples, owners: np.ndarray) -> None:
        """`owners` has each sample's process, whose share holds its samples in that order."""
        self.n, self._share, self._owners = len(owners), share, owners
        counts = np.bincount(owners)
        self._places = np.empty(self.n, dtype=np.int64)  # within the owner's share
        self._places[np.argsort(owners, kind="stable")] = np.concatenate([np.arange(c) for c in counts])
        self._width = int(counts.max())
        self._mine = torch.as_tensor(np.flatnonzero(owners == distributed.rank()), device=self.device)
        self._order = torch.as_tensor(owners * self._width + self._places, device=self.device)

    def _joined(self, step: str, part: Tensor) -> Tensor:
        """From a result per sample of this share, (…, share), to that of all samples, (…, n)."""
        distributed.meet(f"{step} {tuple(part.shape[:-1])} of {self.n} samples")
        padded = torch.nn.functional.pad(part, (0, self._width - part.shape[-1])).contiguous()
        return torch.cat(distributed.gather(padded), -1).index_select(-1, self._order)

    def _summed(self, step: str, part: Tensor) -> Tensor:
        distributed.meet(f"{step} {tuple(part.shape)} of {self.n} samples")
        with distributed.talking():
            dist.all_reduce(part)
        return part

    def _widest(self, extremes: Tensor) -> Tensor:
        """The lowest and the highest over all shares, from each share's (2, …)."""
        distributed.meet(f"the extremes of {self.n} samples")
        parts = torch.stack(distributed.gather(extremes.contiguous()))
        return torch.stack([parts[:, 0].amin(0), parts[:, 1].amax(0)])

    def reduce(self, vectors: Sequence[Tensor], mode: int, scale: Tensor | None = None) -> Tensor:
        return self._joined(f"the design of mode {mode}", self._share.reduce(vectors, mode, scale))

    def sweep(self, vectors: Sequence[Tensor], scale: Tensor | None = None) -> Iterator[Tensor]:
        for mode, design in enumerate(self._share.sweep(vectors, scale)):
            yield self._joined(f"the design of mode {mode}", design)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        return self._summed("a weighted sum", self._share.weighted_sum(weights[:, self._mine]))

    def squared_deviations(self, weights: Tensor, centre: Tensor) -> Tensor:
        return self._summed(
            "the deviations", self._share.squared_deviations(weights[..., self._mine], centre)
        )

    def score(self, coef: Tensor) -> Tensor:
        return ScoreBySums.apply(coef, self, lambda coef: self._joined("the scores", self._share.score(coef)))

    def read_slice(self, mode: int, index: int) -> Tensor:
        part = self._share.read_slice(mode, index).T
        return self._joined(f"slice {index} of mode {mode}", part).T.contiguous()

    def read_slab(self, run: slice) -> Tensor:
        part = self._share.read_slab(run).movedim(0, -1)
        return self._joined(f"the slab from {run.start}", part).movedim(-1, 0).contiguous()

    def first_nonfinite(self) -> tuple[tuple[int, ...], float] | None:
        found = self._share.first_nonfinite()
        if found:
            (row, *position), value = found
            found = (int(self._mine[row]), *position), value
        reports = [report for report in distributed.exchange("the check of X", found) if report]
        return min(((tuple(position), value) for position, value in reports), default=None)

    def _checksums(self) -> np.ndarray:
        part = torch.as_tensor(self._share.checksums, device=self.device)
        return self._joined("the checksums", part).cpu().numpy()

    def _select(self, rows: np.ndarray) -> Samples:
        owners = self._owners[rows]
        mine = self._places[rows][owners == distributed.rank()]
        chosen = copy.copy(self)
        vars(chosen).pop("checksums", None)
        chosen._hold(self._share._select(mine) if len(mine) else NoSamples(self), owners)
        return chosen


class NoSamples(ResidentSamples):
    """The share of a process that has none."""

    def __init__(self, like: Samples, dtype: torch.dtype | None = None, shape: Sequence[int] = ()) -> None:
        super().__init__(
            torch.empty(0, *(shape or like.sample_shape), dtype=dtype or like.dtype, device=like.device)
        )

    def reduce(self, vectors: Sequence[Tensor], mode: int, scale: Tensor | None = None) -> Tensor:
        return self.tensor.new_empty(*vectors[mode].shape, 0)


def require_group() -> None:
    if not (dist.is_available() and dist.is_initialized()):
        raise ValueError(
            "Sharded samples need a process group: start the script with torchrun, and call "
            "torch.distributed.init_process_group() first."
        )
