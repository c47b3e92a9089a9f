"""Reports: pages of HTML that need no other file, no network and no script."""

from tensorreg.runtime.lazy import lazy_exports

# The names are in __init__.pyi. They are imported when they are first used, as matplotlib is slow to import.
__all__, __getattr__, __dir__ = lazy_exports(__name__)
