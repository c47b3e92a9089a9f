"""Results in the form in which the caller gave the data."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


class ReadableTensor(Tensor):
    """A tensor that NumPy, and so scikit-learn's scorers, can read on any device.

    Its slices are readable too. Whatever else is computed from it is a plain tensor.
    """

    __torch_function__ = torch.nn.Parameter.__torch_function__  # which returns plain tensors

    def __getitem__(self, index: Any) -> Tensor:
        part = super().__getitem__(index)
        return part.as_subclass(ReadableTensor) if part.ndim else part

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.as_subclass(Tensor).detach().cpu().numpy(), dtype)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)  # `torch.load` refuses unknown classes


def to_numpy(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def like_input(result: Tensor, X: Any) -> Any:
    """A tensor on the device of `X` for torch input, else NumPy."""
    if not isinstance(X, Tensor):
        return to_numpy(result)
    if X.is_mps and result.dtype == torch.float64:
        result = result.float()  # Apple GPUs have nothing wider
    result = result.to(X.device)
    return result if X.is_cpu else result.as_subclass(ReadableTensor)
