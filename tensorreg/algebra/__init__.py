"""Contractions, CP forms and mode products, component matching, and batched solves."""

from tensorreg.algebra.backend import tensorly_backend, torch_backend, with_tensorly
from tensorreg.algebra.batched import eigh, solve_batched
from tensorreg.algebra.contract import (
    contract,
    contract_scaled,
    finish_contraction,
    outer_rows,
    partial_contractions,
)
from tensorreg.algebra.cp import cp_to_dense, khatri_rao, mode_products, normal_form, normalize, unfold
from tensorreg.algebra.matching import match_components

__all__ = [
    "contract",
    "contract_scaled",
    "cp_to_dense",
    "eigh",
    "finish_contraction",
    "khatri_rao",
    "match_components",
    "mode_products",
    "normal_form",
    "normalize",
    "outer_rows",
    "partial_contractions",
    "solve_batched",
    "tensorly_backend",
    "torch_backend",
    "unfold",
    "with_tensorly",
]
