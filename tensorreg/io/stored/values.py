"""Python values as JSON beside named arrays, and back. Only the classes listed here are ever built."""

import datetime
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from inspect import signature
from pkgutil import resolve_name
from typing import Any

import numpy as np
import torch

import tensorreg
from tensorreg.runtime.fingerprint import ArrayLike

# Files hold the names on the left, so a class may move without breaking them.
ESTIMATORS = {
    name: f"tensorreg:{name}"
    for name in tensorreg.__all__
    if name[0].isupper() and not name.endswith("Evaluation")
}
ESTIMATORS |= {name: f"tensorreg.views:{name}" for name in tensorreg.views.__all__}
ESTIMATORS |= {name: f"tensorreg.preprocessing:{name}" for name in tensorreg.preprocessing.__all__}
ESTIMATORS |= {
    name: f"tensorreg.models.ensemble.screened:{name}"
    for name in ("ScreenedRidge", "ScreenedRidgeClassifier")
}
ESTIMATORS["Pipeline"] = "sklearn.pipeline:Pipeline"
_RECORDS = {
    "Mixture": "tensorreg.models.ensemble.mixture:Mixture",
    "Imputer": "tensorreg.estimator.imputer:Imputer",
    "Ranges": "tensorreg.estimator.checks.ranges:Ranges",
    "SURFPath": "tensorreg.models.surf.path:SURFPath",
    "SparseCPPath": "tensorreg.models.parafac.forms.described:SparseCPPath",
}
_MODULES = {
    name: f"tensorreg.nn:{name}"
    for name in ("GLM", "DWD", "SURF", "PARAFAC", "Ridge", "CoupledPARAFAC", "ShiftedPARAFAC", "TuckerTensor")
}
_SPLITTERS = {
    name: f"sklearn.model_selection:{name}"
    for name in (
        *("KFold", "StratifiedKFold", "GroupKFold", "StratifiedGroupKFold"),
        *("RepeatedKFold", "RepeatedStratifiedKFold", "TimeSeriesSplit", "PredefinedSplit"),
        *("ShuffleSplit", "StratifiedShuffleSplit", "GroupShuffleSplit"),
        *("LeaveOneOut", "LeavePOut", "LeaveOneGroupOut", "LeavePGroupsOut"),
    )
}
_BIT_GENERATORS = {
    name: f"numpy.random:{name}" for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}

Node = dict[str, Any]


def listed_name(value: Any, classes: Mapping[str, str]) -> str | None:
    """The name under which exactly this value's class is listed."""
    name = type(value).__name__
    return name if name in classes and resolve_name(classes[name]) is type(value) else None


def listed_class(name: str, classes: Mapping[str, str]) -> Any:
    if name not in classes:
        raise ValueError(f"it names the unknown class {name!r}")
    return resolve_name(classes[name])


def _is_fitted_attribute(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


class Encoder:
    """`encode` returns JSON in which every dict has a "type", and collects the arrays that it refers to."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def encode(self, value: Any, name: str) -> Any:
        """`name` is the value's place in the model, which names its arrays and any `TypeError`."""
        if isinstance(value, np.generic):
            return {"type": "scalar", "value": self._array(np.asarray(value), name)}
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "value": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, torch.Tensor):
            tensor = value.detach().cpu()
            array = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
            return {"type": "tensor", "value": self._array(array, name)}
        if isinstance(value, ArrayLike):
            return self._array(np.asarray(value), name)
        if type(value).__name__ == "CPTensor":  # as `init` it means the same as a pair
            return self.encode((value.weights, list(value.factors)), name)
        encoded = self._collection(value, name)
        return self._object(value, name) if encoded is None else encoded

    def encode_all(self, values: Mapping[str, Any], name: str) -> Node:
        return {key: self.encode(value, f"{name}.{key}") for key, value in values.items()}

    def estimator(self, model: Any, place: str = "") -> Node:
        """An estimator's arguments and fitted attributes. `place` begins the names of its arrays."""
        fitted = {key: value for key, value in vars(model).items() if _is_fitted_attribute(key)}
        return {
            "class": type(model).__name__,
            "arguments": self._arguments(model, f"{place}arguments"),
            "fitted": {key: self.encode(value, place + key) for key, value in fitted.items()},
        }

    def _arguments(self, model: Any, place: str) -> Node:
        """An argument that cannot be stored, such as a user's own splitter, does not cost the fit."""
        encoded = {}
        for key, value in model.get_params(deep=False).items():
            try:
                encoded[key] = self.encode(value, f"{place}.{key}")
            except TypeError:
                default = signature(type(model)).parameters[key].default
                warnings.warn(
                    f"The argument {key} holds a {type(value).__name__}, which cannot be stored without "
                    f"pickle. The loaded model will predict the same, but have {key}={default!r}.",
                    stacklevel=4,
                )
                encoded[key] = self.encode(default, f"{place}.{key}")
        return encoded

    def _items(self, values: Any, name: str) -> list[Any]:
        return [self.encode(value, f"{name}.{i}") for i, value in enumerate(values)]

    def _array(self, array: np.ndarray, name: str) -> Node:
        dtype = array.dtype.newbyteorder("=") if array.dtype.kind in "biufMmU" else array.dtype
        if dtype.kind in "USOT":
            items = self._items(array.ravel().tolist(), name)
            kind = "T" if dtype.kind == "T" else dtype.str
            return {"type": "labels", "dtype": kind, "shape": list(array.shape), "items": items}
        if dtype.kind not in "biufMm" or dtype.itemsize > 8:
            raise TypeError(f"{name} is an array of {dtype}, which cannot be stored.")
        while name in self.arrays:
            name += "'"
        array = np.array(array, dtype, order="C")
        self.arrays[name] = array.view(np.int64) if dtype.kind in "Mm" else array
        return {"type": "array", "name": name, "dtype": dtype.name}

    def _collection(self, value: Any, name: str) -> Any:
        if isinstance(value, bytes):
            return {"type": "bytes", "value": value.hex()}
        if isinstance(value, range):
            return {"type": "range", "items": [value.start, value.stop, value.step]}
        if isinstance(value, Mapping):
            items = [
                [self.encode(key, name), self.encode(own, f"{name}.{key}")] for key, own in value.items()
            ]
            return {"type": "dict", "items": items}
        if isinstance(value, tuple | set | frozenset):
            return {"type": "tuple" if isinstance(value, tuple) else "set", "items": self._items(value, name)}
        return self._items(value, name) if isinstance(value, Sequence) else None

    def _object(self, value: Any, name: str) -> Node:
        if isinstance(value, torch.device):
            return {"type": "device", "value": str(value)}
        if isinstance(value, datetime.date):
            return {
                "type": "datetime" if isinstance(value, datetime.datetime) else "date",
                "value": value.isoformat(),
            }
        if isinstance(value, np.random.RandomState):
            return {"type": "random_state", "state": self.encode(value.get_state(legacy=False), name)}
        if isinstance(value, np.random.Generator):
            return {"type": "generator", "state": self.encode(value.bit_generator.state, name)}
        if listed_name(value, ESTIMATORS):
            return {"type": "estimator", **self.estimator(value, f"{name}.")}
        if kind := listed_name(value, _MODULES):
            state = self.encode_all(value.state_dict(), name)
            return {"type": "module", "class": kind, "config": value.config, "state": state}
        if is_dataclass(value) and (kind := listed_name(value, _RECORDS)):
            own = {field.name: getattr(value, field.name) for field in fields(value) if field.init}
            return {"type": "record", "class": kind, "arguments": self.encode_all(own, name)}
        if kind := listed_name(value, _SPLITTERS):
            held = vars(value) | getattr(value, "cvargs", {})  # where the repeated splitters keep n_splits
            own = {key: held[key] for key in signature(type(value)).parameters}
            return {"type": "splitter", "class": kind, "arguments": self.encode_all(own, name)}
        raise TypeError(f"{name} is a {type(value).__name__}, which cannot be stored without pickle.")


class Decoder:
    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.estimators: list[Any] = []  # all that were built, those inside others included
        self._builders: dict[str, Callable[[Node], Any]] = {
            "float": lambda node: float(node["value"]),
            "bytes": lambda node: bytes.fromhex(node["value"]),
            "date": lambda node: datetime.date.fromisoformat(node["value"]),
            "datetime": lambda node: datetime.datetime.fromisoformat(node["value"]),
            "device": lambda node: torch.device(node["value"]),
            "range": lambda node: range(*node["items"]),
            "tuple": lambda node: tuple(self.decode(node["items"])),
            "set": lambda node: set(self.decode(node["items"])),
            "dict": lambda node: dict(self.decode(node["items"])),
            "array": lambda node: np.array(arrays[node["name"]]).view(np.dtype(node["dtype"])),
            "labels": self._labels,
            "scalar": lambda node: self.decode(node["value"])[()],
            "tensor": lambda node: torch.from_numpy(self.decode(node["value"])),
            "random_state": self._random_state,
            "generator": lambda node: np.random.Generator(_bit_generator(self.decode(node["state"]))),
            "estimator": self.estimator,
            "module": self._module,
            "record": lambda node: listed_class(node["class"], _RECORDS)(
                **self.decode_all(node["arguments"])
            ),
            "splitter": lambda node: listed_class(node["class"], _SPLITTERS)(
                **self.decode_all(node["arguments"])
            ),
        }

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        return self._builders[node["type"]](node) if isinstance(node, dict) else node

    def decode_all(self, nodes: Node) -> dict[str, Any]:
        return {key: self.decode(node) for key, node in nodes.items()}

    def estimator(self, node: Node) -> Any:
        arguments = self.decode_all(node["arguments"])
        if node["class"] == "Pipeline":  # a cache would read pickles from a folder that the file names
            arguments["memory"] = None
        model = listed_class(node["class"], ESTIMATORS)(**arguments)
        for key, value in self.decode_all(node["fitted"]).items():
            if not _is_fitted_attribute(key):
                raise ValueError(f"{key!r} is not a fitted attribute")
            setattr(model, key, value)
        self.estimators.append(model)
        return model

    def _labels(self, node: Node) -> np.ndarray:
        array = np.empty(len(node["items"]), node["dtype"])
        for position, item in enumerate(node["items"]):  # one by one, so that a tuple stays one label
            array[position] = self.decode(item)
        return array.reshape(node["shape"])

    def _random_state(self, node: Node) -> np.random.RandomState:
        state = self.decode(node["state"])
        random_state = np.random.RandomState(_bit_generator(state))
        random_state.set_state(state)
        return random_state

    def _module(self, node: Node) -> torch.nn.Module:
        # Built without storage, so that only the file's own arrays take memory, whatever its config says.
        module = listed_class(node["class"], _MODULES)(**node["config"], initialize=False, device="meta")
        module.load_state_dict(self.decode_all(node["state"]), assign=True)
        return module


def _bit_generator(state: dict[str, Any]) -> np.random.BitGenerator:
    generator = listed_class(state["bit_generator"], _BIT_GENERATORS)(0)
    generator.state = state
    return generator
