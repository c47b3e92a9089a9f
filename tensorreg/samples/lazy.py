"""Arrays that read or compute their entries when indexed: h5py, zarr, dask, and xarray over those."""

import shutil
import tempfile
import threading
import warnings
from math import prod
from typing import Any

import numpy as np

from tensorreg.runtime.memory import batches, budget
from tensorreg.runtime.progress import track

# Unpacking or computing costs far more than reading a plain file. A prediction and the ridge need few passes.
# Any fit that needs more is likely to need hundreds, and is worth a temporary file.
_PASSES_BEFORE_COPY = 8
_DECLARING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def is_lazy(X: Any) -> bool:
    """Whether `np.asarray` would read all of `X`, when a slice would read only its part."""
    if getattr(X, "_in_memory", False):  # xarray's
        return False
    return hasattr(X, "chunks") and isinstance(getattr(X, "dtype", None), np.dtype) and X.dtype.kind in "fiub"


class LazyArray:
    """What streaming needs of an array in C order, for one that is read by slices."""

    def __init__(self, source: Any) -> None:
        self._source, self._lock = source, threading.Lock()
        self.shape, self.dtype = tuple(source.shape), source.dtype
        if not all(isinstance(size, int | np.integer) for size in self.shape):
            raise ValueError(f"X has the unknown shape {self.shape}. In dask, call X.compute_chunk_sizes().")
        attributes = getattr(source, "attrs", {})
        if declared := [
            key for key in _DECLARING if key in attributes and np.all(attributes[key] == attributes[key])
        ]:
            warnings.warn(
                f"X declares {' and '.join(declared)}, but its stored numbers are used as they are. "
                "tensorreg.io.read_array decodes them.",
                stacklevel=2,
            )
        self.ndim, self.itemsize = len(self.shape), self.dtype.itemsize
        self.nbytes = prod(self.shape) * self.itemsize
        self.strides = tuple(prod(self.shape[axis + 1 :]) * self.itemsize for axis in range(self.ndim))
        self._allowance: float = _PASSES_BEFORE_COPY * self.nbytes

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: slice | tuple[slice | int, ...]) -> np.ndarray:
        with self._lock:
            if self._allowance <= 0:
                self._allowance = np.inf
                self._source = self._unpacked()
            part = self._read(index)
            # A slice across the samples is small, but may unpack as much as a pass does.
            self._allowance -= part.nbytes if isinstance(index, slice) else self.nbytes
        return part

    def _read(self, index: slice | tuple[slice | int, ...]) -> np.ndarray:
        part = self._source[index]
        part = part.compute() if hasattr(part, "compute") else part
        if np.ma.is_masked(part):
            if self.dtype.kind != "f":
                raise ValueError("X has masked whole numbers, which cannot become NaN. Pass X.astype(float).")
            part = part.filled(np.nan)
        return np.asarray(part, self.dtype)

    def _unpacked(self) -> Any:
        """A mapped copy in the temporary folder, or the source if that has no room."""
        try:
            if shutil.disk_usage(tempfile.gettempdir()).free < 2 * self.nbytes:
                raise OSError("it has too little room")
            with tempfile.TemporaryFile(prefix="tensorreg-") as file:  # the mapping outlives the handle
                for rows in track(batches(len(self), self.strides[0], budget() // 4), "Unpacking X"):
                    file.write(np.ascontiguousarray(self._read(rows)).data)
                file.flush()
                return np.memmap(file, self.dtype, "r", shape=self.shape)
        except OSError as error:
            warnings.warn(
                f"X cannot be copied to the temporary folder ({error}), so every pass reads its source, "
                f"which is slower. Set TMPDIR to a folder with {2 * self.nbytes / 2**30:.2g} GB free.",
                stacklevel=2,
            )
            return self._source
