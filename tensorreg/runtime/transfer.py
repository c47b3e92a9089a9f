"""Copies between the host and the device that make the host wait as seldom as possible.

A wait empties a GPU's queue. `torch.tensor(…, device=…)`, `new_tensor` and indexing by a list each wait, and
so does every `float`, `bool` or `cpu` of a tensor.
"""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def send(values: ArrayLike, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A copy of `values` on `device`, without a wait."""
    return torch.from_numpy(np.asarray(values).copy()).to(device, dtype, non_blocking=True)


def send_like(values: ArrayLike, like: Tensor) -> Tensor:
    """`like.new_tensor(values)`, without a wait."""
    return send(values, like.device, like.dtype)


def fetch(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors of one device as arrays, for a single wait. Host tensors share their memory with them."""
    if all(tensor.is_cpu for tensor in tensors):
        return [tensor.detach().numpy() for tensor in tensors]
    # As bytes, so that types can mix. The widest go first, which keeps every array aligned.
    order = sorted(range(len(tensors)), key=lambda place: -tensors[place].element_size())
    parts = [_as_bytes(tensors[place]) for place in order]
    pieces = dict(zip(order, torch.cat(parts).cpu().split([len(part) for part in parts])))
    return [pieces[place].view(each.dtype).view(each.shape).numpy() for place, each in enumerate(tensors)]


def on_host(*tensors: Tensor) -> list[Tensor]:
    """`fetch`, as tensors."""
    return [torch.from_numpy(array) for array in fetch(*tensors)]


def _as_bytes(tensor: Tensor) -> Tensor:
    flat = tensor.detach().clone(memory_format=torch.contiguous_format).view(-1)
    # A lone entry counts as contiguous at any stride, but a view as bytes asks for stride 1.
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8)
