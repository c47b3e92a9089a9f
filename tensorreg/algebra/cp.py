"""CP tensors, unfoldings and mode products, by TensorLy and in its layout: one (p_d, R) factor per mode.

`torch.compile` cannot follow TensorLy's choice of a backend, so what the modules call has a plain form too.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra.backend import with_tensorly
from tensorreg.algebra.contract import outer_rows

Array = TypeVar("Array", Tensor, np.ndarray)


def cp_to_dense(factors: Sequence[Tensor], weights: Tensor | None = None) -> Tensor:
    """The array Σ_r weights_r · factors[0][:, r] ∘ … ∘ factors[-1][:, r]; zeros at rank 0."""
    first = factors[0]
    weights = first.new_ones(first.shape[1]) if weights is None else weights
    if first.shape[1] == 0 or torch.compiler.is_compiling():  # nor does TensorLy take rank 0
        others = outer_rows([weights[:, None], *(factor.T for factor in factors[1:])])
        return (first @ others).reshape([len(factor) for factor in factors])
    return with_tensorly(lambda tl: tl.cp_to_tensor((weights, list(factors))), first)


def khatri_rao(matrices: Sequence[Array]) -> Array:
    """The column-wise Khatri-Rao product: (p_1, R), …, (p_k, R) → (p_1·…·p_k, R)."""
    if torch.compiler.is_compiling():
        return outer_rows([matrix.T for matrix in matrices]).T  # type: ignore[misc, return-value]
    return with_tensorly(lambda tl: tl.tenalg.khatri_rao(list(matrices)), matrices[0])


def unfold(tensor: Array, mode: int) -> Array:
    """The mode's unfolding, (p_mode, rest). It copies, so it is for coefficients and blocks of samples."""
    return with_tensorly(lambda tl: tl.unfold(tensor, mode), tensor)


def mode_products(tensor: Array, matrices: Sequence[Array | None]) -> Array:
    """Multiply each of the last `len(matrices)` modes by its matrix, (new size, old size). None skips one.

    Leading axes, such as the samples', stay. The result may be a strided view, or `tensor` itself.
    """
    for mode, matrix in zip(reversed(range(tensor.ndim)), reversed(matrices)):
        if matrix is not None:  # the last mode goes first, since its unfolding needs no copy
            tensor = _mode_product(tensor, matrix, mode)
    return tensor


def _mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    if torch.compiler.is_compiling():
        return (tensor.swapaxes(mode, -1) @ matrix.T).swapaxes(mode, -1)
    return with_tensorly(lambda tl: tl.tenalg.mode_dot(tensor, matrix, mode), tensor)


def normalize(factors: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The norm of each component, and the factors with unit columns. A column of zeros stays so."""
    weights, units = with_tensorly(lambda tl: tl.cp_normalize((None, list(factors))), factors[0])
    return weights, units


def normal_form(factors: Sequence[Tensor], weights: Tensor | None = None) -> tuple[Tensor, list[Tensor]]:
    """Unit columns, positive falling weights, fixed signs and no dead components.

    The largest entry of each column is positive, except in the last mode, which carries the sign.
    """
    # Dividing by the peak first keeps the squares of float32 columns in range.
    peaks = [factor.abs().amax(0).clamp_min(torch.finfo(factor.dtype).tiny) for factor in factors]
    norms, units = normalize([factor / peak for factor, peak in zip(factors, peaks)])
    sizes = norms * torch.stack(peaks).prod(0) * (1 if weights is None else weights)
    order = sizes.abs().argsort(descending=True, stable=True)
    order = order[sizes[order] != 0]
    units, sign = [unit[:, order] for unit in units], sizes[order].sign()
    for mode, unit in enumerate(units[:-1]):
        flip = unit.gather(0, unit.abs().argmax(0, keepdim=True)).sign()[0]
        units[mode], sign = unit * flip, sign * flip
    units[-1] = units[-1] * sign
    return sizes[order].abs(), [unit + 0.0 for unit in units]  # + 0.0 turns -0.0 into 0.0
