"""Evidence for a fit: permutation tests, stable indices, patterns, standard errors and the bootstrap."""

from tensorreg.runtime.lazy import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(__name__)  # the names are in __init__.pyi
