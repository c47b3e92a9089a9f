"""The runner, in processes of its own: alone, under torchrun, stopped and resumed, and on a paper's study."""

import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from numpy.typing import ArrayLike

import tensorreg as tr

_RUNNER = (sys.executable, "-m", "tensorreg")
_FIT = ("model.ranks=1", "task.folds=3", "task.bootstrap=0", "task.stability=false", "task.report=false")
_STUDY = (
    *("study=glm_shapes", "study.replicates=1", "study.grid.shape=[square,T]", "study.settings.size=16"),
    *("study.settings.ranks=[1,2]", "study.settings.peers=[]"),
)
_LONGEST_RUN = 600  # seconds


def _run(command: Sequence[str]) -> None:
    done = subprocess.run(command, capture_output=True, text=True, timeout=_LONGEST_RUN)
    if done.returncode:
        raise RuntimeError(f"The runner exited with {done.returncode}: {done.stderr[-250:]}")


def _stop_at_a_checkpoint(command: Sequence[str], folder: Path) -> None:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(folder.glob("units/[!.]*.checkpoint")):
            time.sleep(0.005)
        process.terminate()
    if not any(folder.glob("units/[!.]*.checkpoint")):
        raise RuntimeError("The stopped run left no checkpoint to resume from.")


def _coefficient(launcher: Sequence[str], device: str, stopped: bool = False) -> ArrayLike:
    """Of the runner's default model, on the data that come with the package."""
    with TemporaryDirectory() as folder:
        command = [*launcher, *_FIT, f"device={device}", f"hydra.run.dir='{folder}'"]
        if stopped:
            _stop_at_a_checkpoint([*command, "checkpoint_seconds=0"], Path(folder))
        _run(command)
        return tr.load(Path(folder) / "model.safetensors", "cpu").coef_


def runner(device: str) -> ArrayLike:
    return _coefficient(_RUNNER, device)


def resumed(device: str) -> ArrayLike:
    """The CPU's run, which is the reference, is not stopped."""
    return _coefficient(_RUNNER, device, stopped=device != "cpu")


def torchrun(device: str, processes: int = 1) -> ArrayLike:
    """Each process takes the GPU of its local rank. The reference is one plain run on the CPU."""
    if device == "cpu":
        return runner(device)
    launcher = [
        *(sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"),
        *("--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "-m", "tensorreg"),
    ]
    return _coefficient(launcher, "cuda")


def study(device: str) -> ArrayLike:
    """A small form of Figure 1 of Zhou, Li and Zhu (2013)."""
    with TemporaryDirectory() as folder:
        _run([*_RUNNER, *_STUDY, f"device={device}", f"hydra.run.dir='{folder}'"])
        return pd.read_csv(Path(folder) / "rows.csv")["rmse"].to_numpy()
