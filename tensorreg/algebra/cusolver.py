"""cuSOLVER's batched eigensolver, for the versions of torch that ship it but do not call it.

Before 2.12, `torch.linalg.eigh` decomposes a GPU's matrices of over 32 rows one after another, and each
occupies a small part of the card.
"""

import ctypes
import os
import sys
from functools import cache
from threading import Lock

import torch
from torch import Tensor

_TYPES = {torch.float32: 0, torch.float64: 1}  # cudaDataType
_WITH_VECTORS = 1
_UPPER = 1  # cuSOLVER reads by columns, so this is the lower triangle that torch reads
_TORCH_BATCHES_UP_TO = 32

_turns = Lock()  # a handle serves one thread at a time


def is_needed(matrices: Tensor) -> bool:
    """Whether torch would decompose these matrices in turn, in a build that has the batched solver."""
    is_lacking = torch.__version__ < "2.12" and (torch.version.cuda or "").startswith("13.")
    is_batch = matrices.shape[-1] > _TORCH_BATCHES_UP_TO and matrices.shape[:-2].numel() > 1
    return is_lacking and is_batch and matrices.is_cuda and sys.platform == "linux"


@cache
def _library() -> ctypes.CDLL:
    """The copy that torch has loaded, which a call of its own solver ensures."""
    torch.linalg.eigh(torch.eye(2, device="cuda"))
    return ctypes.CDLL("libcusolver.so.12", os.RTLD_NOLOAD)


def _call(name: str, *arguments: object) -> None:
    if status := getattr(_library(), name)(*arguments):
        raise OSError(f"{name} returned the status {status}")


@cache
def _handles(device: torch.device) -> tuple[ctypes.c_void_p, ctypes.c_void_p]:
    """The solver and its parameters, for the current `device`."""
    solver = ctypes.c_void_p()
    parameters = ctypes.c_void_p()
    _call("cusolverDnCreate", ctypes.byref(solver))
    _call("cusolverDnCreateParams", ctypes.byref(parameters))
    return solver, parameters


def _address(tensor: Tensor) -> ctypes.c_void_p:
    return ctypes.c_void_p(tensor.data_ptr())


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, without gradients. An `OSError` says that the solver is absent or has failed."""
    _check_once(matrices.device)
    return _decompose(matrices)


@cache
def _check_once(device: torch.device) -> None:
    """No test without a GPU reaches the library, so its first answer is held against the definition."""
    places = torch.arange(2 * (_TORCH_BATCHES_UP_TO + 1), dtype=torch.float64, device=device).view(2, -1)
    matrices = torch.minimum(places[:, :, None], places[:, None, :])
    values, vectors = _decompose(matrices)
    if not torch.allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=1e-8):
        raise OSError("cusolverDnXsyevBatched gave a wrong decomposition")


def _decompose(matrices: Tensor) -> tuple[Tensor, Tensor]:
    vectors = matrices.detach().clone(memory_format=torch.contiguous_format)
    values = vectors.new_empty(vectors.shape[:-1])
    statuses = vectors.new_zeros(vectors.shape[:-2], dtype=torch.int32)
    kind = _TYPES[vectors.dtype]
    size = ctypes.c_int64(vectors.shape[-1])
    count = ctypes.c_int64(statuses.numel())
    card_bytes = ctypes.c_size_t()
    host_bytes = ctypes.c_size_t()
    with _turns, torch.cuda.device(vectors.device):
        solver, parameters = _handles(vectors.device)
        _call("cusolverDnSetStream", solver, ctypes.c_void_p(torch.cuda.current_stream().cuda_stream))
        given = (size, kind, _address(vectors), size)
        problem = (solver, parameters, _WITH_VECTORS, _UPPER, *given, kind, _address(values), kind)
        sizes = (ctypes.byref(card_bytes), ctypes.byref(host_bytes))
        _call("cusolverDnXsyevBatched_bufferSize", *problem, *sizes, count)
        on_card = vectors.new_empty(card_bytes.value, dtype=torch.uint8)
        on_host = ctypes.create_string_buffer(host_bytes.value)
        workspace = (_address(on_card), card_bytes, on_host, host_bytes)
        _call("cusolverDnXsyevBatched", *problem, *workspace, _address(statuses), count)
        if statuses.any():  # which also waits until the workspace is free
            raise OSError("cusolverDnXsyevBatched did not converge")
    return values, vectors.mT
