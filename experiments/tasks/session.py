"""What the tasks share: a claimed folder, steps that are announced and recorded, and the run's record."""

import json
import os
import platform
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

import tensorreg
from experiments.cluster import Run, claim_run, is_writer, job
from experiments.cluster.records import flatten
from experiments.data import Dataset
from experiments.own_config import PREFIX
from tensorreg.estimator.arguments import check_integer
from tensorreg.estimator.base import final_step
from tensorreg.evaluation.steps import Steps, recorded_warnings
from tensorreg.runtime.atomic import write_atomically
from tensorreg.runtime.progress import showing_progress
from tensorreg.samples import resolve_device

MODEL_FILE = "model.safetensors"
_PAIRED = (".hdr", ".img")
_LIBRARIES = ("torch", "numpy", "numba", "tensorly", "scikit-learn", "hydra-core")


class Session(Steps):
    """One task in its folder. Under torchrun every process has one, and only the first prints and writes."""

    def __init__(self, cfg: DictConfig, run: Run, device: str) -> None:
        super().__init__()
        self.cfg, self.run, self.folder, self.device = cfg, run, run.folder, device
        self.seed = check_integer("seed", cfg.seed, 0) % 2**32
        self._started, self._earlier_seconds = time.perf_counter(), 0.0

    def say(self, text: str, end: str = "\n") -> None:
        if is_writer():
            print(text, end=end, flush=True)

    def step(
        self, key: str, title: str, compute: Callable[[], dict[str, Any]], where: str = ""
    ) -> dict[str, Any]:
        """The result of `compute`, which a restarted run reads back. Its warnings are kept, after `where`."""
        fresh = False

        def unit() -> dict[str, Any]:
            nonlocal fresh
            fresh, started = True, time.perf_counter()
            with recorded_warnings(refit=key != "model") as messages, showing_progress(title):
                result = compute()
            return {"result": result, "warnings": list(messages), "seconds": time.perf_counter() - started}

        stored = self.run.unit(key, unit)
        self._earlier_seconds += 0 if fresh else stored["seconds"]
        self.say(f"  {title:<34}{stored['seconds']:8.1f} s" + ("" if fresh else "  (done earlier)"))
        for message in stored["warnings"]:
            self.warn(message, where)
        return stored["result"]

    def is_finished(self, data: Dataset, X: Any, **others: Any) -> bool:
        """Refuse data other than the folder's, and tell whether it already holds this run's results."""
        names = ("y", "covariates", "groups", "sample_weight", "offset", "sample_ids")
        others |= {f"array {name}": own.values for name, own in list(data.arrays.items())[1:]}
        others |= {} if data.event is None else {"event": data.event}
        others |= {} if data.order is None else {"order": data.order}
        others |= _descriptions(data) | _named_files(self.cfg)
        self.run.check_data(X=X, **{name: getattr(data, name) for name in names}, **others)
        if self.run.finished:
            self.say(f"This run has already finished. Its results are in {self.folder}")
        return self.run.finished

    def record(self, data: Dataset, model: Any, **results: Any) -> dict[str, Any]:
        """The content of `metrics.json`."""
        fits = self.cfg.task.name == "fit"
        return {
            **({"model": HydraConfig.get().runtime.choices.get("model")} if fits else {}),
            "task": self.cfg.task.name,
            "estimator": type(final_step(model)).__name__,
            "data": {"name": data.name, "shape": list(data.X.shape), "target": data.target_name},
            **results,
            "warnings": self.warnings,
            "seed": self.seed,
            "device": self.device,
            "seconds": round(time.perf_counter() - self._started + self._earlier_seconds, 2),
            "versions": {
                "tensorreg": tensorreg.__version__,
                "python": platform.python_version(),
                **{name: version(name) for name in _LIBRARIES},
            },
            "command": _command(),
        }

    def finish(self, record: dict[str, Any], summary: str) -> None:
        """Write the settings and, as the last file of the run, the record."""
        write_atomically(self.folder / "config.yaml", OmegaConf.to_yaml(self.cfg, resolve=True).encode())
        text = json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
        write_atomically(self.folder / "metrics.json", text.encode(errors="replace"))
        for message in self.warnings:
            print(f"warning: {message}", file=sys.stderr)
        self.say(f"{summary}\nResults are in {self.folder}")


@contextmanager
def open_session(cfg: DictConfig, folder: Path, ignoring: tuple[str, ...] = ()) -> Iterator[Session]:
    """Claim `folder` for the run of `cfg`, on which the keys in `ignoring` have no bearing."""
    settings = cast(dict[str, Any], OmegaConf.to_container(cfg, resolve=True))
    settings = {key: value for key, value in settings.items() if key not in ignoring}
    settings.get("model", {}).pop("verbose", None)
    with job(cfg.device) as device, claim_run(folder, settings, cfg.checkpoint_seconds) as run:
        yield Session(cfg, run, str(resolve_device(device)))


def _descriptions(data: Dataset) -> dict[str, Any]:
    """What the data's files say beside their numbers. The stored model and the report depend on it."""
    arrays = data.arrays or {"X": data.labelled()}
    return {
        "the labels of the modes": [[array.names, array.labels] for array in arrays.values()],
        "the places of the entries": [array.space and array.space.describe() for array in arrays.values()],
        "the names of the variables": [
            data.covariate_names,
            data.outcome_names,
            data.grades,
            data.categories,
        ],
        "the subjects' table": data.columns,
    }


def _named_files(cfg: DictConfig) -> dict[str, list[np.ndarray]]:
    """The bytes of each file that a key outside `data` names: an atlas, an underlay, or fixed loadings."""
    settings = cast(dict[str, Any], OmegaConf.to_container(cfg, resolve=True))
    files = {}
    for key, value in flatten({name: settings.get(name) for name in ("task", "model", "prepare")}).items():
        paths = [Path(text) for text in map(os.path.expanduser, _texts(value)) if os.path.isfile(text)]
        # An Analyze image is two files.
        paths += [path.with_suffix(end) for path in paths if path.suffix in _PAIRED for end in _PAIRED]
        if paths:
            files[f"the file of {key}"] = [np.fromfile(path, np.uint8) for path in paths if path.is_file()]
    return files


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _command() -> str:
    """The shell command that repeats this job on its own, in a new folder."""
    hydra = HydraConfig.get()
    words = [
        word for word in hydra.overrides.task if not word.lstrip("+").startswith(("cluster=", "cluster."))
    ]
    for source in hydra.runtime.config_sources:
        words += ["--config-dir", source.path] if source.provider == "command-line" else []
    name = str(hydra.job.config_name)
    words += ["--config-name", name.removeprefix(PREFIX)] if name != "config" else []
    return shlex.join(["python", "-m", "tensorreg", *words])
