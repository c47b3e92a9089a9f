"""CUDA graphs for the simulated GPU.

A capture records operations with the addresses of their tensors and the values of their other arguments, and
leaves memory as it was. A replay runs that record and no Python of the library. So, as on a GPU, it misses a
number or a shape that has changed since. It refuses an address that has been freed.
"""

import weakref
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only


def on_device(tensor):
    return getattr(tensor.untyped_storage(), "on_device", False)


class _Address:
    """Where a tensor lay. Only a `kept` one is safe from being freed."""

    def __init__(self, tensor, kept):
        self.tensor = tensor.detach() if kept else None
        self.storage = weakref.ref(tensor.untyped_storage())
        self.dtype = tensor.dtype
        self.layout = (tensor.storage_offset(), tensor.shape, tensor.stride())

    def open(self):
        if self.tensor is not None:
            return self.tensor
        if (storage := self.storage()) is None:
            raise RuntimeError("a graph was replayed after a tensor that it uses had been freed")
        return torch.empty(0, dtype=self.dtype, device="cpu").set_(storage, *self.layout)


@contextmanager
def _unobserved():
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch(), torch.inference_mode():
        yield


class SimulatedGraph:
    """Stands in for `torch.cuda.CUDAGraph`."""

    def __init__(self, activity):
        self.activity = activity
        self.calls = []
        self._allocated = set()  # the storages in the graph's own pool, by id
        self._before = {}  # the others, with their contents when the capture met them

    def capture_begin(self, pool=None, capture_error_mode="global"):
        assert self.activity.capture is None, "captures cannot be nested"
        self.activity.capture = self
        self.activity.graphs["captures"] += 1

    def capture_end(self):
        self.activity.capture = None
        with _unobserved():
            for storage, contents in self._before.values():
                storage.copy_(contents)
        self._before = {}

    def record(self, function, args, kwargs):
        """Call `function`, so that the capture can go on with its results, and note the call."""
        with _unobserved():
            arguments = tree_map_only(Tensor, self._address, (args, kwargs))
        result = function(*args, **kwargs)
        with _unobserved():
            given = {id(each.untyped_storage()) for each in _tensors((args, kwargs))}
            made = {
                place: _Address(tensor, kept=True)
                for place, tensor in enumerate(_tensors(result))
                if id(tensor.untyped_storage()) not in given
            }
        self._allocated |= {id(address.storage()) for address in made.values()}
        self.calls.append((function, arguments, made))
        return result

    def _address(self, tensor):
        storage = tensor.untyped_storage()
        if id(storage) in self._allocated:
            return _Address(tensor, kept=True)
        if not on_device(tensor):  # a number on the host goes into the launch by value
            return _Address(tensor.clone(), kept=True)
        if id(storage) not in self._before:
            self._before[id(storage)] = (storage, storage.clone())
        return _Address(tensor, kept=False)

    def replay(self):
        self.activity.graphs["replays"] += 1
        self.activity.graphs["nodes"] += len(self.calls)
        with _unobserved():
            for function, arguments, made in self.calls:
                args, kwargs = tree_map_only(_Address, _Address.open, arguments)
                results = _tensors(function(*args, **kwargs))
                for place, address in made.items():
                    address.open().copy_(results[place])


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
