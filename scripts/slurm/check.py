"""Runs the cluster features on a real, private, one-node Slurm, and stops it again.

sweep:    submits a job array in which half of the jobs fail, requeues the others mid-run, and compares
          the collected results with those of uninterrupted runs.
examples: submits the two sbatch examples, less their GPUs, and compares their predictions.
"""

import argparse
import json
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path
from subprocess import Popen

import numpy as np
import pandas as pd

from scripts.slurm.private import Slurm, private_slurm, wait_for

RUNNER = (sys.executable, "-m", "tensorreg")
HELD = "model._target_=scripts.slurm.held.glm"


def expect(holds: object, claim: str) -> None:
    if not holds:
        raise RuntimeError(f"It is not so that {claim}.")
    print(f"ok: {claim}", flush=True)


def make_data(folder: Path) -> list[str]:
    """Write a small regression problem, and return the overrides that fit it."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(101, 10, 8))
    np.save(folder / "X.npy", X)
    np.save(folder / "y.npy", X[:, :3, :2].sum((1, 2)) + rng.normal(size=len(X)))
    model = ["model=glm", "model.ranks=[1,2]", "model.alphas=4", "model.cv=3", "model.tol=1e-3"]
    return [*model, "task.bootstrap=0", "data=file", f"data.x={folder}/X.npy", f"data.y={folder}/y.npy"]


def predictions(folder: Path) -> np.ndarray:
    return pd.read_csv(folder / "predictions.csv")["prediction"].to_numpy()


def record(run: Path) -> dict:
    return json.loads((run / "run.json").read_text())


def wait_for_fold(run: Path, submitter: Popen) -> dict[Path, int]:
    """Wait until the job has finished a fold, and return when each of its units was written."""
    wait_for("a finished fold", lambda: submitter.poll() is not None or any(run.glob("units/fold*.npz")))
    expect(submitter.poll() is None, f"job {run.name} runs")
    return {path: path.stat().st_mtime_ns for path in run.glob("units/[!.]*.npz")}


def requeue_two(slurm: Slurm, sweep: Path, submitter: Popen) -> dict[Path, int]:
    written = wait_for_fold(sweep / "0", submitter)
    job = record(sweep / "0")["slurm_job"]
    described = set(slurm.run("scontrol", "show", "job", job).split())
    slurm.run("scontrol", "requeue", job)
    written |= wait_for_fold(sweep / "1", submitter)
    # Slurm's signal before the time limit, on which a job requeues itself. scancel would send it again
    # to the restarted job.
    os.kill(record(sweep / "1")["pid"], signal.SIGUSR2)
    asked = {"ArrayTaskId=0", "Partition=main", "TimeLimit=00:30:00", "MinMemoryNode=2G", "CPUs/Task=1"}
    expect(asked <= described, "Slurm was given the partition, time, memory and cores")
    return written


def check_sweep(slurm: Slurm, folder: Path) -> None:
    fit = [*make_data(folder), HELD, "task.folds=3", "seed=0,1"]
    sweep = folder / "sweep"
    plain = folder / "plain"
    resources = ["cluster.partition=main", "cluster.cpus=1", "cluster.mem_gb=2", "cluster.timeout_min=30"]
    # y has negative values, which the Poisson family refuses.
    jobs = ["model.family=gaussian,poisson", *fit, "checkpoint_seconds=0.1", f"hydra.sweep.dir={sweep}"]
    with slurm.background(
        folder / "submit.log", *RUNNER, "-m", "cluster=slurm", *resources, *jobs
    ) as submitter:
        written = requeue_two(slurm, sweep, submitter)
        slurm.run(*RUNNER, "-m", *fit, f"hydra.sweep.dir={plain}")
        expect(submitter.wait() == 1, "the submitting command reports that a job failed")
    expect([record(sweep / job)["starts"] for job in "01"] == [2, 2], "both were stopped and started again")
    expect(all(path.stat().st_mtime_ns == time for path, time in written.items()), "they kept their units")
    print(slurm.run(*RUNNER, "task=collect", f"task.sweep={sweep}", cwd=folder))
    table = pd.read_csv(sweep / "collected.csv", dtype=str)
    expect(list(table["state"]) == ["finished"] * 2 + ["failed"] * 2, "the failed jobs are listed")
    for number in (0, 1):
        scores = json.loads((plain / str(number) / "metrics.json").read_text())["scores"]
        same = all(float(table[f"scores.{name}"][number]) == value for name, value in scores.items())
        same &= np.array_equal(predictions(sweep / str(number)), predictions(plain / str(number)))
        expect(scores and same, f"job {number} has exactly the results of an uninterrupted run")


def check_examples(slurm: Slurm, folder: Path) -> None:
    fit, jobs = [*make_data(folder), "task.folds=2", "device=cpu"], []
    slurm.environment["PROCESSES_PER_NODE"] = "2"
    for name in ("one_gpu.sbatch", "several_nodes.sbatch"):
        lines = Path(__file__).with_name(name).read_text().splitlines(keepends=True)
        (folder / name).write_text("".join(line for line in lines if not line.startswith("#SBATCH --gpus")))
        resources = ["--nodes=1", "--cpus-per-task=2", "--mem=2G"]
        jobs.append(slurm.run("sbatch", "--parsable", *resources, name, *fit, cwd=folder))
    wait_for("the examples to end", lambda: not slurm.queued())
    results = [predictions(folder / "outputs" / job) for job in jobs]
    expect(np.allclose(*results, atol=1e-6), "both examples run, and two processes predict as one does")


def _stop(number: int, frame: object) -> None:
    raise TimeoutError("The time is up." if number == signal.SIGALRM else "Terminated.")


def main() -> None:
    checks = {"sweep": check_sweep, "examples": check_examples}
    parser = argparse.ArgumentParser(
        prog="scripts/check-slurm", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", choices=checks)
    parser.add_argument("--timeout", type=int, default=900, metavar="SECONDS")
    options = parser.parse_args()
    for number in (signal.SIGALRM, signal.SIGTERM):
        signal.signal(number, _stop)
    signal.alarm(options.timeout)
    # One thread everywhere, so that sums are rounded alike in and outside Slurm.
    os.environ |= {"OMP_NUM_THREADS": "1", "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    folder = Path(tempfile.mkdtemp(prefix="tensorreg-slurm-"))
    folder.chmod(0o755)  # munged insists that all can reach its socket
    try:
        with private_slurm(folder / "slurm") as slurm:
            for name in [options.only] if options.only else checks:
                checks[name](slurm, folder)
    except (RuntimeError, OSError) as error:
        sys.exit(f"failed: {error}\nThe logs are in {folder}")
    shutil.rmtree(folder)
    print("Slurm is stopped, and all checks passed.")


if __name__ == "__main__":
    main()
