"""A stand-in for a GPU, on which `device="cuda"` runs the CUDA branches of the code with CPU arithmetic.

Tensors "on the device" are CPU tensors with a mark on their storage. As on a GPU, they refuse to mix with
host tensors or to become NumPy arrays, and the operations that make the host wait for them are counted.
Triton launchers run and are counted, but Numba does their arithmetic. Graphs are captured and replayed, and a
capture refuses a wait and a copy from the host. Speed, streams and rounding are not simulated.
"""

import os
import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import import_module
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tensorreg.runtime.graphs import calls, shelf
from tests.kernels.simulated_graphs import SimulatedGraph
from tests.kernels.simulated_graphs import on_device as _on_device

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd

# On CUDA these read a value, a result's size or a solver's status back before they return.
_WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_lstsq", "linalg_pinv"),
}
_NOT_KERNELS = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "scalar_tensor"}
# These take only a shape or a type from their second tensor.
_UNMIXED = {"expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type", "__set__"}


@dataclass
class Activity:
    """What the device was asked for. `waits` counts by the line of tensorreg that waited."""

    launches: Counter = field(default_factory=Counter)  # of Triton kernels
    operations: Counter = field(default_factory=Counter)  # of torch
    waits: Counter = field(default_factory=Counter)
    graphs: Counter = field(default_factory=Counter)  # "captures", "replays", and the "nodes" replayed
    capture: SimulatedGraph | None = None  # the one under way

    def totals(self):
        """Triton's launches, the other operations and the waits. A replay is one operation."""
        operations = self.operations.total() + self.graphs["replays"]
        return np.array([self.launches.total(), operations, self.waits.total()])

    def run(self, function, args, kwargs):
        return (
            function(*args, **kwargs) if self.capture is None else self.capture.record(function, args, kwargs)
        )

    def refuse_in_capture(self, what):
        if self.capture is not None:
            raise RuntimeError(f"{what} is not permitted while a stream is capturing")

    def wait(self):
        self.refuse_in_capture("waiting for the device")
        frame = sys._getframe()
        while frame.f_back and not _is_caller(frame.f_globals["__name__"]):
            frame = frame.f_back
        self.waits[f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += 1


def _is_caller(module):
    return module.startswith("tensorreg.") and not module.endswith((".outputs", ".transfer", ".batched"))


def _tensors(*values):
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple | dict):
            found += _tensors(*(value.values() if isinstance(value, dict) else value))
    return found


@cache
def _is_composite(operator):
    return operator.has_kernel_for_dispatch_key(_COMPOSITE)


def _mark(result):
    for tensor in _tensors(result):
        tensor.untyped_storage().on_device = True
    return result


class _Counting(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # the default imports the compiler, which takes seconds

    def __init__(self, activity):
        super().__init__()
        self.activity = activity

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if _is_composite(func):
            with self:  # in inference mode these arrive whole
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        by_mask = name.startswith(("index", "_index_put")) and isinstance(args[1], list | tuple)
        by_mask = by_mask and any(index is not None and index.dtype == torch.bool for index in args[1])
        fills = "put" in name and args[2].ndim == 0 and not _on_device(args[2])  # becomes masked_fill
        sized = name == "repeat_interleave" and kwargs.get("output_size") is None
        if name in _WAITING or (by_mask and not fills) or sized:
            self.activity.wait()
        if not func.is_view and name not in _NOT_KERNELS:
            self.activity.operations[name] += 1
        return func(*args, **kwargs) if func.is_view else self.activity.run(func, args, kwargs)


class _Device(TorchFunctionMode):
    def __init__(self, activity):
        super().__init__()
        self.activity = activity

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        kwargs.pop("pin_memory", None)
        placed = [_on_device(tensor) for tensor in _tensors(args, kwargs)]
        if name in ("to", "cpu", "cuda"):
            return self._move(name, *args, **kwargs)
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            target = kwargs.pop("device", None) or (GPU if any(placed) else CPU)
            made = func(*args, **kwargs)
            return self._move("to", made, target)
        if kwargs.get("device") is not None and not name.startswith("_parse"):
            return self._make(func, args, kwargs)
        if not any(placed):
            return func(*args, **kwargs)
        if name == "__get__":
            return self._attribute(func, args[0])
        self._check(name, args, kwargs, placed)
        with _Counting(self.activity):
            result = func(*args, **kwargs)
        return result if name in ("copy_", "__setitem__") else _mark(result)

    def _attribute(self, getter, tensor):
        answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
        name = getattr(getter.__self__, "__name__", None)
        return answers[name] if name in answers else getter(tensor)

    def _make(self, func, args, kwargs):
        if torch.device(kwargs["device"]).type != "cuda":
            return func(*args, **kwargs)
        with _Counting(self.activity):
            return _mark(func(*args, **kwargs | {"device": CPU}))

    def _move(self, name, tensor, *args, copy=False, **kwargs):
        args = args if name == "to" else (CPU if name == "cpu" else GPU,)
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        source = _on_device(tensor)
        target = source if device is None else device.type == "cuda"
        if args and isinstance(args[0], Tensor):
            target = _on_device(args[0])
        if source != target:
            self.activity.refuse_in_capture("a copy between the host and the device")
        # A plain copy to the device waits for the stream too.
        if source != target and (source or not non_blocking):
            self.activity.wait()
        with _Counting(self.activity) if source or target else nullcontext():
            options = {"copy": copy or source != target, "memory_format": layout or torch.preserve_format}
            result = tensor.to(dtype or tensor.dtype, **options)
        return _mark(result) if target else result

    def _check(self, name, args, kwargs, placed):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        hosted = any(tensor.ndim and not on for tensor, on in zip(_tensors(args, kwargs), placed))
        if hosted and name == "copy_":
            self.activity.refuse_in_capture("a copy between the host and the device")
        if name in ("__getitem__", "__setitem__"):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            if not placed[0] and any(tensor.ndim and _on_device(tensor) for tensor in _tensors(index)):
                raise RuntimeError(
                    "indices should be either on cpu or on the same device as the indexed tensor"
                )
            if hosted or any(isinstance(part, list | np.ndarray) for part in index):
                self.activity.wait()
        elif name == "tolist" or (name == "copy_" and hosted and not kwargs.get("non_blocking")):
            self.activity.wait()
        elif hosted and name not in {"copy_", *_UNMIXED}:
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} got cuda:0 and cpu"
            )


def _launcher_then_numba(activity, path):
    """Stands in for a module of `tensorreg.kernels.cuda`."""

    def both(function):
        def run(*args):
            getattr(import_module(path), function)(*args)
            with torch._C.DisableTorchFunction():
                activity.run(getattr(import_module(path.replace(".cuda.", ".cpu.")), function), args, {})

        return run

    if ".cuda." not in path:
        return import_module(path)
    return SimpleNamespace(**{name: both(name) for name in dir(import_module(path))})


@contextmanager
def simulated_gpu(free_bytes=2**34, has_triton=True, may_give_up_graphs=False):
    """Make `device="cuda"` work for a block, and yield its `Activity`. The block begins without any graph."""
    if torch.cuda.is_available():
        pytest.skip("cached tensors of a simulated GPU would be taken for those of the real one")
    triton, activity = pytest.importorskip("triton"), Activity()

    def launch(kernel, *args, **keywords):
        with torch._C.DisableTorchFunction():
            assert all(map(_on_device, _tensors(args, keywords))), f"{kernel} was given a host tensor"
        activity.launches[kernel.__module__.rpartition(".")[2]] += 1

    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "get_device_name": "simulated GPU",
        "get_device_capability": (8, 0),
        "mem_get_info": (free_bytes, free_bytes),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "graph_pool_handle": (0, 1),
        **dict.fromkeys(
            ["device", "stream", "Stream", "current_stream", "synchronize", "set_device"], mock.MagicMock()
        ),
    }
    with (
        mock.patch.multiple(
            torch.cuda, **{name: mock.Mock(return_value=each) for name, each in answers.items()}
        ),
        mock.patch.object(torch.cuda, "CUDAGraph", partial(SimulatedGraph, activity)),
        mock.patch.object(torch.cuda, "is_current_stream_capturing", lambda: activity.capture is not None),
        mock.patch.object(shelf, "_shelves", shelf._Shelves()),
        mock.patch.object(calls, "_faults", []),
        mock.patch.dict(os.environ, TENSORREG_KERNELS="auto"),
        mock.patch("tensorreg.kernels.dispatch.import_module", partial(_launcher_then_numba, activity)),
        mock.patch("tensorreg.kernels.dispatch._has_triton", lambda: has_triton),
        mock.patch.object(triton.JITFunction, "run", launch),
        _Device(activity),
    ):
        yield activity
        # The library only warns of this, and many tests ignore warnings.
        assert may_give_up_graphs or not calls._faults, f"A graph {calls._faults[0]}"
