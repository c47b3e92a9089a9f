"""The list of scenarios, and the comparison of each one's result on the GPU with the CPU's."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike

import tensorreg as tr
from scripts.check_gpu import commands
from scripts.check_gpu.fits import FITS
from scripts.check_gpu.rows import Row, Verdict, difference
from scripts.check_gpu.torch_modes import MODES
from scripts.check_gpu.uses import USES

# Two devices round differently, so their fits may stop a sweep or a step apart.
TOLERANCE = {"float32": 2e-2, "float64": 1e-3}
HEADING = f"{'difference':>10}  second run"

# Each real set, with the regressor or classifier that is fitted to it.
_REAL_SETS = {
    "aemet_altitude": tr.SURFRegressor,
    "battery_life": tr.TensorGLMCV,
    "csa": tr.TensorRidgeClassifier,
    "eeg_alcohol_trials": tr.TensorEnsembleClassifier,
    "hcp": tr.AutoTensorClassifier,
    "ifnb": tr.MultiwayDWDCV,
    "pbc_labs": tr.AutoTensorClassifier,
    "serology": tr.TensorLogisticRegressionCV,
}


@dataclass(frozen=True)
class Scenario:
    run: Callable[[str], ArrayLike]  # on the device of this name
    tolerance: float
    runs_twice: bool = True  # on the GPU, to see whether it repeats itself
    lacks: str = ""  # what it needs that this machine does not have

    def check(self, device: str) -> Row:
        if self.lacks:
            return Row(f"needs {self.lacks}", Verdict.SKIPPED)
        expected = self.run("cpu")
        actual = self.run(device)
        repeat = ""
        if self.runs_twice:
            repeat = "the same" if np.array_equal(actual, self.run(device), equal_nan=True) else "another"
        distance = difference(actual, expected)
        return Row(f"{distance:10.1e}  {repeat:<10}", Verdict.of(distance, self.tolerance))


def _real_scores(path: Path, kind: type, device: str) -> ArrayLike:
    with np.load(path) as file:
        X = file["X"].astype(np.float32)
        y = file["y"]
    model = kind(missing="impute", device=device).fit(X, y)
    return getattr(model, "decision_function", model.predict)(X)


def _on_another_gpu(device: str) -> ArrayLike:
    """A fit on a GPU that is not the current one."""
    if device != "cpu":
        device = f"cuda:{(torch.cuda.current_device() + 1) % torch.cuda.device_count()}"
    return FITS["auto"].run("float64", device)


def _by_name(prefix: str, function: Callable[[str], ArrayLike]) -> str:
    return f"{prefix}/{function.__name__.replace('_', '-')}"


def scenarios() -> dict[str, Scenario]:
    """By name. The slow ones come first, so that parallel workers end together."""
    single, double = TOLERANCE["float32"], TOLERANCE["float64"]
    second_gpu = "" if torch.cuda.device_count() > 1 else "a second GPU"
    found = {
        _by_name("command", command): Scenario(command, double, runs_twice=False)
        for command in (commands.resumed, commands.torchrun, commands.runner, commands.study)
    }
    found["command/two-gpus"] = Scenario(partial(commands.torchrun, processes=2), double, False, second_gpu)
    found |= {_by_name("torch", mode): Scenario(mode, single) for mode in MODES}
    found["torch/second-gpu"] = Scenario(_on_another_gpu, double, lacks=second_gpu)
    for name, kind in _REAL_SETS.items():
        path = Path(os.environ.get("TENSORREG_DATA", "")) / "suite" / f"{name}.npz"
        is_there = "TENSORREG_DATA" in os.environ and path.exists()
        lacks = "" if is_there else f"suite/{path.name} in TENSORREG_DATA"
        found[f"real/{name}"] = Scenario(partial(_real_scores, path, kind), single, lacks=lacks)
    for name, fit in FITS.items():
        for dtype, tolerance in TOLERANCE.items():
            found[f"fit/{name}-{dtype}"] = Scenario(partial(fit.run, dtype), tolerance)
    return found | {_by_name("use", use): Scenario(use, double) for use in USES}
