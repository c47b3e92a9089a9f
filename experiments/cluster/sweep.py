"""A sweep whose jobs keep the settings of its launch, however long they wait and on every launcher."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf

from hydra_plugins import tensorreg_launcher as plugin

PLAN = "multirun.yaml"


def expand(
    params: Mapping[str, str] | None, words: list[str], loader: ConfigLoader | None
) -> list[list[str]]:
    """Each job's overrides: every combination of the values in `words` and in the config's `params`."""
    preset = [f"{key}={value}" for key, value in (params or {}).items()]
    choices = {}
    for override in OverridesParser.create(loader).parse_overrides([*preset, *words]):
        if not override.is_sweep_override():
            values = [override.get_value_element_as_str()]
        elif override.is_discrete_sweep():
            values = list(override.sweep_string_iterator())
        else:
            raise ValueError(f"Cannot sweep over {override.input_line}; list the values, or give a range().")
        key = override.get_key_element()
        choices[key] = [f"{key}={value}" for value in values]
    return [list(job) for job in product(*choices.values())]


def run_sweep(
    params: Mapping[str, str] | None,
    words: list[str],
    batch_size: int | None,
    config: DictConfig,
    hydra_context: HydraContext,
    task_function: TaskFunction,
) -> list[Sequence[JobReturn]]:
    """Compose all jobs, and then launch them `batch_size` at a time. The first job's error is raised."""
    folder = Path(config.hydra.sweep.dir)  # resolved first, so that the jobs inherit its time and id
    loader = hydra_context.config_loader
    jobs = [[*job, _composed(loader.load_sweep_config(config, job))] for job in expand(params, words, loader)]
    folder.mkdir(parents=True, exist_ok=True)
    OmegaConf.save(config, folder / PLAN)
    _pass_cores_to_srun(config.hydra.launcher)
    composed: Any = plugin.ComposedLoader()
    launcher = Plugins.instance().instantiate_launcher(
        replace(hydra_context, config_loader=composed), task_function, config
    )
    size, batches = batch_size if batch_size and batch_size > 0 else max(1, len(jobs)), []
    for first in range(0, len(jobs), size):
        batches.append(launcher.launch(jobs[first : first + size], initial_job_idx=first))
        for job in batches[-1]:
            _ = job.return_value  # raises if the job failed
    return batches


def _pass_cores_to_srun(launcher: DictConfig) -> None:
    """Slurm 22.05's srun does not inherit the job's --cpus-per-task, and reads this variable instead."""
    if launcher._target_.endswith(".SlurmLauncher") and launcher.cpus_per_task:
        own: Any = OmegaConf.to_container(launcher.setup) if launcher.setup else []
        launcher.setup = ["export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK", *own]


def _composed(config: DictConfig) -> str:
    override = plugin.ComposedConfig("hydra.composed")  # launchers do not print Hydra's own keys
    override.config = config
    return override
