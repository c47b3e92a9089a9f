"""Regions of a sample: from an atlas, or from a label for each index of some modes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from tensorreg.labels.labels import Labels, find_labels, is_numbered, is_pandas
from tensorreg.labels.names import as_labels, listing
from tensorreg.labels.outputs import to_numpy
from tensorreg.runtime.transfer import send
from tensorreg.samples import Samples
from tensorreg.samples.mapped import gathered, mapped


@dataclass(frozen=True)
class Regions:
    codes: np.ndarray  # each entry's region, flat; len(names) for none
    names: list[str]

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.names))[: len(self.names)]

    @classmethod
    def of(
        cls, given: Any, shape: tuple[int, ...], names: list[str] | None, labels: Labels | None, space: Any
    ) -> Self:
        names = names or [f"mode {at + 1}" for at in range(len(shape))]
        if hasattr(given, "get_fdata"):  # a NIfTI image
            if (
                space is not None
                and space["affine"] is not None
                and not np.allclose(given.affine, space["affine"], atol=1e-3)
            ):
                raise ValueError(
                    "The atlas lies on another grid than the scans. Resample it to theirs first."
                )
            given = np.asarray(given.dataobj)
        if isinstance(given, Mapping):
            if unknown := [key for key in given if key not in (*names, *range(len(shape)))]:
                raise ValueError(f"regions names {listing(unknown)}, but the modes are {listing(names)}.")
            return cls._by_mode(
                [given.get(name, given.get(at)) for at, name in enumerate(names)], shape, labels
            )
        if (
            space is not None and np.shape(given) == tuple(space["shape"]) != shape
        ):  # a block goes by its middle
            given = to_numpy(given)[
                np.ix_(
                    *(
                        (np.arange(a) * b + b // 2).clip(max=c - 1)
                        for a, b, c in zip(shape, space["downsample"], space["shape"])
                    )
                )
            ]
        if np.shape(given) == shape:
            values = to_numpy(given).ravel()
            inside = np.nan_to_num(values) != 0 if values.dtype.kind in "biuf" else as_labels(values) != ""
            distinct, codes = np.unique(values[inside], return_inverse=True)
            if not len(distinct):
                raise ValueError("regions has no region: all its entries are 0 or empty.")
            whole = np.full(len(values), len(distinct))
            whole[inside] = codes
            return cls(whole, as_labels(distinct).tolist())
        if np.ndim(given) != 1 or len(given) not in shape:
            raise ValueError(
                f"regions must have the shape of a sample, {shape}, or a label for each index of a mode; got "
                f"shape {np.shape(given)}."
            )
        return cls._by_mode([given if size == len(given) else None for size in shape], shape, labels)

    @classmethod
    def _by_mode(cls, given: list[Any], shape: tuple[int, ...], labels: Labels | None) -> Self:
        """A mode without labels keeps its indices apart. A pair of networks is one region in either order."""
        texts = []
        for own, size, known in zip(given, shape, labels or [None] * len(shape)):
            if is_pandas(own) and known is not None and not is_numbered(np.asarray(own.index)):
                own = own.iloc[find_labels(known, np.asarray(own.index), "regions", "X", spare=True)]
            if own is not None and len(own) != size:
                raise ValueError(f"regions has {len(own)} labels for a mode of {size} entries.")
            texts.append(
                as_labels((range(size) if known is None else known) if own is None else to_numpy(own))
            )
        distinct, codes = zip(*(np.unique(own, return_inverse=True) for own in texts))
        grids = list(np.broadcast_arrays(*np.ix_(*codes)))
        twins = [
            at for at, own in enumerate(given) if own is not None and sum(each is own for each in given) == 2
        ]
        if twins:
            grids[twins[0]], grids[twins[1]] = np.sort([grids[at] for at in twins[:2]], 0)
        used, whole = np.unique(
            np.ravel_multi_index(grids, list(map(len, distinct))).ravel(), return_inverse=True
        )
        places = zip(*np.unravel_index(used, list(map(len, distinct))))
        return cls(whole, [" × ".join(own[at] for own, at in zip(distinct, place)) for place in places])

    def means(self, samples: Samples) -> Tensor:
        """(n, regions), over the entries that each sample has."""
        codes, count = send(self.codes, samples.device), len(self.names)

        def change(block: Tensor) -> Tensor:
            flat = block.flatten(1)
            parts = (flat.nan_to_num(0, 0, 0), flat.isfinite().to(flat.dtype))
            totals, counts = (
                flat.new_zeros(len(flat), count + 1).index_add_(1, codes, part) for part in parts
            )
            return (totals / counts)[:, :count]

        return gathered(mapped(samples, change, shape=(count,)))
