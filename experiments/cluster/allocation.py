"""What the scheduler has granted this process."""

import os

import joblib

from tensorreg.runtime.memory import tasks_on_node


def environment_count(variable: str) -> int | None:
    value = os.environ.get(variable, "").partition(",")[0].strip()
    return int(value) if value.isdecimal() and int(value) > 0 else None


def allocated_threads() -> int:
    """This process's share of the cores that its affinity, its cgroup and Slurm allow."""
    on_node = environment_count("SLURM_CPUS_ON_NODE")
    granted = environment_count("SLURM_CPUS_PER_TASK") or (on_node and max(1, on_node // tasks_on_node()))
    # Without an allocation, hyperthreads are left idle, as torch leaves them.
    cores = min(joblib.cpu_count(), granted or joblib.cpu_count(only_physical_cores=True))
    share = max(1, cores // (environment_count("LOCAL_WORLD_SIZE") or 1))
    return min(share, environment_count("OMP_NUM_THREADS") or share)
