"""The untimed work, in parallel processes. It also leaves the kernels compiled for the timed jobs."""

import multiprocessing
import os
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import suppress
from functools import partial
from math import prod

import torch
from threadpoolctl import threadpool_limits

from scripts.check_gpu.jobs import JOBS
from scripts.check_gpu.rows import Row, guarded
from scripts.check_gpu.scenarios import scenarios

_MOST_WORKERS = 14
_CARD_BYTES_PER_WORKER = 2**32
_MOST_WARMED_ENTRIES = 2**25  # a larger job would crowd the other workers off the card


def default_count(device: str) -> int:
    by_memory = torch.cuda.mem_get_info(device)[0] // _CARD_BYTES_PER_WORKER
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(_MOST_WORKERS, cores, by_memory))


def _begin(device: str) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"  # for the runner's processes
    threadpool_limits(1)
    torch.set_num_threads(1)
    torch.cuda.set_device(device)


def _check(name: str, device: str) -> Row:
    row = guarded(partial(scenarios()[name].check, device))
    torch.cuda.empty_cache()
    return row


def _warm(name: str, device: str) -> None:
    """Run a job on the GPU, and a small form of it on the CPU. Its timed run will report any failure."""
    job = JOBS[name]
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        if prod(job.shape) <= _MOST_WARMED_ENTRIES:
            job.work(device, *job.make_data(job.shape))
        job.work("cpu", *job.make_data((100, *(min(size, 16) for size in job.shape[1:]))))
    torch.cuda.empty_cache()


def check_scenarios(
    names: Sequence[str], warmed_jobs: Sequence[str], device: str, count: int
) -> Iterator[tuple[str, Row]]:
    """Each scenario's row, as soon as it is done. With a `count` of 0 they run in this process, in turn."""
    if count == 0:
        yield from ((name, _check(name, device)) for name in names)
        return
    context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
    with ProcessPoolExecutor(count, context, _begin, (device,)) as pool:
        pending = {pool.submit(_check, name, device): name for name in names}
        for name in warmed_jobs:
            pool.submit(_warm, name, device)
        for done in as_completed(pending):
            yield pending[done], guarded(done.result)
