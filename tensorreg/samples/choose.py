"""Which way to hold an array."""

import warnings
from typing import Any

import torch
from numpy.typing import ArrayLike

from tensorreg.runtime import distributed
from tensorreg.runtime.memory import budget, measure_card, spare_memory
from tensorreg.samples.base import Samples, fits
from tensorreg.samples.convert import resolve_device, sample_array, to_tensor, working_dtype
from tensorreg.samples.lazy import LazyArray
from tensorreg.samples.loading import is_mapped, is_ready, is_transposed
from tensorreg.samples.resident import ResidentSamples
from tensorreg.samples.sharded import NoSamples, ShardedSamples, require_group
from tensorreg.samples.streamed import StreamedSamples
from tensorreg.samples.transposed import memory_order

_CHEAP_TRANSPOSE_BYTES, _SLOW_TRANSPOSE_BYTES = 2**20, 2**26


def as_samples(
    X: Any, device: str | torch.device | None = None, dtype: torch.dtype | None = None, *, once: bool = False
) -> Samples:
    """Hold `X`, of shape (n, p_1, …, p_D), for computing on `device`. `Samples` pass through.

    It is streamed if it is a large file or lazy array, or if it would need a copy that is not affordable.
    With `once`, as for a prediction, it is read too seldom for a reordered copy to pay.

    Parameters
    ----------
    X : array of shape (n_samples, p_1, …, p_D)
        In memory, mapped, or read by slices.
    device : str or torch.device, optional
        Where to compute; by default where X is.
    dtype : torch.dtype, optional
        The type to compute in; by default float32 for floats of up to 32 bits, else float64.
    once : bool
        Whether X will be read only once, so that no copy is worth making.

    Returns
    -------
    Samples
        Which every supervised model takes as X.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.ones((6, 4, 3), np.float32)
    >>> as_samples(X).select(np.arange(2)).n
    2
    """
    samples = X if isinstance(X, Samples) else _hold(X, device, dtype, once)
    if samples.device.type == "cuda":
        measure_card(samples.device)
    return samples


def _hold(X: ArrayLike, device: str | torch.device | None, dtype: torch.dtype | None, once: bool) -> Samples:
    array, device = sample_array(X), resolve_device(device, X)
    dtype = dtype or working_dtype(array)
    size = array.nbytes // array.itemsize * dtype.itemsize
    if isinstance(array, LazyArray):
        streamed = StreamedSamples(array, device, dtype)
        return streamed.load() if fits(streamed) else streamed
    if once and size > _CHEAP_TRANSPOSE_BYTES and memory_order(array):
        return StreamedSamples(array, device, dtype)
    in_place = is_ready(array, device, dtype) and not is_mapped(array)
    if in_place or size <= budget() // 4:
        return ResidentSamples(to_tensor(array, device, dtype))
    streamed = StreamedSamples(array, device, dtype)
    # Some solvers are quicker on resident samples, and some read whole samples, which must be reordered.
    worth_a_copy = device.type == "cpu" and is_transposed(array) and size <= spare_memory()
    if not (worth_a_copy or fits(streamed)):
        if is_transposed(array) and not memory_order(array) and array.nbytes > _SLOW_TRANSPOSE_BYTES:
            warnings.warn(
                "X has its samples neither first nor last in memory, and a copy exceeds the memory budget, "
                "so it is reordered on every pass, which is many times slower. Store "
                "np.ascontiguousarray(X), or raise the budget (TENSORREG_MEMORY) above the size of X.",
                stacklevel=2,
            )
        return streamed
    needs_no_conversion = is_ready(array, device, dtype) or is_ready(array, torch.device("cpu"), dtype)
    return ResidentSamples(to_tensor(array, device, dtype)) if needs_no_conversion else streamed.load()


def shard(
    X: Any, device: str | torch.device | None = None, dtype: torch.dtype | None = None
) -> ShardedSamples:
    """Split `X` evenly over the group. Every process passes all of it, and reads only its own rows.

    Parameters
    ----------
    X : array of shape (n_samples, p_1, …, p_D)
        All the samples, best memory-mapped. Each process reads only its share.
    device : str or torch.device, optional
        Where to compute; by default where X is.
    dtype : torch.dtype, optional
        The type to compute in; by default float32 for floats of up to 32 bits, else float64.

    Returns
    -------
    ShardedSamples
        Which every process passes to `fit` as X.

    Examples
    --------
    In each process of a `torch.distributed` group:

    >>> model.fit(shard(np.load("X.npy", mmap_mode="r")), y)  # doctest: +SKIP
    """
    require_group()
    array = sample_array(X)
    start, stop = (len(array) * (distributed.rank() + edge) // distributed.world_size() for edge in (0, 1))
    if start == stop:
        return ShardedSamples(NoSamples(StreamedSamples(array, device, dtype)))
    if isinstance(array, LazyArray):
        return ShardedSamples(StreamedSamples(array, device, dtype).select(slice(start, stop)))
    return ShardedSamples(as_samples(array[start:stop], device, dtype))
