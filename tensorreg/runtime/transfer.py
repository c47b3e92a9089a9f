"""Copies between the host and the device that make the host wait as seldom as possible.

A wait empties a GPU's queue. `torch.tensor(…, device=…)`, `new_tensor` and indexing by a list each wait, and
so does every `float`, `bool` or `cpu` of a tensor.
"""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from tensorreg.runtime.memory import batches

_STAGED_BYTES = 2**25  # of one page-locked piece of an upload
_LEAST_STAGED_BYTES = 2**21  # a smaller array is as quick through the driver's own staging


def send(values: ArrayLike, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A copy of `values` on `device`, without a wait."""
    return torch.from_numpy(np.asarray(values).copy()).to(device, dtype, non_blocking=True)


def send_like(values: ArrayLike, like: Tensor) -> Tensor:
    """`like.new_tensor(values)`, without a wait."""
    return send(values, like.device, like.dtype)


def upload(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`tensor.to(device, dtype).contiguous()`. A large one reaches a GPU through page-locked pieces.

    A card reads those many times as fast as pageable memory, and reads one while the host fills the next.
    """
    is_large_upload = tensor.is_cpu and device.type == "cuda" and tensor.nbytes >= _LEAST_STAGED_BYTES
    if not (is_large_upload and tensor.is_contiguous()):
        return tensor.to(device, dtype).contiguous()
    result = torch.empty(tensor.shape, dtype=dtype, device=device)
    source = tensor.view(-1)
    copied: list[torch.cuda.Event] = []
    for run in batches(len(source), dtype.itemsize, _STAGED_BYTES):
        # Torch reuses a piece once its copy has ended. Waiting for that keeps their number at three.
        if len(copied) > 1:
            copied.pop(0).synchronize()
        piece = torch.empty(run.stop - run.start, dtype=dtype, device="cpu", pin_memory=True)
        result.view(-1)[run].copy_(piece.copy_(source[run]), non_blocking=True)
        copied.append(torch.cuda.current_stream(device).record_event())
    return result


def fetch(*tensors: Tensor) -> list[np.ndarray]:
    """The tensors of one device as arrays, for a single wait. Host tensors share their memory with them."""
    if all(tensor.is_cpu for tensor in tensors):
        return [tensor.detach().numpy() for tensor in tensors]
    if len(tensors) == 1:
        return [tensors[0].detach().contiguous().cpu().numpy()]
    # As bytes, so that types can mix. The widest go first, which keeps every array aligned.
    order = sorted(range(len(tensors)), key=lambda place: -tensors[place].element_size())
    parts = [as_bytes(tensors[place]) for place in order]
    pieces = dict(zip(order, torch.cat(parts).cpu().split([len(part) for part in parts])))
    return [pieces[place].view(each.dtype).view(each.shape).numpy() for place, each in enumerate(tensors)]


def on_host(*tensors: Tensor) -> list[Tensor]:
    """`fetch`, as tensors."""
    return [torch.from_numpy(array) for array in fetch(*tensors)]


def as_bytes(tensor: Tensor) -> Tensor:
    """The entries' bytes, flat. They may share memory with the tensor."""
    flat = tensor.detach().contiguous().view(-1)
    # A lone entry counts as contiguous at any stride, but a view as bytes asks for stride 1.
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8)
