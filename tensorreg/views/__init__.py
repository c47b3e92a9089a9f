"""Views of X: arrays and features that a linear model can read where the signal is not linear in X."""

from tensorreg.runtime.lazy import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(__name__)  # the names are in __init__.pyi
