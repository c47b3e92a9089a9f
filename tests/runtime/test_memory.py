import os

import numpy as np
import pytest
import torch

from tensorreg import memory_budget
from tensorreg.runtime import memory
from tensorreg.runtime.memory import batches, budget, machine_memory, spare_memory
from tensorreg.samples import as_samples
from tests.kernels.simulated import GPU, simulated_gpu


def test_a_block_overrides_the_environment(monkeypatch):
    monkeypatch.setenv("TENSORREG_MEMORY", "1.5 GiB")
    with memory_budget(1e3):
        assert budget() == 1000
        assert [run.stop - run.start for run in batches(10, 300)] == [2, 3, 2, 3]
        assert len(batches(3, 10**6)) == 3
    assert budget() == 3 * 2**29


@pytest.mark.parametrize("size", ["lots", -1, 0])
def test_a_bad_size(size):
    with pytest.raises(ValueError, match="memory budget"), memory_budget(size):
        pass


GB = 2**30


@pytest.mark.parametrize(
    ("free", "processes", "expected"), [(79 * GB, 1, 8 * GB), (GB, 1, GB // 4), (79 * GB, 2, GB // 4)]
)
def test_a_gpu_s_default_follows_its_free_memory_when_a_fit_begins(monkeypatch, free, processes, expected):
    monkeypatch.delenv("TENSORREG_MEMORY", raising=False)
    monkeypatch.setattr("tensorreg.runtime.distributed.world_size", lambda: processes)
    with simulated_gpu(free_bytes=free):
        as_samples(np.ones((2, 2)), "cuda")
    assert (budget(GPU), budget(torch.device("cpu")), budget()) == (expected, GB // 4, GB // 4)
    with memory_budget(1000):
        assert budget(GPU) == 1000


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A node of 512 GB. The result puts the process into cgroups, and writes their files."""
    for name in [name for name in os.environ if name.startswith(("SLURM_", "TENSORREG_MEMORY"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 512, "SC_PAGE_SIZE": GB}.get)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)

    def place(own, files):
        for name, text in {"own": own, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return place


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/memory.max": 16 * GB, "slurm/job_7/step_0/memory.max": "max"},
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job_7/memory.limit_in_bytes": 16 * GB,
                "memory/other/memory.limit_in_bytes": GB,
            },
        ),
        ("4:memory:/docker/hidden", {"memory/memory.limit_in_bytes": 16 * GB}),
        ("unreadable", {"memory.max": 16 * GB}),
    ],
)
def test_the_limit_is_that_of_the_process_s_own_cgroups(node, own, files):
    node(own, files)
    assert (machine_memory(), spare_memory()) == (16 * GB, 4 * GB)


@pytest.mark.parametrize(
    ("variables", "spare"),
    [
        ({}, 128),
        ({"SLURM_MEM_PER_NODE": "16384"}, 4),
        ({"SLURM_MEM_PER_NODE": "0"}, 128),
        ({"SLURM_MEM_PER_NODE": "16384", "LOCAL_WORLD_SIZE": "4"}, 1),
        ({"SLURM_MEM_PER_NODE": "16384", "SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "1"}, 1),
        ({"SLURM_MEM_PER_NODE": "16384", "SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "2"}, 2),
        ({"SLURM_MEM_PER_CPU": "2048", "SLURM_CPUS_ON_NODE": "4"}, 2),
        ({"SLURM_MEM_PER_GPU": "8192", "SLURM_GPUS_ON_NODE": "3"}, 6),
    ],
)
def test_slurm_s_grant_counts_without_a_cgroup(node, monkeypatch, variables, spare):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert spare_memory() == spare * GB
