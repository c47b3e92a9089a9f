"""Priors that are constant over bands of a basis, and the kernels that one pass over X then gives."""
