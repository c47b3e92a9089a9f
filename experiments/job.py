"""One job of Hydra's: a task or a study, in its own folder."""

import atexit
import gc
import logging
import os
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from experiments.cluster.records import (
    RUN_RECORD,
    is_of_earlier_release,
    is_same_command,
    job_config,
    read_record,
)
from experiments.known_keys import check_keys

# Each takes (cfg, folder), and is imported only when it is chosen.
TASKS = {
    "fit": "experiments.tasks.fit:run_fit",
    "predict": "experiments.tasks.predict:run_predict",
    "collect": "experiments.cluster.collect:run_collect",
}

# Hydra's own folder names are only as fine as a second.
OmegaConf.register_new_resolver("run_id", lambda: secrets.token_hex(3), use_cache=True, replace=True)


class LoneJobError(BaseException):
    """Carries its cause past Hydra, which heads an `Exception` with a line that only a sweep needs."""


def run_job(cfg: DictConfig) -> None:
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    if not hydra.verbose and hydra.job_logging.get("root") is None:
        logging.getLogger().setLevel(logging.WARNING)  # or Hydra prints libraries' notes as its own
    try:
        check_keys(cfg, hydra.overrides.task)
        _keep_settings_of_launch(cfg, folder, list(hydra.overrides.task))
        job_config.set(OmegaConf.to_container(cfg))
        if cfg.get("study"):
            sweep = Path(hydra.sweep.dir).absolute() if hydra.mode == RunMode.MULTIRUN else None
            _load("experiments.studies.run:run_study")(cfg, folder, sweep)
        elif cfg.task.name in TASKS:
            _load(TASKS[cfg.task.name])(cfg, folder)
        else:
            raise ValueError(f"task.name must be one of {', '.join(TASKS)}; got {cfg.task.name!r}.")
    except Exception as error:
        if hydra.mode == RunMode.MULTIRUN:
            raise
        raise LoneJobError from error
    finally:
        with suppress(OSError):
            folder.rmdir()  # succeeds only if the job wrote nothing


def _load(name: str) -> Callable[..., object]:
    """Import a job's function. Collecting garbage among its libraries' objects takes a third of start-up."""
    if "torch" in sys.modules or not gc.isenabled():
        return resolve_name(name)
    gc.disable()
    try:
        return resolve_name(name)
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)  # the interpreter collects again as it ends


def _keep_settings_of_launch(cfg: DictConfig, folder: Path, overrides: list[str]) -> None:
    """Give a command that is composed anew the settings that its folder was begun with.

    That is for a requeued sbatch script, whose YAML files may have been edited since, and for a run of an
    earlier release, whose defaults were others.
    """
    record = read_record(folder / RUN_RECORD)
    if record is None or not is_same_command(record, overrides):
        return
    requeued = os.getenv("SLURM_RESTART_COUNT", "0") != "0"
    with open_dict(cfg):
        if requeued and record.get("slurm_job") == os.getenv("SLURM_JOB_ID") and record.get("config"):
            cfg.update(record["config"])
        elif is_of_earlier_release(record) and any(folder.glob("units/[!.]*")):
            cfg.merge_with(record["settings"])
            print(f"An earlier release began the run in {folder}, which keeps the settings that it had.")
