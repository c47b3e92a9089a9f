"""Which library a value comes from. The readers ask too, so this imports no torch."""

import sys
from typing import Any


def is_from(value: Any, library: str, *classes: str) -> bool:
    """`isinstance`, without importing a library of which nobody can hold an object yet."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, name) for name in classes))


def is_xarray(value: Any) -> bool:
    return is_from(value, "xarray", "DataArray")


def is_pandas(value: Any) -> bool:
    return is_from(value, "pandas", "DataFrame", "Series")
