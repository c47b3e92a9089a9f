"""Keys that no task reads. Hydra refuses those on the command line, but not in a user's own config file."""

import re
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from experiments.mistakes import unknown_key


def config_folder() -> Path:
    """`configs/` is inside this package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def check_keys(cfg: DictConfig, overrides: Sequence[str]) -> None:
    """A key that was added with +, or that another key refers to, is meant."""
    folder = config_folder()
    content: Any = OmegaConf.to_container(cfg)
    groups = [path.name for path in folder.iterdir() if path.is_dir()]
    task_file = folder / "task" / f"{cfg.task.name}.yaml"
    if not task_file.is_file():
        return
    top = [
        *sorted(groups),
        *(str(key) for key in OmegaConf.load(folder / "config.yaml") if key not in ("defaults", "hydra")),
    ]
    of_task = [f"task.{key!s}" for key in OmegaConf.load(task_file)]
    meant = [word.lstrip("+").partition("=")[0] for word in overrides if word.startswith("+")]
    meant += re.findall(r"\$\{([\w.]+)", str(content))
    for key in (*map(str, content), *(f"task.{key}" for key in content["task"])):
        if key in (*top, *of_task) or any(f"{name}.".startswith(f"{key}.") for name in meant):
            continue
        is_misplaced = f"task.{key}" in of_task or any(
            key in content.get(group, ()) for group in ("data", "model")
        )
        if "." in key or is_misplaced or get_close_matches(key, top):
            nested = [f"{group}.{name}" for group in ("data", "model") for name in content.get(group, ())]
            raise ValueError(unknown_key(key, [*top, *of_task, *nested]))
        # A saved run has the values of its references, so a key that only served them looks like this.
        print(f"warning: The config has the key {key}, which nothing reads.", file=sys.stderr)
