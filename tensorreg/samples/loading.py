"""Bringing blocks of samples from an array of any layout to the device, one step ahead of their use."""

import mmap
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from tensorreg.runtime.memory import budget
from tensorreg.samples.convert import share_memory
from tensorreg.samples.lazy import LazyArray

T = TypeVar("T")
Array = np.ndarray | Tensor | LazyArray

# Entries of a tile whose source and target both stay in cache while it is transposed.
_TILE = 2**16


def one_ahead(tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
    """The tasks' results, each computed in a thread while the caller uses the one before.

    A task is drawn only when the caller is done with the result two before it, so two buffers suffice.
    """
    with ThreadPoolExecutor(1, thread_name_prefix="tensorreg-load") as pool:
        pending = None
        for task in tasks:
            ready, pending = pending, pool.submit(task)
            if ready is not None:
                yield ready.result()
        if pending is not None:
            yield pending.result()


def is_mapped(array: Any) -> bool:
    """Whether the entries live in a file. A view of a memmap may be a plain array, and a copy a memmap."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def as_view(array: Array) -> Tensor | None:
    """The array as a tensor without a copy, if torch can express its layout."""
    if isinstance(array, Tensor):
        return array
    if isinstance(array, LazyArray):
        return None
    if array.dtype.isnative and array.flags.aligned and array.itemsize <= 8 and min(array.strides) >= 0:
        return share_memory(array)
    return None


def is_ready(array: Array, device: torch.device, dtype: torch.dtype) -> bool:
    """Whether products can run on the array where it is."""
    view = as_view(array)
    return view is not None and view.is_contiguous() and (view.device, view.dtype) == (device, dtype)


def consecutive_runs(rows: np.ndarray) -> list[tuple[slice, slice]]:
    """(positions in `rows`, the rows there) for each run of consecutive rows."""
    edges = [0, *(np.flatnonzero(np.diff(rows) != 1) + 1).tolist(), len(rows)]
    return [(slice(a, b), slice(int(rows[a]), int(rows[a]) + b - a)) for a, b in pairwise(edges)]


def page_in(block: Tensor) -> Tensor:
    """Read an entry of each page, which makes the system fetch a mapped block from disk."""
    block.view(-1).numpy()[:: mmap.PAGESIZE // block.element_size()].view(f"u{block.element_size()}").max()
    return block


def read_rows(target: Tensor, source: Array, rows: np.ndarray) -> Tensor:
    """Fill the contiguous `target` with `source[rows]`, whatever their type and order in memory."""
    runs, view = consecutive_runs(rows), as_view(source)
    if isinstance(source, LazyArray):
        # One slice serves all the rows near each other, as each read may unpack a whole chunk of the file.
        stretches = rows // max(1, budget() // 4 // source.strides[0])
        for stretch in np.unique(stretches):
            positions = np.flatnonzero(stretches == stretch)
            first, last = int(rows[positions].min()), int(rows[positions].max())
            part = source[first : last + 1]
            for places, run in consecutive_runs(rows[positions] - first):
                target.numpy()[positions[places]] = part[run]
    elif (len(runs) == 1 or target[0].numel() >= _TILE) and not is_transposed(source):
        for places, run in runs:
            if view is None:
                target[places].numpy()[...] = source[run]
            else:
                target[places].copy_(view[run])  # torch converts float16 far faster than NumPy
    elif view is not None and is_ready(view, target.device, target.dtype):
        torch.index_select(view, 0, torch.as_tensor(rows, device=view.device), out=target)
    elif isinstance(source, Tensor):
        target.copy_(source[torch.as_tensor(rows, device=source.device)])
    else:
        _copy_tiles(target.numpy(), np.asarray(source), runs[0][1] if len(runs) == 1 else rows)
    return target


def is_transposed(array: Array) -> bool:
    """Whether the axes lie in memory in another order than C's."""
    strides = array.stride() if isinstance(array, Tensor) else array.strides
    steps = [abs(stride) for stride, size in zip(strides, array.shape) if size > 1 and stride]
    return steps != sorted(steps, reverse=True)


def _copy_tiles(target: np.ndarray, source: np.ndarray, rows: slice | np.ndarray) -> None:
    """Halve the longest axis until a tile fits the cache: a whole transposition misses it at every entry."""
    axis = int(np.argmax(target.shape))
    if target.size <= _TILE:
        target[...] = source[rows]
    elif axis == 0:
        half = len(target) // 2
        source, rows = (source[rows], slice(None)) if isinstance(rows, slice) else (source, rows)
        for part in (slice(half), slice(half, None)):
            _copy_tiles(target[part], source, part if isinstance(rows, slice) else rows[part])
    else:
        half = target.shape[axis] // 2
        for part in (slice(half), slice(half, None)):
            where = (slice(None),) * axis + (part,)
            _copy_tiles(target[where], source[where], rows)


class Buffer:
    """Room for one block on the device, with page-locked room on the host if the block must travel."""

    def __init__(
        self, source: Array, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype
    ) -> None:
        travels = device != (source.device if isinstance(source, Tensor) else torch.device("cpu"))
        self._source = source
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" else None
        with torch.inference_mode(False):  # the mode is the calling thread's, and another fills these
            self._block = torch.empty(shape, dtype=dtype, device=device)
            self._staging = (
                torch.empty(shape, dtype=dtype, device="cpu", pin_memory=self._stream is not None)
                if travels
                else None
            )

    def loader(self, rows: np.ndarray) -> Callable[[], Tensor]:
        """A task that loads `rows`, once the work queued on the device so far has let go of the block."""
        stream = self._stream
        if stream is None:
            return lambda: self._load(rows)
        stream.wait_stream(torch.cuda.current_stream(self._block.device))

        def load_beside() -> Tensor:
            # A new thread is on GPU 0, and leaving the stream would open a context there.
            torch.cuda.set_device(self._block.device)
            with torch.cuda.stream(stream):
                block = self._load(rows)
            stream.synchronize()  # only the loading thread waits
            return block

        return load_beside

    def _load(self, rows: np.ndarray) -> Tensor:
        block = self._block[: len(rows)]
        if self._staging is None:
            return read_rows(block, self._source, rows)
        staged = read_rows(self._staging[: len(rows)], self._source, rows)
        return block.copy_(staged, non_blocking=self._stream is not None)
