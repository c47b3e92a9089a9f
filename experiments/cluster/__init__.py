"""Runs that survive a cluster: claimed folders, recorded units, process groups and sweeps."""

from tensorreg.runtime.lazy import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(__name__)  # the names are in __init__.pyi
