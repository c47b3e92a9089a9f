"""Package attributes that import their module on first use, which keeps start-up short."""

import ast
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path


def lazy_exports(
    package: str, names: Mapping[str, Sequence[str]] | None = None, submodules: Sequence[str] = ()
) -> tuple[list[str], Callable[[str], object], Callable[[], list[str]]]:
    """Return `__all__`, `__getattr__` and `__dir__` for `package`.

    The exports are the imports of its `__init__.pyi`, so editors and type checkers read the same list.
    A package without a stub gives `names`, which maps a module, in full or from `package`, to its exports.
    """
    if names is None:
        homes = _imports_of_stub(package)
        submodules = [name for name, home in homes.items() if home == package]
    else:
        homes = {
            name: module if module.startswith("tensorreg.") else f"{package}.{module}"
            for module, exported in names.items()
            for name in exported
        }

    def resolve(name: str) -> object:
        if name in submodules:
            return import_module(f"{package}.{name}")
        if name in homes:
            return getattr(import_module(homes[name]), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return sorted(set(homes) - set(submodules)), resolve, lambda: sorted({*homes, *submodules})


def _imports_of_stub(package: str) -> dict[str, str]:
    stub = ast.parse((Path(sys.modules[package].__path__[0]) / "__init__.pyi").read_bytes())
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    return {alias.name: str(node.module) for node in imports for alias in node.names}
