"""The launcher of `cluster=local`, and the runner's sweeper. Hydra takes both only from this namespace.

Every Hydra program imports this module, and so do jobs in a folder with another `experiments` package, so it
imports the runner only when it is used.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

from hydra.core.utils import JobReturn
from hydra.plugins.launcher import Launcher
from hydra.plugins.sweeper import Sweeper
from omegaconf import DictConfig


class BoundedLauncher(Launcher):
    def __init__(self, jobs: int) -> None:
        self.jobs = jobs

    def setup(self, **context: Any) -> None:
        self.context = context

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        from experiments.cluster.local import launch

        return launch(dict(enumerate(job_overrides, initial_job_idx)), self.jobs, self.context)


class ComposedConfig(str):
    """A job's last override, which carries its config: launchers send a job nothing else of its own."""

    config: DictConfig


class ComposedLoader:
    """Stands in for Hydra's config loader, which would read the YAML files again when a job starts."""

    def load_sweep_config(self, master_config: DictConfig, sweep_overrides: list[Any]) -> DictConfig:
        # A copy: Hydra freezes a running job's config, and a job that requeues itself sends this one again.
        return deepcopy(sweep_overrides[-1].config)


class ComposingSweeper(Sweeper):
    """Hydra's basic sweep, with every job's config composed at the launch."""

    def __init__(self, max_batch_size: int | None, params: Mapping[str, str] | None) -> None:
        self.max_batch_size, self.params = max_batch_size, params

    def setup(self, **context: Any) -> None:
        self.context = context

    def sweep(self, arguments: list[str]) -> list[Sequence[JobReturn]]:
        from experiments.cluster.sweep import run_sweep

        return run_sweep(self.params, arguments, self.max_batch_size, **self.context)
