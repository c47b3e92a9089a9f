"""Chooses a kernel's Numba or Triton version."""

import os
import warnings
from functools import cache
from importlib import import_module
from subprocess import CalledProcessError
from typing import Any

import torch
from torch import Tensor

from tensorreg.runtime.graphs import stop_using_graphs

_faults: list[str] = []  # why Triton cannot start in this process


def uses_triton(device: torch.device) -> bool:
    """Triton serves CUDA tensors. `TENSORREG_KERNELS=triton` or `numba` forces one version."""
    forced = os.environ.get("TENSORREG_KERNELS", "auto")
    if forced not in ("auto", "triton", "numba"):
        raise ValueError(f"TENSORREG_KERNELS must be 'auto', 'triton' or 'numba'; got {forced!r}.")
    if forced == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError("TENSORREG_KERNELS=triton needs a CUDA device, or TRITON_INTERPRET=1.")
    return forced == "triton" or (forced == "auto" and device.type == "cuda" and _has_triton())


def can_capture(device: torch.device) -> bool:
    """Whether kernels stay on a CUDA device, as those in a graph must."""
    return device.type == "cuda" and uses_triton(device)


def launch(kernel: str, function: str, *args: Any, writes: tuple[Tensor, ...]) -> None:
    """Call `function` of `cpu/<kernel>.py` or `cuda/<kernel>.py`.

    Tensors in `args` are contiguous and share a device. The kernel returns nothing and updates those
    listed in `writes` in place.
    """
    device = writes[0].device
    if uses_triton(device):
        try:
            run = getattr(import_module(f"tensorreg.kernels.cuda.{kernel}"), function)
            # Triton launches on the current device, whichever one holds the tensors.
            with torch.cuda.device(device.index if device.type == "cuda" else -1):
                run(*args)
            return
        except Exception as error:  # a kernel is built at its first launch, before it has written anything
            if isinstance(error, torch.OutOfMemoryError) or os.environ.get("TENSORREG_KERNELS") == "triton":
                raise
            if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                raise  # the kernel has just run outside the capture, so the fault is the graph's
            _faults.append(_cause(error))
            stop_using_graphs("cannot hold a kernel that runs on the host")
    run = getattr(import_module(f"tensorreg.kernels.cpu.{kernel}"), function)
    if device.type == "cpu":
        run(*args)
        return
    _warn_of_host_kernels(device.type)
    hosted = {id(arg): arg.cpu() for arg in args if isinstance(arg, Tensor)}
    run(*(hosted.get(id(arg), arg) for arg in args))
    for tensor in writes:
        tensor.copy_(hosted[id(tensor)])


def _has_triton() -> bool:
    """Whether Triton has started, and has built every kernel so far."""
    _start_triton()
    return not _faults


@cache
def _start_triton() -> None:
    """The driver needs all that often lacks on clusters: libcuda, a C compiler, and a cache to write to."""
    try:
        import_module("triton.runtime").driver.active.get_current_target()
    except Exception as error:  # each lack has an error of another type
        _faults.append(_cause(error))


def _cause(error: Exception) -> str:
    if isinstance(error, CalledProcessError):
        return f"{error.cmd[0]} could not build its launcher, which needs Python's headers and libcuda"
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300].rstrip('.')}"


@cache
def _warn_of_host_kernels(device_type: str) -> None:
    cause = f"cannot start ({_faults[0]})" if _faults else f"is not in use on this {device_type} device"
    warnings.warn(
        f"Triton {cause}, so the inner loops run on the CPU. It needs a CUDA device, the triton package, a C "
        "compiler, Python's headers and a TRITON_CACHE_DIR that can be written.",
        stacklevel=2,
    )
