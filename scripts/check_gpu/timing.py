"""A job's times on the CPU and the GPU, the card's activity, and the race with its peer."""

import gc
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from scripts.benchmarks.harness import duration
from scripts.check_gpu.data import Data
from scripts.check_gpu.jobs import Job
from scripts.check_gpu.rows import Row, Verdict, difference, failure

T = TypeVar("T")

HEADING = f"{'CPU':>9} {'GPU':>9} {'gain':>7} {'busy':>9} {'launches':>9} {'difference':>10}"

# A job's spare components and grid points fit noise, where rounding can pick another optimum.
_TOLERANCE = 0.1
_PATIENCE = 4.0  # seconds, after which a side is not run again
_SETTLE = 0.1  # seconds; the threads of NumPy and torch spin on after a call


@dataclass(frozen=True)
class Timer:
    device: str
    repeats: int  # the most runs after the first, which also loads and compiles

    def best(self, run: Callable[[], T], fewest_runs: int) -> tuple[float, T]:
        """The seconds of the quickest run, and the result of the last."""
        seconds: list[float] = []
        gc.collect()
        time.sleep(_SETTLE)
        while len(seconds) < fewest_runs or (len(seconds) <= self.repeats and sum(seconds) < _PATIENCE):
            torch.cuda.synchronize(self.device)
            start = time.perf_counter()
            result = run()
            torch.cuda.synchronize(self.device)
            seconds.append(time.perf_counter() - start)
        return min(seconds), result

    def activity(self, run: Callable[[], object]) -> tuple[float, int]:
        """The seconds in which the card worked, and the host's launches. A graph's replay is one launch."""
        with (
            warnings.catch_warnings(action="ignore"),
            profile(activities=[ProfilerActivity.CUDA]) as profiler,
        ):
            run()
            torch.cuda.synchronize(self.device)
        # The raw events: building the profiler's own tables takes far longer than the job.
        events = profiler.profiler.kineto_results.events()
        on_card = [event for event in events if event.device_type() == DeviceType.CUDA]
        spans = [(event.start_ns(), event.start_ns() + event.duration_ns()) for event in on_card]
        launches = sum(event.device_type() == DeviceType.CPU and "Launch" in event.name() for event in events)
        return covered(spans) / 1e9, launches

    def check(self, job: Job, times_cpu: bool, given_seconds: float | None = None) -> Row:
        """`given_seconds` stand in for the CPU's time where that is not taken."""
        data = job.make_data(job.shape)
        on_gpu = partial(job.work, self.device, *data)
        gpu_seconds, result = self.best(on_gpu, fewest_runs=2)
        actual = result()
        del result  # which holds memory of the card
        notes = [self._race(job, data)] if job.peer else []
        try:
            busy, launches = self.activity(on_gpu)
            activity = f"{duration(busy):>9} {launches:9,}"
        except RuntimeError as error:  # some sites forbid profiling, and the times stand without it
            activity = ""
            notes.append(f"The profiled run failed with {failure(error)}")
        cpu_seconds, distance, verdict = given_seconds, "", Verdict.UNCOMPARED
        if times_cpu:
            on_cpu = partial(job.work, "cpu", *data)
            cpu_seconds, result = self.best(on_cpu, fewest_runs=1 if job.is_slow else 2)
            gap = difference(actual, result())
            distance = f"{gap:.1e}"
            verdict = Verdict.of(gap, _TOLERANCE)
        elif given_seconds:
            notes.append("The CPU's time was given, not measured in this run.")
        gain = cpu_seconds / gpu_seconds if cpu_seconds else None
        cpu_text = duration(cpu_seconds) if cpu_seconds else ""
        gain_text = f"{gain:.1f}×" if gain else ""
        times = f"{cpu_text:>9} {duration(gpu_seconds):>9} {gain_text:>7}"
        return Row(f"{times} {activity:>19} {distance:>10}", verdict, gain, tuple(notes))

    def _race(self, job: Job, data: Data) -> str:
        """Our fit and the peer's with X already on the card, each with its relative error on the data."""
        assert job.peer is not None
        tensors = [torch.as_tensor(array, dtype=torch.float32, device=self.device) for array in data]

        def error(fitted: Callable[[], object] | None, count: int | None = None) -> tuple[str, int]:
            if fitted is None:
                return "", 0
            values = torch.as_tensor(fitted())[:count].cpu().numpy()
            return f" at an error of {difference(values, data[-1][: len(values)]):.3g}", len(values)

        seconds, fitted = self.best(partial(job.work, self.device, *tensors), fewest_runs=2)
        our_error, count = error(fitted)
        ours = f"With X on the card: {duration(seconds)}{our_error}"
        try:
            peer_seconds, fitted = self.best(partial(job.peer.fit, *tensors), fewest_runs=2)
        except ImportError as absent:
            return f"{ours}; {job.peer.name} needs {absent.name}."
        except Exception as fault:
            return f"{ours}; {job.peer.name} failed with {failure(fault)}"
        theirs = f"{job.peer.name}, {duration(peer_seconds)}{error(fitted, count)[0]}"
        return f"{ours}; {theirs}. Ours takes {seconds / peer_seconds:.2g}× as long."


def covered(spans: list[tuple[int, int]]) -> int:
    """The length of the union of spans, which overlap where several streams work at once."""
    if not spans:
        return 0
    starts, ends = np.array(sorted(spans)).T
    reached = np.r_[starts[0], np.maximum.accumulate(ends)[:-1]]
    return int((ends - np.maximum(starts, reached)).clip(0).sum())
