"""The keys of the `data` group, checked."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self

from tensorreg.io.files import ChoiceError
from tensorreg.io.tables.text import TextFormat

_FLAGS = ("fill_covariates", "by_order", "resample", "header", "row_labels")
_NAME_LISTS = ("covariates", "categorical", "modes", "grades", "events", "channels")
_NOT_NAMES = ("x", "sample_axis", "shape", "downsample", "drop_incomplete", "window", *_FLAGS)


@dataclass(frozen=True)
class Options:
    """The files in configs/data/ say what each key means."""

    name: str
    x: Any = None
    x_key: str | None = None
    sample_axis: int = 0
    shape: list[int] | None = None
    mask: str | None = None
    downsample: int | list[int] = 1
    cache: str | None = "auto"
    id_pattern: str | None = None
    path: str | None = None
    key: str | None = None
    sample: str | None = None
    modes: list[str] = field(default_factory=list)
    value: str | list[str] | None = None
    y: str | None = None
    y_key: str | None = None
    id: str | None = None
    target: Any = None  # a name, or a list of several
    covariates: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    groups: str | None = None
    weights: str | None = None
    offset: str | None = None
    drop_incomplete: bool | Literal["variables"] = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    row_labels: bool | None = None
    labels: list[str | None] | None = None
    resample: bool = False
    value_name: str | None = None
    # The order of each mode's labels, and that of the samples; `data.order` gives both.
    order: dict[str, list[Any]] = field(default_factory=dict)
    sample_order: str | None = None
    fill_covariates: bool = False
    by_order: bool = False
    event: str | None = None
    grades: list[str] = field(default_factory=list)
    missing_values: list[float] = field(default_factory=list)
    window: list[float] = field(default_factory=list)
    events: list[str] = field(default_factory=list)
    channels: list[str] = field(default_factory=list)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        known = {own.name for own in fields(cls)} - {"sample_order"}
        for key in config.keys() - known:
            raise ValueError(f"data.{key} is not a key of data={config['name']}.")
        # Null leaves a key at its default, but for the cache it means none.
        given = {
            key: _normal(key, value) for key, value in config.items() if value is not None or key == "cache"
        }
        given |= _read_order(given.pop("order", []))
        drop = given.get("drop_incomplete", False)
        if not isinstance(drop, bool) and drop != "variables":
            raise ValueError(f"data.drop_incomplete must be true or false, or variables; got {drop!r}.")
        for key in _FLAGS:
            if not isinstance(given.get(key, False), bool):
                raise ValueError(f"data.{key} must be true or false; got {given[key]!r}.")
        return cls(**given)

    @property
    def text(self) -> TextFormat:
        return TextFormat(
            self.encoding,
            self.delimiter,
            self.decimal,
            self.header,
            self.row_labels,
            self.missing_values,
            self.window,
            self.events,
            self.channels,
        )

    @property
    def drops(self) -> bool:
        """Whether samples that lack a row or a variable are left out."""
        return bool(self.drop_incomplete)

    @property
    def targets(self) -> list[str]:
        return [] if self.target is None else self.target if isinstance(self.target, list) else [self.target]

    @property
    def variables(self) -> list[str]:
        """The names of all that is asked for with one value per sample."""
        names = [*self.targets, self.event, *self.covariates, self.groups, self.weights, self.offset]
        return [name for name in (*names, self.time_column) if name is not None]

    @property
    def time_column(self) -> str | None:
        return None if self.sample_order == "rows" else self.sample_order

    def needed(self, key: str, meaning: str) -> Any:
        if not getattr(self, key):
            raise ValueError(f"data={self.name} needs data.{key}: {meaning}.")
        return getattr(self, key)


def _normal(key: str, value: Any) -> Any:
    """Hydra reads a name such as 2 as a number, and a list may be given as its one member."""
    is_list = isinstance(value, Sequence) and not isinstance(value, str)
    if key in _NAME_LISTS:
        return [str(name) for name in value] if is_list else [str(value)]
    if key in ("id", "sample") and is_list:
        return " + ".join(map(str, value))
    if key == "missing_values":
        return list(value) if is_list else [value]
    if key == "target" and is_list and len(value) == 1:
        return str(value[0])
    if key in ("value", "target"):
        return [str(name) for name in value] if is_list else str(value)
    if key == "labels":
        return [None if name is None else str(name) for name in (value if is_list else [value])]
    if key == "order":
        return list(value) if is_list else [value]
    if key in _NOT_NAMES:
        return list(value) if is_list else value
    if is_list or isinstance(value, Mapping):
        raise ValueError(f"data.{key} takes one value; got {value}.")
    return None if value is None else str(value)


def _read_order(parts: list[Any]) -> dict[str, Any]:
    """A name is that of the samples' times, and a mapping lists the labels of modes."""
    names = [part for part in parts if not isinstance(part, Mapping)]
    if len(names) > 1 or not all(isinstance(name, str) for name in names):
        raise ValueError(
            "data.order names one column of times, or is rows; or it lists the labels by mode, as "
            f"{{visit:[first,second]}}. Got {names}."
        )
    modes = {
        str(mode): labels if isinstance(labels, str) or not isinstance(labels, Sequence) else list(labels)
        for part in parts
        if isinstance(part, Mapping)
        for mode, labels in part.items()
    }
    return {"order": modes, "sample_order": names[0] if names else None}


@contextmanager
def chosen_by(key: str) -> Iterator[None]:
    """Say which override answers a file's list of its contents."""
    try:
        yield
    except ChoiceError as error:
        raise ChoiceError(f"{error} Choose with data.{key}.") from error
