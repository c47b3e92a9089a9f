"""Sparse low-rank models for data in which every sample is an array."""

from tensorreg.runtime.lazy import lazy_exports
from tensorreg.runtime.moved import keep_old_paths

__version__ = "0.1.0"

keep_old_paths()

__all__, __getattr__, __dir__ = lazy_exports(__name__)  # the names are in __init__.pyi
