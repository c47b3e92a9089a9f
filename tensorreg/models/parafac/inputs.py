"""Checks and conversions of a decomposition's input: the tensor, its mask, the prior and the start."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from tensorreg.estimator.arguments import check_flags, check_integer, check_number, check_option, check_seed
from tensorreg.estimator.base import TensorEstimator
from tensorreg.labels.labels import bare, is_labelled
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.models.parafac.constraints import read_constraints, read_signs
from tensorreg.models.parafac.labelled import Axes, axes_of, axes_of_parts, match_array, match_parts
from tensorreg.models.parafac.solver.descent import Limits
from tensorreg.models.parafac.solver.entries import Array, Entries, load, scan
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.problem import Observed
from tensorreg.runtime.checkpoint import identify
from tensorreg.samples import resolve_device, to_tensor
from tensorreg.samples.convert import as_array, is_dict, working_dtype


@runtime_checkable
class _Fitted(Protocol):
    weights_: Any
    factors_: Any


@runtime_checkable
class _CPTensor(Protocol):
    weights: Any
    factors: Any


def find_mask(Z: Any, y: Any, mask: Any) -> Any:
    """The mask, which may stand second, where scikit-learn's tools put a target that is of no use here."""
    if y is None:
        return mask
    if is_dict(Z):
        return y if is_dict(y) and mask is None else mask
    second = y if isinstance(y, Tensor) else np.asarray(y)
    shape = tuple(Z.shape if hasattr(Z, "shape") else as_array(bare(Z), "Z").shape)
    rows = second.shape[:1] == shape[:1]
    same = second.shape == shape
    if second.ndim < 2 or (second.ndim == 2 and rows and not same and not str(second.dtype).endswith("bool")):
        return mask
    if mask is not None:
        raise ValueError("Two masks were given: one as the second argument and one as mask.")
    return y


def read_mask(mask: Any, Z: Any) -> Array:
    """`mask` as booleans in the layout of Z."""
    mask, shape = as_array(match_array(mask, Z, "mask"), "mask"), tuple(np.shape(bare(Z)))
    if tuple(mask.shape) != shape:
        own = (1, *mask.shape) if mask.ndim == len(shape) - 1 else tuple(mask.shape)
        if len(own) != len(shape) or any(size not in (1, whole) for size, whole in zip(own, shape)):
            raise ValueError(
                f"mask must have the shape of Z, {shape}, or of one sample, with 1 for any mode along which "
                f"it stays the same; got {tuple(mask.shape)}."
            )
        mask = np.broadcast_to(to_numpy(mask), shape)
    if str(mask.dtype).endswith("bool"):
        return mask
    observed = mask == 1
    if not (observed | (mask == 0)).all():
        raise ValueError(
            "mask must hold only True or 1 for observed entries, and False or 0 for missing ones."
        )
    return observed


def scan_tensor(
    Z: Any, mask: Any, device: Any, excluded: np.ndarray | None = None, will_load: bool = False
) -> Entries:
    """Check Z. An entry is missing if it is NaN, masked, or false in `mask`.

    Z is not copied, unless the caller `will_load` it on a GPU: it then goes there first, and only once.
    """
    labelled, Z = Z, bare(Z)
    masked = isinstance(Z, np.ma.MaskedArray)
    values = as_array(Z.data if masked else Z, "Z")
    shape = tuple(values.shape)
    if len(shape) < 2:
        raise ValueError(
            f"Z must have at least two modes; got shape {shape}. Reshape your data, as with Z[None]."
        )
    if 0 in shape:
        empty = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(f"Z has 0 {empty} (shape={shape}) while a minimum of 1 is required.")
    observed = None if mask is None else read_mask(mask, labelled)
    if masked and np.ma.is_masked(Z):
        observed = ~Z.mask if observed is None else ~Z.mask & to_numpy(observed)
    device = resolve_device(device, Z)
    if will_load and device.type != "cpu" and not isinstance(values, np.memmap):
        values = to_tensor(values, device)
    entries = scan(values, observed, device, working_dtype(values), excluded)
    limit = torch.finfo(entries.dtype).max ** 0.8  # of a mean square; products of entries must stay in range
    if entries.total and not 1 / limit < entries.total / entries.count < limit:
        raise ValueError(
            f"The entries of Z are too large or too small to fit in {entries.dtype}; rescale them."
        )
    return entries


def read_tensor(Z: Any, mask: Any, device: Any) -> Entries:
    """The entries to fit."""
    entries = scan_tensor(Z, mask, device, will_load=True)
    if entries.count == 0:
        raise ValueError("Z has no observed entry. In a mask, true means observed.")
    return load(entries)


def _has_another_form(model: TensorEstimator) -> bool:
    factors = getattr(model, "factors_", [])
    return hasattr(model, "core_") or not all(isinstance(factor, np.ndarray) for factor in factors)


def read_factors(cp: Any, name: str) -> tuple[list[np.ndarray], Axes]:
    """The factors of a fitted model, a (weights, factors) pair or a list, with the weights shared out.

    They come with the names and labels that they or the model have.
    """
    if isinstance(cp, TensorEstimator) and _has_another_form(cp):
        raise ValueError(
            f"{name} must be the CP form of one tensor, which this {type(cp).__name__} is not. Of coupled "
            "arrays, pass (weights_[name], factors_[name])."
        )
    weights, parts = None, cp
    if isinstance(cp, _Fitted):
        weights, parts = cp.weights_, cp.factors_
    elif isinstance(cp, _CPTensor):
        weights, parts = cp.weights, cp.factors
    elif isinstance(cp, Sequence) and len(cp) == 2 and (cp[0] is None or np.ndim(cp[0]) == 1):
        weights, parts = cp
    try:
        parts = list(parts)
        factors = [to_numpy(factor).astype(np.float64) for factor in parts]
        ranks = {factor.shape[1] if factor.ndim == 2 else -1 for factor in factors}
        weights = np.ones(max(ranks)) if weights is None else to_numpy(weights).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a list of factor matrices, or a (weights, factors) pair."
        ) from error
    if len(ranks) != 1 or weights.shape != tuple(ranks):
        shapes = [factor.shape for factor in factors]
        raise ValueError(
            f"{name} must hold one (size, rank) matrix per mode, of one rank; got shapes {shapes}."
        )
    if not all(np.isfinite(part).all() for part in (weights, *factors)):
        raise ValueError(f"{name} contains NaN or infinity.")
    factors[-1] *= np.sign(weights)
    named = isinstance(cp, TensorEstimator) and cp.mode_names_ is not None
    axes = (cp.mode_names_, cp.mode_labels_) if named else axes_of_parts(parts)
    return [factor * np.abs(weights) ** (1 / len(factors)) for factor in factors], axes


def _read_init(init: Any, Z: Any, entries: Observed, plan: Plan) -> str | Tensor:
    if isinstance(init, str):
        return check_option("init", init, ("auto", "nvecs", "random"))
    if isinstance(init, Array) or is_labelled(init):  # a dense guess, whose own decomposition is the start
        init = match_array(init, Z, "init")
        if tuple(init.shape) != entries.shape:
            raise ValueError(
                f"An array as init must have the shape of Z, {entries.shape}; got {tuple(init.shape)}."
            )
        try:
            guess = read_tensor(init, None, entries.device)
        except ValueError as error:
            raise ValueError(f"init is not usable: {error}") from error
        return plan.roughly(solver="bcd").fit(guess, plan.penalty(guess, 0.0)).stack
    factors = match_parts(*read_factors(init, "init"), axes_of(Z), "init")
    wanted = [(size, plan.rank) for size in entries.shape]
    if [factor.shape for factor in factors] != wanted:
        raise ValueError(f"The factors in init must have shapes {wanted}; got {[f.shape for f in factors]}.")
    return entries.tensor(np.vstack(factors))[:, None]


def _read_prior(prior: Any, Z: Any, entries: Observed) -> str | Tensor:
    if isinstance(prior, str):
        return check_option("prior", prior, ("estimate", "identity"))
    problem = (
        "prior must be 'estimate', 'identity', or for each mode a positive variance or a vector of them, "
        f"of lengths {entries.shape}."
    )
    given = list(prior) if np.iterable(prior) else []
    given = match_parts([to_numpy(part) for part in given], axes_of_parts(given), axes_of(Z), "prior")
    try:
        parts = [np.broadcast_to(part, size) for part, size in zip(given, entries.shape, strict=True)]
        variances = np.concatenate(parts).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(problem) from error
    if not (np.isfinite(variances) & (variances > 0)).all():
        raise ValueError(problem)
    return entries.tensor(variances)


def _read_batch(batch_size: Any, shape: tuple[int, ...]) -> list[int] | None:
    if batch_size is None:
        return None
    sizes = list(batch_size) if np.iterable(batch_size) else [batch_size] * len(shape)
    if len(sizes) != len(shape):
        raise ValueError(
            f"batch_size must be a number, or one for each of {len(shape)} modes; got {batch_size!r}."
        )
    return [min(check_integer("batch_size", part), size) for part, size in zip(sizes, shape)]


def read_plan(model: Any, rank: int, Z: Any, entries: Observed, groups: Any = None) -> Plan:
    """Check the arguments that every decomposition has, and tell any checkpoint what is being fitted."""
    check_flags(model, "refit")
    signs = read_signs(model.nonnegative, len(entries.shape))
    automatic = isinstance(model.l1_ratio, str) and model.l1_ratio == "auto"
    plan = Plan(
        rank=rank,
        l1_ratio=None if automatic else check_number("l1_ratio", model.l1_ratio, 0, 1),
        prior=_read_prior(model.prior, Z, entries),
        nonnegative=signs,
        init="auto",
        n_init=check_integer("n_init", model.n_init),
        solver=check_option("solver", model.solver, ("bcd", "adamax")),
        batch=_read_batch(model.batch_size, entries.shape),
        stopping=Limits(
            min(5 / min(entries.count, entries.size), 1e-4)
            if model.tol is None
            else check_number("tol", model.tol),
            check_integer("max_iter", model.max_iter),
            model.verbose,
        ),
        seed=check_seed(model.random_state),
        direct=model.n_init <= 4,  # whoever asks for more starts than the default wants them tried
        constraints=read_constraints(model, signs, rank, Z, entries),
    )
    identify_data(model, entries, groups)
    plan = replace(plan, init=_read_init(model.init, Z, entries, plan))
    warn_of_excluded(entries)
    return plan


def identify_data(model: TensorEstimator, entries: Observed, groups: Any = None) -> None:
    """Tell any checkpoint what is being fitted. It learns the device from X, as Z may be on disk."""
    data = {"Z": entries.values, "mask": entries.mask} if isinstance(entries, Entries) else entries.contents()
    identify(model, X=entries.tensor(entries.shape), **data, groups=groups)


def warn_of_excluded(entries: Observed) -> None:
    if isinstance(entries, Entries) and entries.excluded is not None:
        warnings.warn(
            f"{entries.excluded.sum():,} entries are NaN or infinite in every sample. They are left out.",
            stacklevel=caller_level(),
        )
