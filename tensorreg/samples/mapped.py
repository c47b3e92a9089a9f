"""X with a function applied to each sample as it is read."""

import copy
import tempfile
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from tensorreg.runtime.memory import batches, budget, spare_memory
from tensorreg.samples.base import ChunkedSamples, Samples
from tensorreg.samples.resident import ResidentSamples
from tensorreg.samples.sharded import NoSamples, ShardedSamples
from tensorreg.samples.streamed import StreamedSamples, fits

Change = Callable[[Tensor], Tensor]  # from a block of samples to a new one

_CPU_BLOCK_BYTES = 2**21  # a change makes several temporaries, which should stay in cache


class MappedSamples(ChunkedSamples):
    def __init__(
        self, source: ChunkedSamples, change: Change, dtype: torch.dtype, shape: tuple[int, ...]
    ) -> None:
        self._source, self._change = source, change
        self.n, self.sample_shape = source.n, shape
        self.dtype, self.device = dtype, source.device

    def chunks(self) -> Iterator[tuple[slice, Tensor]]:
        limit = budget(self.device) // 32
        if self.device.type == "cpu":
            limit = min(limit, _CPU_BLOCK_BYTES)
        for rows, block in self._source.chunks():
            for run in batches(len(block), block[0].nbytes, limit):
                yield (
                    slice(rows.start + run.start, rows.start + run.stop),
                    self._change(block[run]).contiguous(),
                )

    def _select(self, rows: np.ndarray) -> Samples:
        return mapped(self._source.select(rows), self._change, self.dtype, self.sample_shape)


def _each_share(samples: Samples, convert: Callable[[ChunkedSamples], Samples]) -> Samples:
    if isinstance(samples, ShardedSamples):
        converted = copy.copy(samples)
        vars(converted).pop("checksums", None)
        converted._share = _each_share(samples._share, convert)
        converted.dtype, converted.sample_shape = converted._share.dtype, converted._share.sample_shape
        return converted
    if not isinstance(samples, ChunkedSamples):
        raise TypeError(
            f"{type(samples).__name__} gives no blocks of samples, so its entries cannot be changed."
        )
    return convert(samples)


def mapped(
    samples: Samples, change: Change, dtype: torch.dtype | None = None, shape: tuple[int, ...] | None = None
) -> Samples:
    """`change` of the samples, computed anew on every pass. It may give another `dtype` and `shape`."""
    dtype, shape = dtype or samples.dtype, shape or samples.sample_shape
    return _each_share(
        samples,
        lambda share: (
            MappedSamples(share, change, dtype, shape) if share.n else NoSamples(share, dtype, shape)
        ),
    )


def presence(samples: Samples) -> Samples:
    """1 where a sample has a value, and 0 in its gaps."""
    return mapped(samples, lambda block: block.isfinite().to(block.dtype))


def settled(samples: Samples, costly: bool) -> Samples:
    """Mapped samples for many passes: a copy if affordable, else a temporary file if they are `costly`."""
    result = _each_share(samples, lambda share: _settled(share, costly) if share.n else share)
    result.prepared = True
    return result


def _settled(samples: ChunkedSamples, costly: bool) -> Samples:
    size = samples.dense_bytes
    if size <= spare_memory() if samples.device.type == "cpu" else fits(samples):
        return ResidentSamples(gathered(samples))
    if not costly:
        return samples
    with tempfile.TemporaryFile(prefix="tensorreg-") as file:  # the mapping outlives the handle
        # Written, not mapped, so that a full disk is an error and not a signal.
        for _, block in samples.chunks():
            file.write(block.cpu().numpy().data)
        file.flush()
        array = np.memmap(file, f"f{samples.dtype.itemsize}", "r", shape=samples.shape)
    return StreamedSamples(array, samples.device, samples.dtype)


def whole(samples: Samples) -> Tensor:
    """All the samples, to read only: they are copied only if they are not resident."""
    return samples.tensor if isinstance(samples, ResidentSamples) else gathered(samples)


def gathered(samples: Samples) -> Tensor:
    """A copy of all the samples. Every process of a sharded fit gets the same."""
    if samples.device.type == "cpu":  # NumPy asks for huge pages, which fill several times as fast
        whole = torch.from_numpy(np.empty(samples.shape, f"f{samples.dtype.itemsize}"))
    else:
        whole = torch.empty(samples.shape, dtype=samples.dtype, device=samples.device)
    if isinstance(samples, ChunkedSamples):
        for rows, block in samples.chunks():
            whole[rows] = block
        return whole
    picks = torch.eye(samples.n, dtype=samples.dtype, device=samples.device)
    finite = presence(samples).weighted_sum(picks)
    values = mapped(samples, lambda block: block.nan_to_num(0, 0, 0)).weighted_sum(picks)
    return whole.copy_(values).masked_fill_(finite == 0, torch.nan)
