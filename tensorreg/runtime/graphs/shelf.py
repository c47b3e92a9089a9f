"""Where graphs are captured and kept, and for how long.

A graph holds addresses, so its arguments are copied into buffers that it owns. It can then serve any later
fit of the same shapes. A large tensor is read where it lies instead, and its graphs go when it is freed.
"""

import gc
import threading
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from tensorreg.runtime.graphs.trees import blank_like

_LARGEST_COPY = 64 * 2**20  # bytes of an argument
_MOST_KEPT = 512 * 2**20  # bytes that graphs may hold once their data have been freed
_MOST_GRAPHS = 256

_capturing = threading.Lock()  # torch allows one capture at a time in a process


@dataclass(frozen=True)
class Graph:
    launches: torch.cuda.CUDAGraph
    buffers: list[Tensor | None]  # one for each tensor among the arguments; None for one read in place
    result: object  # valid until the next replay of any graph on the shelf


def is_read_in_place(tensor: Tensor) -> bool:
    return tensor.nbytes > _LARGEST_COPY and tensor.is_contiguous()


class Shelf:
    """Graphs that run one at a time, and so can share their scratch memory and their arguments' buffers."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._stream = torch.cuda.Stream(device)  # the default stream cannot be captured
        self.clear()

    def clear(self) -> None:
        self.graphs: dict[Hashable, Graph] = {}
        self.seen: set[Hashable] = set()
        self.loaded: object = None  # stands for the call whose arguments are in the buffers
        self._buffers: dict[Hashable, Tensor] = {}
        self._pool: torch.cuda._POOL_HANDLE | None = None
        self._bytes = 0
        self._has_owner = False

    def make_room(self) -> None:
        if max(len(self.graphs), len(self.seen)) >= _MOST_GRAPHS:
            self.clear()

    def shared_buffers(self, tensors: Sequence[Tensor]) -> list[Tensor | None]:
        """Buffers for arguments that are only read. All graphs of one fit then have one copy of X."""
        buffers: list[Tensor | None] = []
        taken: Counter[Hashable] = Counter()
        for tensor in tensors:
            kind = (tensor.shape, tensor.dtype)
            taken[kind] += 1
            place = (kind, taken[kind])
            if place not in self._buffers and not is_read_in_place(tensor):
                self._buffers[place] = self.new_buffer(tensor)
            buffers.append(self._buffers.get(place))
        return buffers

    def new_buffer(self, like: Tensor) -> Tensor:
        self._bytes += like.nbytes
        with torch.inference_mode(False):  # it will be written in either mode
            return blank_like(like)

    def capture(self, run: Callable[[], object], buffers: list[Tensor | None]) -> Graph:
        """Record the launches of `run`, which are not carried out."""
        launches = torch.cuda.CUDAGraph()
        with _capturing, torch.cuda.device(self.device), torch.cuda.stream(self._stream), _no_collection():
            self._pool = self._pool or self._new_pool()
            reserved = torch.cuda.memory_reserved(self.device)
            _begin(launches, self._pool)
            try:
                with torch.inference_mode():
                    result = run()
                launches.capture_end()
            except BaseException:
                _abandon(launches, self.device, self._pool)
                raise
            self._bytes += torch.cuda.memory_reserved(self.device) - reserved
        return Graph(launches, buffers, result)

    def keep(self, key: Hashable, graph: Graph, arguments: Sequence[Tensor]) -> None:
        """Store a graph. The shelf goes with a tensor that is read in place, or that makes it too large."""
        self.graphs[key] = graph
        owners = [tensor for tensor in arguments if is_read_in_place(tensor)]
        if not (owners or self._has_owner) and self._bytes > _MOST_KEPT:
            owners = [max(arguments, key=lambda tensor: tensor.nbytes)]
        for owner in owners:
            weakref.finalize(owner.untyped_storage(), self.clear).atexit = False
            self._has_owner = True

    def _new_pool(self) -> "torch.cuda._POOL_HANDLE":
        # A capture can use neither torch's cached blocks nor earlier pools, and cannot free them itself.
        free, total = torch.cuda.mem_get_info(self.device)
        if 2 * free < total:
            torch.cuda.empty_cache()
        return torch.cuda.graph_pool_handle()


def _begin(launches: torch.cuda.CUDAGraph, pool: "torch.cuda._POOL_HANDLE | None") -> None:
    """The context manager of torch would wait for the device and empty its cache at every capture."""
    with torch.inference_mode(False):  # this makes tensors that every later graph writes to
        launches.capture_begin(pool, capture_error_mode="thread_local")


def _abandon(launches: torch.cuda.CUDAGraph, device: torch.device, pool: "torch.cuda._POOL_HANDLE") -> None:
    """End a capture that has failed. Errors on the way are dropped, since the first one names the cause."""
    with warnings.catch_warnings(action="ignore"):  # of an empty graph
        with suppress(RuntimeError):
            launches.capture_end()
            return
        # Torch has stopped half way. Its allocator and its random generator still wait for the capture's end.
        with suppress(RuntimeError, AttributeError):
            torch._C._cuda_endAllocateToPool(device.index, pool)
        with suppress(RuntimeError):
            empty = torch.cuda.CUDAGraph()
            _begin(empty, None)
            empty.capture_end()


@contextmanager
def _no_collection() -> Iterator[None]:
    """Destroying an old graph, as the garbage collector might, would spoil a capture."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Shelves(threading.local):
    def __init__(self) -> None:
        self.by_kind: dict[tuple[torch.device, bool], Shelf] = {}


_shelves = _Shelves()


def shelf_for(device: torch.device, reads_in_place: bool) -> Shelf:
    """This thread's shelf. Graphs that go with a large tensor stand apart from those that stay."""
    kind = (device, reads_in_place)
    if kind not in _shelves.by_kind:
        _shelves.by_kind[kind] = Shelf(device)
    return _shelves.by_kind[kind]


def release_graphs() -> None:
    """Forget this thread's CUDA graphs, so that `torch.cuda.empty_cache()` can return their memory."""
    for shelf in _shelves.by_kind.values():
        shelf.clear()
