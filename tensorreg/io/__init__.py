"""Reading the files that users have, writing results, and storing models."""

from tensorreg.runtime.lazy import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(__name__)  # the names are in __init__.pyi
