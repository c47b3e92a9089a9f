"""From the arrays that users hold to tensors."""

from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from tensorreg.runtime.transfer import upload
from tensorreg.samples.base import Samples
from tensorreg.samples.lazy import LazyArray, is_lazy


def resolve_device(device: str | torch.device | None, X: Any = None) -> torch.device:
    """The device to compute on: that of `X` for None, the GPU if there is one for "auto"."""
    if device is None:
        return _supported(X.device) if isinstance(X, Tensor | Samples) else torch.device("cpu")
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f"device must be None, 'auto' or a torch device such as 'cuda:0'; got {device!r}."
        ) from error
    if _supported(chosen).type == "cpu":
        return chosen
    accelerator = getattr(torch, chosen.type, None)
    count = accelerator.device_count() if accelerator and accelerator.is_available() else 0
    if (chosen.index or 0) >= count:
        raise ValueError(
            f"device={str(device)!r} is not available: torch sees {count} {chosen.type.upper()} device(s). "
            "Use device='cpu', or device='auto' to take a GPU where there is one."
        )
    return torch.empty(0, device=chosen).device  # with its index, as tensors report it


def _supported(device: torch.device) -> torch.device:
    if device.type == "mps":
        raise ValueError(
            "Apple GPUs (mps) are not supported: MPS lacks float64 and operations that the fits need, such "
            "as eigh. Use device='cpu', which also takes tensors that are on that GPU."
        )
    return device


def is_dict(X: object) -> TypeGuard[Mapping[str, Any]]:
    """One of SciPy's sparse formats is a dict too, but it has a shape."""
    return isinstance(X, Mapping) and not hasattr(X, "shape")


def check_array_like(X: object, name: str = "X") -> None:
    """Refuse what NumPy would wrap as a single object, or fail on without saying why."""
    if is_dict(X):
        raise ValueError(
            f"{name} is a dict, and one array is wanted. The ensemble and SparseCP take a dict of arrays. "
            "For columns by name, or values by id, pass a pandas DataFrame or Series."
        )
    if isinstance(X, DataLoader | Dataset | Iterator) and not hasattr(X, "__array__"):
        raise ValueError(
            f"{name} is a {type(X).__name__}, which gives its samples piece by piece and in no known order. "
            "Pass one array with the samples on axis 0. If that is too large for memory, pass an np.memmap, "
            "or an h5py or zarr array."
        )
    if isinstance(X, list | tuple) and X and not np.isscalar(X[0]):
        shapes = [tuple(row.shape) if hasattr(row, "shape") else _nested_shape(row) for row in X]
        for position, shape in enumerate(shapes):
            if shape != shapes[0]:
                raise ValueError(
                    f"{name} must be a regular array of numbers, but its sample {position} has the shape "
                    f"{shape} and its sample 0 has {shapes[0]}. Crop the samples, or pad them with NaN."
                )


def _nested_shape(row: object) -> tuple[int, ...]:
    """The lengths of nested lists along their first items."""
    return (len(row), *_nested_shape(row[0])) if isinstance(row, list | tuple) and row else ()


def as_array(X: Any, name: str = "X") -> np.ndarray | Tensor:
    """A dense array of real numbers, without a copy where possible. Masked entries become NaN."""
    check_array_like(X, name)
    if scipy.sparse.issparse(X) or (isinstance(X, Tensor) and X.layout != torch.strided):
        raise TypeError(f"Sparse input is not supported: pass {name} as a dense array.")
    if isinstance(X, Tensor):
        if X.is_complex():
            raise ValueError(f"Complex data not supported in {name}.")
        return X.detach().as_subclass(Tensor)  # a subclass would spread to every result
    if np.ma.is_masked(X):
        return (X if X.dtype.kind == "f" else X.astype(np.float64)).filled(np.nan)
    try:
        array = X if isinstance(X, np.memmap) else np.asarray(X)
        if array.dtype.kind in "OUS":
            array = array.astype(np.float64)
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from error
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}.")
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold numbers; got dtype {array.dtype}.")
    return array


def working_dtype(array: np.ndarray | Tensor | LazyArray) -> torch.dtype:
    """float32 for floats of up to 32 bits, else float64."""
    floating = array.is_floating_point() if isinstance(array, Tensor) else array.dtype.kind == "f"
    narrow = floating and array.dtype.itemsize <= 4
    return torch.float32 if narrow else torch.float64


def to_tensor(X: Any, device: torch.device, dtype: torch.dtype | None = None, name: str = "X") -> Tensor:
    """A contiguous float tensor. It may share memory with `X`, so never write to it."""
    array = as_array(X, name)
    dtype = dtype or working_dtype(array)
    if not isinstance(array, Tensor):
        array = np.require(array, np.float32 if dtype == torch.float32 else np.float64, ["C", "A", "E"])
        if any(stride < 0 for stride in array.strides):  # a reversed axis of length 1 counts as contiguous
            array = array.copy()
        array = share_memory(array)
    elif array.is_mps:
        array = array.cpu()  # it cannot be widened where it is
    return upload(array, device, dtype)


def share_memory(array: np.ndarray) -> Tensor:
    """`torch.from_numpy` for an array that may be read-only, and that we never write to."""
    if not array.flags.writeable:
        # Silencing torch's warning instead would change the warning filters of every thread.
        interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array)


def sample_array(X: Any) -> np.ndarray | Tensor | LazyArray:
    """`as_array` for a stack of samples, (n, p_1, …, p_D). One that is read by slices is not read here."""
    array = X if isinstance(X, LazyArray) else LazyArray(X) if is_lazy(X) else as_array(X)
    shape = tuple(array.shape)
    if len(shape) < 2:
        raise ValueError(
            f"X must have shape (n_samples, p_1, ..., p_D); got {shape}. Reshape your data with X[:, None] "
            "if each sample is one number, or X[None] if it is one sample."
        )
    if 0 in shape:
        empty = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(f"X has 0 {empty} (shape={shape}) while a minimum of 1 is required.")
    return array
