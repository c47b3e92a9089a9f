"""Two "nodes" on one machine: network namespaces with one cable between them, and no other route.

A run that is sharded over them must match one process, also after one side was killed.
"""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from scripts.slurm.check import HELD, RUNNER, expect, make_data, predictions
from scripts.slurm.private import wait_for

_ADDRESSES = ("192.0.2.1", "192.0.2.2")  # reserved for examples


def ip(*words: str) -> str:
    return subprocess.run(["ip", *words], check=True, stdout=subprocess.PIPE, text=True).stdout


def kill_all_in(namespace: str) -> None:
    for pid in ip("netns", "pids", namespace).split():
        with suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


@contextmanager
def two_nodes() -> Iterator[list[str]]:
    names = [f"tensorreg-{os.getpid()}-{side}" for side in (0, 1)]
    with ExitStack() as stack:
        for name in names:
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
            stack.callback(kill_all_in, name)
        ip("-n", names[0], "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", names[1])
        for name, address in zip(names, _ADDRESSES):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "wire")
            for device in ("lo", "wire"):
                ip("-n", name, "link", "set", device, "up")
        yield names


def launch(names: list[str], words: list[str], out: Path, hold: bool = False) -> list[subprocess.Popen]:
    processes = []
    for side, name in enumerate(names):
        torchrun = ["-m", "torch.distributed.run", "--nnodes=2", f"--node-rank={side}"]
        torchrun += [f"--master-addr={_ADDRESSES[0]}", f"--local-addr={_ADDRESSES[side]}"]
        environment = os.environ | {"GLOO_SOCKET_IFNAME": "wire", "TENSORREG_HOLD": "1" * (hold and side)}
        command = ["ip", "netns", "exec", name, sys.executable, *torchrun, *RUNNER[1:], *words]
        with out.with_suffix(f".{side}.log").open("ab") as log:
            processes.append(
                subprocess.Popen([*command, f"hydra.run.dir={out}"], env=environment, stdout=log, stderr=log)
            )
    return processes


def check(folder: Path, names: list[str]) -> None:
    words = [*make_data(folder), HELD, "task.folds=4", "task.baseline=false", "task.stability=false"]
    plain, whole, broken = folder / "plain", folder / "whole", folder / "broken"
    subprocess.run([*RUNNER, *words, f"hydra.run.dir={plain}"], check=True, capture_output=True)
    expect([each.wait(600) for each in launch(names, words, whole)] == [0, 0], "both sides finish")
    expect(np.allclose(predictions(whole), predictions(plain), atol=1e-6), "they predict as one process does")

    first, second = launch(names, words, broken, hold=True)
    wait_for("a finished fold", lambda: first.poll() is not None or any(broken.glob("units/fold*.npz")))
    kill_all_in(names[1])
    second.wait()
    expect(
        first.wait(120) and not (broken / "metrics.json").exists(), "one side stops when the other is killed"
    )
    written = {path: path.stat().st_mtime_ns for path in broken.glob("units/[!.]*.npz")}
    expect(
        [each.wait(600) for each in launch(names, words, broken)] == [0, 0],
        "the same command finishes the run",
    )
    expect(
        written and all(path.stat().st_mtime_ns == time for path, time in written.items()),
        "it kept its units",
    )
    expect(np.array_equal(predictions(broken), predictions(whole)), "its results are an uninterrupted run's")


def main() -> None:
    os.environ |= {"OMP_NUM_THREADS": "1", "PATH": f"{os.environ['PATH']}:/usr/sbin"}
    with tempfile.TemporaryDirectory(prefix="tensorreg-nodes-") as folder:
        try:
            with two_nodes() as names:
                check(Path(folder), names)
        except (RuntimeError, OSError, subprocess.SubprocessError) as error:
            logs = "".join(path.read_text()[-2000:] for path in Path(folder).glob("*.log"))
            sys.exit(f"{logs}\nfailed: {error}")
    print("The namespaces are removed, and all checks passed.")


if __name__ == "__main__":
    main()
