"""The budget that bounds working memory: chunks of X and batches of fits."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the readers use the budget, and do not wait for torch to load
    import torch

_DEFAULT = 2**28
_CARD_SHARE = 8  # several arrays of the budget's size exist at a time, beside X
_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# What Slurm grants on this node: megabytes, and the variable that counts the things they are given for.
_SLURM_GRANTS = {
    "SLURM_MEM_PER_NODE": None,
    "SLURM_MEM_PER_CPU": "SLURM_CPUS_ON_NODE",
    "SLURM_MEM_PER_GPU": "SLURM_GPUS_ON_NODE",
}
_ASSUMED_MEMORY = 2**38  # where the system does not say
_UNITS = {"": 1, "K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}
_budget: ContextVar[int | None] = ContextVar("memory_budget", default=None)
_card_budgets: dict["torch.device", int] = {}


def parse_size(size: int | float | str) -> int:
    """Bytes in a size such as `1e9`, `"512MB"` or `"2 GiB"`; units are powers of 1024."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:E\+?\d+)?)\s*([KMGT]?)I?B?\s*", str(size).upper())
    if not match or float(match[1]) * _UNITS[match[2]] < 1:
        raise ValueError(f"A memory budget is a positive size such as '512MB' or '2GB'; got {size!r}.")
    return int(float(match[1]) * _UNITS[match[2]])


@contextmanager
def memory_budget(size: int | float | str) -> Iterator[None]:
    """Bound the working memory of the fits in a `with` block.

    A memory-mapped X that exceeds the budget is streamed in chunks. The budget bounds each working array, and
    several exist at a time, so it is no cap on the process. A larger one saves passes over X. Outside a block
    the budget is the environment variable `TENSORREG_MEMORY`. Without that it is 256 MB, and for the arrays
    on a GPU up to an eighth of its free memory.

    Parameters
    ----------
    size : int, float or str
        Bytes, or a size such as "512MB" or "2 GiB". Units are powers of 1024.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import TensorRidge, memory_budget
    >>> np.save("X.npy", np.random.default_rng(0).normal(size=(40, 16, 16)))
    >>> X = np.load("X.npy", mmap_mode="r")
    >>> with memory_budget("64KB"):
    ...     model = TensorRidge().fit(X, X[:, 0, 0])
    >>> model.coef_.shape
    (16, 16)
    """
    token = _budget.set(parse_size(size))
    try:
        yield
    finally:
        _budget.reset(token)


def budget(device: "torch.device | None" = None) -> int:
    """The current budget in bytes, for arrays on `device` or on the host.

    A GPU's default follows its free memory, which a resumed run may find changed. So work that is cut into
    checkpointed loops must go by the host's budget, which the checkpoint records.
    """
    if given := _given_budget():
        return given
    if device is None or device.type != "cuda":
        return _DEFAULT
    if device not in _card_budgets:
        measure_card(device)
    return _card_budgets[device]


def _given_budget() -> int | None:
    variable = os.environ.get("TENSORREG_MEMORY")
    return _budget.get() or (None if variable is None else parse_size(variable))


def free_card_memory(device: "torch.device") -> int:
    """The bytes that torch can still allocate on a GPU, with those that it holds for reuse."""
    import torch

    # `memory_reserved` and `memory_allocated` flatten all the statistics, which takes a millisecond or more.
    statistics = torch.cuda.memory_stats_as_nested_dict(device)
    reserved, allocated = (
        statistics[name]["all"]["current"] if statistics else 0
        for name in ("reserved_bytes", "allocated_bytes")
    )
    return torch.cuda.mem_get_info(device)[0] + reserved - allocated


def measure_card(device: "torch.device") -> None:
    """Set a GPU's default budget for the fit that begins, so that it does not change on the way.

    It is a power of two, so that fits are nearly always cut alike, and round alike. The processes of a group
    must cut their work alike whatever their cards have free, so they keep the host's.
    """
    from tensorreg.runtime import distributed

    share = max(_DEFAULT, free_card_memory(device) // _CARD_SHARE)
    _card_budgets[device] = _DEFAULT if distributed.world_size() > 1 else 1 << share.bit_length() - 1


def machine_memory() -> int:
    """Bytes of memory that this job may use: the least of the machine's, its cgroups' and Slurm's grant."""
    limits = [*_cgroup_limits(), *_slurm_limits()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min((limit for limit in limits if limit > 0), default=_ASSUMED_MEMORY)


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's cgroup and of all above it. Slurm sets its own some levels up."""
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()):
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # a container shows only part of the tree; "max" is no limit
                yield int((_CGROUP_ROOT / controller / group / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Some sites enforce these by killing the job, with no cgroup. 0 is the whole node."""
    for grant, count in _SLURM_GRANTS.items():
        with suppress(KeyError, ValueError):
            yield int(os.environ[grant]) * 2**20 * (int(os.environ[count]) if count else 1)


def spare_memory() -> int:
    """What one time-saving copy may take: a budget that was set, else a quarter of this process's memory."""
    if given := _given_budget():
        return given
    neighbours = os.environ.get("LOCAL_WORLD_SIZE", "")  # torchrun's processes in this task
    sharers = tasks_on_node() * max(1, int(neighbours) if neighbours.isdecimal() else 1)
    return max(budget(), machine_memory() // 4 // sharers)


def tasks_on_node() -> int:
    """How many tasks of this `srun` share the node's grant. Slurm lists them by node, as in "4(x2),3"."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, nodes in runs for _ in range(int(nodes or 1))]
    node = os.environ.get("SLURM_NODEID", "")
    is_known = node.isdecimal() and int(node) < len(counts)
    return max([1, *([counts[int(node)]] if is_known else counts)])


def batches(count: int, item_bytes: int, limit: int | None = None) -> list[slice]:
    """Split `count` items into even runs of at most `limit` bytes (the budget), at least one item each."""
    most = max(1, (budget() if limit is None else limit) // max(1, item_bytes))
    runs = -(-count // most)
    return [slice(i * count // runs, (i + 1) * count // runs) for i in range(runs)]


@cache
def keep_freed_memory() -> None:
    """Have glibc reuse freed temporaries, which it otherwise hands back and pages in anew on every sweep.

    It keeps up to twice the largest block that it has seen freed, counting none above 32 MB. The block is
    never touched, so it takes no memory.
    """
    bytes(30 * 2**20)
