"""A job runs with the settings of its launch, whatever happens to the YAML files while it waits."""

import json
import logging
import pickle
from types import SimpleNamespace

import cloudpickle
import pytest
import submitit
from hydra.core.singleton import Singleton

from experiments import job
from experiments.cluster import claim_run
from experiments.tasks.session import open_session
from tests.cluster.commands import command


@pytest.fixture
def site(tmp_path):
    """The user's config file, and the words that choose it."""
    (tmp_path / "site").mkdir()
    path = tmp_path / "site" / "mine.yaml"
    path.write_text("# @package _global_\ntask: {folds: 3}")
    return path, ["+site=mine", "--config-dir", str(tmp_path)]


@pytest.fixture
def seen(monkeypatch, site):
    """The folds and seed of each job that runs. Each edits the user's file."""

    def task(cfg, folder):
        with open_session(cfg, folder) as session:
            seen.append((cfg.task.folds, cfg.seed))
            session.run.unit("work", lambda: 1)
            site[0].write_text("# @package _global_\ntask: {folds: 9}")
            logging.getLogger("matplotlib.font_manager").info("generated new fontManager")

    seen = []
    monkeypatch.setattr(job, "resolve_name", lambda name: task)
    return seen


@pytest.mark.parametrize("batch", ["null", 1])
def test_jobs_that_run_one_after_another(site, seen, tmp_path, batch, capsys):
    command(
        "-m", *site[1], "seed=0,1", f"hydra.sweep.dir={tmp_path}", f"hydra.sweeper.max_batch_size={batch}"
    )
    assert seen == [(3, 0), (3, 1)]
    printed = capsys.readouterr().out
    assert "#1 : +site=mine seed=1\n" in printed and "fontManager" not in printed


def test_slurm_jobs_and_their_requeues(site, seen, tmp_path, monkeypatch):
    queued = []

    def queue(executor, submissions):
        queued.extend(map(cloudpickle.dumps, submissions))
        raise KeyboardInterrupt

    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda cls: 2))
    monkeypatch.setattr(submitit.SlurmExecutor, "_internal_process_submissions", queue)
    with pytest.raises(SystemExit, match="130"):
        command("cluster=slurm", *site[1], "seed=0,1", f"hydra.sweep.dir={tmp_path}")
    site[0].unlink()
    monkeypatch.setattr(submitit, "JobEnvironment", lambda: SimpleNamespace(job_id="5"))
    state = Singleton.get_state()
    try:
        first, second = map(pickle.loads, queued)
        first.result()
        second.result()  # a job requeues itself with the arguments that it is running on
        pickle.loads(cloudpickle.dumps(second.function.checkpoint(*second.args))).result()
    finally:
        Singleton.set_state(state)
    assert seen == [(3, 0), (3, 1), (3, 1)]


@pytest.mark.parametrize("launcher", ["cluster=slurm", "hydra/launcher=submitit_slurm"])
def test_srun_is_given_the_job_s_cores(launcher, tmp_path, monkeypatch):
    scripts = []

    def queue(executor, submissions):
        scripts.append(executor._make_submission_file_text("job", "id"))
        raise KeyboardInterrupt

    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda cls: 2))
    monkeypatch.setattr(submitit.SlurmExecutor, "_internal_process_submissions", queue)
    own = "cluster" if launcher.startswith("cluster") else "hydra.launcher"
    words = [launcher, "hydra.launcher.cpus_per_task=6", f"{own}.setup=['module load cuda']"]
    with pytest.raises(SystemExit, match="130"):
        command("-m", *words, f"hydra.sweep.dir={tmp_path}")
    assert "#SBATCH --cpus-per-task=6" in scripts[0]
    assert (
        "export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK\nmodule load cuda\n" in scripts[0].split("srun ")[0]
    )


def test_a_requeued_sbatch_script(site, seen, tmp_path, monkeypatch, capsys):
    words = [*site[1], f"hydra.run.dir={tmp_path}/out"]
    monkeypatch.setenv("SLURM_JOB_ID", "5")
    command(*words)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    command(*words)
    assert seen == [(3, 0), (3, 0)]
    monkeypatch.setenv("SLURM_JOB_ID", "6")
    with pytest.raises(SystemExit, match="1"):
        command(*words)
    assert "task.folds was 3 and is 9" in capsys.readouterr().err


def test_a_run_of_the_first_release_keeps_its_defaults(seen, tmp_path, capsys):
    folder = tmp_path / "out"
    with claim_run(folder, {"seed": 4, "task": {"name": "fit", "folds": 7}}) as run:
        run.unit("work", lambda: 1)
    record = json.loads((folder / "run.json").read_text()) | {"state": "running", "overrides": ["seed=4"]}
    del record["config_version"]
    (folder / "run.json").write_text(json.dumps(record))
    with pytest.raises(SystemExit, match="1"):
        command("seed=4", "task.repeats=2", f"hydra.run.dir={folder}")
    command("checkpoint_seconds=5", "seed=4", f"hydra.run.dir={folder}")
    assert seen == [(7, 4)] and "An earlier release" in capsys.readouterr().out
