"""A user's own config file, given by `--config-dir FOLDER --config-name NAME`.

Hydra would prefer our `config.yaml` to theirs, and would run a file without a list of defaults on its own. So
their file is laid over ours, as a config under another name. A run's own `config.yaml` is such a file.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

PREFIX = "own-"
_GROUPS = ("task", "model", "data", "study", "cluster")


def register(folder: str, name: str, overrides: Sequence[str], configs: Path) -> str:
    """The name under which Hydra is to find the file."""
    stem = name.removesuffix(".yaml")
    path = Path(folder).expanduser() / f"{stem}.yaml"
    if not path.is_file():
        raise ValueError(f"There is no config file {path}.")
    content: Any = OmegaConf.to_container(OmegaConf.load(path))
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold keys and their values.")
    if "defaults" in content and stem != "config":
        return name
    if "defaults" not in content:
        chosen = {word.lstrip("+").partition("=")[0] for word in overrides}
        # A saved run's place on a cluster is not part of what it computes.
        content = {
            key: value
            for key, value in content.items()
            if key not in {"cluster", *chosen.intersection(_GROUPS)}
        }
        choices = {group: _choice(group, content, configs) for group in _GROUPS if content.get(group)}
        content["defaults"] = [
            "config",
            *({f"override {g}": own} for g, own in choices.items() if own),
            "_self_",
        ]
        _follow_the_top(content)
    ConfigStore.instance().store(PREFIX + stem, content)
    return PREFIX + stem


def _choice(group: str, content: dict[str, Any], configs: Path) -> str | None:
    """The file of ours that gives this section's other keys. `model: auto` names it outright."""
    section = content[group]
    if isinstance(section, str):
        return str(content.pop(group))
    if group != "model":
        return section.get("name")
    files = {
        OmegaConf.select(OmegaConf.load(path), "_target_"): path.stem
        for path in (configs / group).glob("*.yaml")
    }
    return files.get(section["_target_"], "own") if "_target_" in section else None


def _follow_the_top(content: dict[str, Any]) -> None:
    """A saved config has its references resolved, and `seed=1` must still reach the model."""
    for key, top in (("device", "device"), ("random_state", "seed")):
        if top in content and content.get("model", {}).get(key) == content[top]:
            content["model"][key] = f"${{{top}}}"
