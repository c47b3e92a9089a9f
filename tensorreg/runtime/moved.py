"""The module paths of earlier releases, which their pickles and programs still name."""

import sys
from collections.abc import Iterator
from importlib import import_module
from importlib.machinery import ModuleSpec
from pkgutil import iter_modules
from types import ModuleType
from typing import Any

# The old package, the new one, and the modules that moved; old>new where one was renamed.
_MOVES = (
    ("estimators", "estimator", "arguments inputs supervised"),
    ("estimators", "labels", "labels"),
    ("estimator", "labels", "labels names outputs"),
    ("estimator", "study", "matching"),
    ("estimator.checks", "study", "ids levels"),
    ("estimators", "selection", "folds"),
    ("estimators", "block", "block_setup>setup block_starts>start_options"),
    ("solvers", "block", "anderson block_descent>descent block_problem>problem draft power starts"),
    ("solvers", "block", "sweep_control least_squares"),
    ("estimators", "models.glm", "glm>estimators glm_base>base glm_criteria>criteria glm_cv>tuning"),
    ("estimators", "models.glm", "glm_response>response glm_selection>scores"),
    ("solvers", "models.glm", "glm_path>path glm_problem>problem"),
    ("inference", "models.glm.wald", "glm>infer information likelihood tangents wald>result"),
    ("estimators", "models.dwd", "dwd>estimators dwd_base>base dwd_criteria>criteria dwd_cv>tuning"),
    ("solvers", "models.dwd", "dwd_path>path dwd_problem>problem dwd_screening>screening"),
    ("estimators", "models.surf", "surf>estimators"),
    ("solvers.surf", "models.surf", "acs deflation path problem slices stagewise"),
    ("estimators", "models.parafac", "sparse_cp>estimators sparse_cp_cv>tuning decomposition>base"),
    ("estimators", "models.parafac", "decomposition_inputs>inputs entry_folds"),
    ("solvers.parafac", "models.parafac.solver", "adamax contractions descent entries path"),
    ("solvers.parafac", "models.parafac.solver", "penalty plan rows sampling starts"),
    ("io", "io.arrays", "hdf5 matlab python_formats r_formats matrices scans long_tables>long"),
    ("io", "io.tables", "columns delimited layout numerals text workbooks"),
    ("io", "labels", "names"),
    ("targets", "outcomes", "base choose classes counts numbers ordered regression scores several survival"),
    ("estimator.checks", "outcomes", "grades>ordered"),
    ("models.survival", "outcomes", "outcome>survival"),
    ("models.ensemble", "models.ensemble", "blend>mixture"),
    ("inference", "study", "study"),
    ("evaluation", "inference.outer", "folds"),
    ("inference.permuting", "inference", "any_estimator"),
    ("io", "io.stored", "storage>models stored_values>values"),
)
_HOMES = {
    f"tensorreg.{old}.{name.split('>')[0]}": (f"tensorreg.{new}", name.split(">")[-1])
    for old, new, names in _MOVES
    for name in names.split()
}
_PACKAGES = {
    f"tensorreg.{name}" for name in ("estimators", "solvers", "solvers.surf", "solvers.parafac", "targets")
}


def _candidates(package: str, name: str) -> Iterator[ModuleType]:
    """The module's new home, and then its neighbours, to which part of it may have gone."""
    names = [module.name for module in iter_modules(import_module(package).__path__)]
    return (import_module(f"{package}.{each}") for each in sorted(names, key=lambda each: each != name))


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if self.__name__ in _HOMES and not name.startswith("__"):
            for module in _candidates(*_HOMES[self.__name__]):
                if name in vars(module):
                    return vars(module)[name]
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


class _Importer:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        moved = name in _HOMES or name in _PACKAGES
        return ModuleSpec(name, loader, is_package=name in _PACKAGES) if moved else None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _MovedModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Names are looked up when they are asked for."""


def keep_old_paths() -> None:
    # First, since a checkout may still hold the old folders' bytecode, which would pass for empty packages.
    sys.meta_path.insert(0, _Importer())
