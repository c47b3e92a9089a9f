"""Compares the GPU with the CPU in many scenarios, then times jobs on both, and prints each row as it ends.

Exits with 1 if a row differs or fails, and with 2 if there is no GPU.
"""

import argparse
import platform
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatch
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from statistics import median

import torch
from threadpoolctl import threadpool_limits

import tensorreg
from scripts.benchmarks.harness import describe
from scripts.check_gpu import scenarios, timing, workers
from scripts.check_gpu.jobs import JOBS
from scripts.check_gpu.rows import NAME_WIDTH, Row, Verdict, guarded
from tensorreg.samples import resolve_device

_LIBRARIES = ("triton", "numpy", "numba", "scikit-learn", "tensorly")


def _count(text: str) -> int:
    if not text.isdigit():
        raise argparse.ArgumentTypeError(f"expected a whole number; got {text!r}")
    return int(text)


def _given_seconds(text: str) -> tuple[str, float]:
    name, _, seconds = text.partition("=")
    if name not in JOBS or not seconds.replace(".", "", 1).isdigit() or not float(seconds):
        raise argparse.ArgumentTypeError(
            f"expected a job and its seconds, as job/auto-brains=112; got {text!r}"
        )
    return name, float(seconds)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="scripts/check-gpu", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="rows, groups such as job, or patterns such as '*ridge*'")
    add("--list", action="store_true", help="name the rows and stop")
    add("--device", default="cuda", help="cuda (default) or cuda:N")
    add("--quick", action="store_true", help="skip the CPU's side of the jobs on 1,000 brains")
    add("--repeats", type=_count, default=3, metavar="N", help="the most timed runs after a job's first (3)")
    add("--threads", type=_count, default=8, metavar="N", help="of the CPU's side of a job (8)")
    add("--workers", type=_count, metavar="N", help="processes for the scenarios; 0 uses this one")
    add("--no-cpu", action="store_true", help="skip the CPU's side of every job")
    add(
        "--cpu-seconds",
        type=_given_seconds,
        action="append",
        default=[],
        metavar="JOB=SECONDS",
        help="take a job's time on the CPU as given; may be repeated",
    )
    return parser


def select(names: Sequence[str], patterns: Sequence[str]) -> list[str]:
    """The `names` that a pattern matches or is the group of; all of them without a pattern."""
    chosen = set() if patterns else set(names)
    for pattern in patterns:
        matches = {name for name in names if fnmatch(name, pattern) or name.startswith(f"{pattern}/")}
        if not matches:
            raise ValueError(f"No row is called {pattern!r}; see --list.")
        chosen |= matches
    return [name for name in names if name in chosen]


def _find_gpu(name: str) -> str:
    if name.partition(":")[0] != "cuda":
        raise ValueError(f"--device must be cuda or cuda:N; got {name!r}.")
    if not torch.cuda.is_available():
        built = torch.version.cuda or torch.version.hip
        cause = "finds no device: see nvidia-smi and CUDA_VISIBLE_DEVICES" if built else "is a CPU-only build"
        raise ValueError(f"There is no GPU to check. PyTorch {torch.__version__} {cause}.")
    return str(resolve_device(name))


def _version(library: str) -> str:
    try:
        return f"{library} {version(library)}"
    except PackageNotFoundError:
        return f"no {library}"


def _setting(device: str) -> list[str]:
    capability = ".".join(map(str, torch.cuda.get_device_capability(device)))
    memory = torch.cuda.mem_get_info(device)[1] / 2**30
    return [
        f"tensorreg {tensorreg.__version__} on {platform.platform()}; {', '.join(map(_version, _LIBRARIES))}",
        describe(torch.device(device)),
        f"CUDA {torch.version.cuda}, capability {capability}, {memory:.0f} GiB",
    ]


def _time_jobs(names: Sequence[str], device: str, options: argparse.Namespace) -> Iterator[tuple[str, Row]]:
    timer = timing.Timer(device, options.repeats)
    given = dict(options.cpu_seconds)
    for name in names:
        job = JOBS[name]
        skips_cpu = options.no_cpu or name in given or (options.quick and job.is_slow)
        yield name, guarded(partial(timer.check, job, not skips_cpu, given.get(name)))


def _print_table(heading: str, rows: Iterable[tuple[str, Row]]) -> list[Row]:
    printed = []
    for name, row in rows:
        if not printed:
            print(f"\n{'':<{NAME_WIDTH}} {heading}")
        print(row.text(name), flush=True)
        printed.append(row)
    return printed


def closing_line(rows: Sequence[Row]) -> str:
    counts = Counter(row.verdict for row in rows)
    line = f"Rows: {', '.join(f'{count} {verdict}' for verdict, count in counts.items())}."
    if gains := [row.gain for row in rows if row.gain]:
        slower = sum(gain < 1 for gain in gains)
        line += f" Over {len(gains)} jobs the median gain is {median(gains):.1f}×;"
        line += f" {slower} are slower than the CPU."
    return line


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_intermixed_args(argv)
    try:
        names = select([*scenarios.scenarios(), *JOBS], options.names)
        if options.list:
            print(*names, sep="\n")
            return 0
        device = _find_gpu(options.device)
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2
    jobs = [name for name in names if name in JOBS]
    others = [name for name in names if name not in JOBS]
    count = workers.default_count(device) if options.workers is None else options.workers
    torch.cuda.set_device(device)
    with threadpool_limits(max(1, options.threads)):
        torch.set_num_threads(max(1, options.threads))
        print("```text", *_setting(device), sep="\n", flush=True)
        rows = _print_table(scenarios.HEADING, workers.check_scenarios(others, jobs, device, count))
        rows += _print_table(timing.HEADING, _time_jobs(jobs, device, options))
    print("", closing_line(rows), "```", sep="\n")
    return int(any(row.verdict in (Verdict.DIFFERS, Verdict.FAILED) for row in rows))


if __name__ == "__main__":
    sys.exit(main())
