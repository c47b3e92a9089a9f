"""Stored models: a safetensors file with the estimator described in JSON. See docs/stored_models.md."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError, safe_open
from sklearn.utils.validation import check_is_fitted

import tensorreg
from tensorreg.io.files import FilePath, existing_file, reading
from tensorreg.io.stored.values import ESTIMATORS, Decoder, Encoder, listed_name
from tensorreg.runtime.atomic import atomic_path
from tensorreg.samples import resolve_device

FORMAT = "tensorreg"
FORMAT_VERSION = 4


def save(model: Any, path: FilePath, *, metadata: Mapping[str, Any] | None = None) -> None:
    """Store a fitted estimator. A failed write leaves an earlier file as it was.

    Parameters
    ----------
    model : fitted estimator
        One of tensorreg's, or a `Pipeline` of only those.
    path : path
        The file to write, in the safetensors format.
    metadata : dict, optional
        JSON values to keep with it, for `read_metadata`.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorRidge
    >>> from tensorreg.io import load, read_metadata, save
    >>> save(TensorRidge().fit(X, y), "model.safetensors", metadata={"cohort": "A"})
    """
    for part in [model, *(step for _, step in getattr(model, "steps", ()))]:
        if listed_name(part, ESTIMATORS) is None:
            raise TypeError(
                "save(model, path) stores tensorreg's own estimators, and a Pipeline of only those; got a "
                f"{type(part).__name__}. From another pipeline or a search, save the estimator inside."
            )
    check_is_fitted(model)
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file, such as {path / 'model.safetensors'}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to save the model in.")
    encoder = Encoder()
    description = encoder.estimator(model)
    header = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "tensorreg_version": tensorreg.__version__,
        "model": json.dumps(description, allow_nan=False),
        "metadata": json.dumps(dict(metadata or {}), default=_plain),
    }
    header["sha256"] = _digest(header["model"], encoder.arrays)
    header["metadata_sha256"] = _digest(header["metadata"], {})
    with atomic_path(path) as temporary:
        temporary.write_bytes(safetensors.numpy.save(encoder.arrays, header))


def load(path: FilePath, device: str | torch.device | None = None) -> Any:
    """Open a stored model, of this release or any earlier one. No code from the file is run.

    Parameters
    ----------
    path : path
        A file that `save` or the runner wrote.
    device : str or torch.device, optional
        Where the model is to compute; by default the CPU, wherever it was fitted.

    Returns
    -------
    estimator
        Fitted, as it was saved.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorRidge
    >>> from tensorreg.io import load, read_metadata, save
    >>> save(TensorRidge().fit(X, y), "model.safetensors", metadata={"cohort": "A"})
    >>> load("model.safetensors").predict(X).shape
    (60,)
    """
    target = resolve_device(device)
    path = existing_file(path)
    header = _read_header(path)
    with reading(path, "a whole stored model"):
        arrays = safetensors.numpy.load_file(path)
        if header["sha256"] != _digest(header["model"], arrays):
            raise ValueError("its checksum does not match its contents")
        decoder = Decoder(arrays)
        model = decoder.estimator(json.loads(header["model"]))
        check_is_fitted(model)
    for each in (each for each in decoder.estimators if hasattr(each, "device")):
        if hasattr(each, "module_"):  # Apple GPUs have no float64
            each.module_.to(target, torch.float32 if target.type == "mps" else None)
        if device is not None or not _is_available(each.device):
            each.device = None if device is None else str(device)
    return model


def read_metadata(path: FilePath) -> dict[str, Any]:
    """The `metadata` that was given to `save`.

    Parameters
    ----------
    path : path
        A stored model.

    Returns
    -------
    dict
        JSON values.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(60, 4, 3))
    >>> y = X[:, 0, 0] + X[:, 1, 0]
    >>> from tensorreg import TensorRidge
    >>> from tensorreg.io import load, read_metadata, save
    >>> save(TensorRidge().fit(X, y), "model.safetensors", metadata={"cohort": "A"})
    >>> read_metadata("model.safetensors")
    {'cohort': 'A'}
    """
    path = existing_file(path)
    header = _read_header(path)
    with reading(path, "a whole stored model"):
        return dict(json.loads(header["metadata"]))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"metadata must be JSON; it holds a {type(value).__name__}.")


def _digest(description: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def _read_header(path: Path) -> dict[str, str]:
    try:
        with safe_open(path, framework="np") as file:
            header = file.metadata() or {}
    except SafetensorError as error:
        with path.open("rb") as raw:
            cut_short = raw.read(9)[8:] == b"{"  # a safetensors file has its JSON after a length
        problem = (
            "truncated or damaged" if cut_short else "not a tensorreg model, which is a safetensors file"
        )
        raise ValueError(f"{path} is {problem} ({error}).") from error
    version = header.get("format_version", "")
    if header.get("format") != FORMAT or not version.isdecimal():
        raise ValueError(f"{path} is a safetensors file, but not a model that tensorreg.save wrote.")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, from tensorreg {header.get('tensorreg_version', '?')}. "
            f"That is newer than the version {FORMAT_VERSION} that this release reads. Upgrade tensorreg."
        )
    # The metadata have a checksum of their own, so that they can be checked without reading the arrays.
    if "metadata_sha256" in header and header["metadata_sha256"] != _digest(header.get("metadata", ""), {}):
        raise ValueError(f"{path} is damaged: its checksum does not match its metadata.")
    return header


def _is_available(device: Any) -> bool:
    try:
        resolve_device(device)
    except ValueError:
        return False
    return True
