"""How the entries of a sample relate to the voxels of the image that it came from."""

import base64
import warnings
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isclose, prod
from typing import Any, Self

import numpy as np

from tensorreg.io.orientation import Turn
from tensorreg.labels.names import as_labels
from tensorreg.labels.surfaces import Surface

Labels = Sequence[np.ndarray | None]

OWN_MASK = "Leave out mask and downsample: the model applies its own."


@dataclass(frozen=True, eq=False)
class ImageSpace:
    """Where the entries of a sample lie in the image or on the head that they came from. The readers make it.

    Parameters
    ----------
    shape, downsample : tuple of int
        The shape of an image, and the size of the blocks that were averaged, after masking.
    mask, absent : bool ndarray of that shape, optional
        Voxels outside the mask are 0. Those that no image has count as 0 in a block, and a block without
        others is NaN.
    affine, header : optional
        Of NIfTI and MGH images.
    labels : list
        Along the axes of a matrix, to which its mask and blocks refer.
    time_step : float, optional
        The seconds between two volumes.
    is_upright : bool
        Whether pictures are turned as their EXIF tag says. Those of the first release's fits were not.
    sensors : dict, optional
        Of EEG and MEG: each channel's place on a scalp map.
    surface : dict, optional
        Of GIFTI and dense CIFTI images: the structure and the vertex of each entry along the last mode.

    Examples
    --------
    >>> ImageSpace((8, 8, 6), (2, 2, 2)).sample_shape
    (4, 4, 3)
    """

    shape: tuple[int, ...]
    downsample: tuple[int, ...]
    mask: np.ndarray | None = None
    affine: np.ndarray | None = None
    header: Any = None
    absent: np.ndarray | None = None
    labels: Labels = ()
    time_step: float | None = None
    is_upright: bool = True
    sensors: Mapping[str, Sequence[float]] | None = None
    surface: Surface | None = None

    @property
    def is_nifti(self) -> bool:
        return self.affine is not None

    @property
    def is_downsampled(self) -> bool:
        return any(factor > 1 for factor in self.downsample)

    @property
    def changes_images(self) -> bool:
        return self.mask is not None or self.is_downsampled

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(-(-size // factor) for size, factor in zip(self.shape, self.downsample))

    def sample_labels(self, labels: Labels) -> list[np.ndarray | None]:
        """Those of a sample, given an image's. A block of several voxels is labelled by its first."""
        return [
            own if factor == 1 else as_labels(range(0, size, factor)) if own is None else own[::factor]
            for own, size, factor in zip(labels, self.shape, self.downsample)
        ]

    def to_sample(self, image: np.ndarray) -> np.ndarray:
        if self._kept is not None:
            image = np.where(self._kept, image, image.dtype.type(0))
        return self._block_sums(image) / self._block_sizes if self.is_downsampled else image

    def to_image(self, coef: np.ndarray, per_block: bool = True) -> np.ndarray:
        """Coefficients per voxel: their product with an image is that of `coef` with its sample.

        Without `per_block`, the values are not sums to share out, and each voxel gets that of its block.
        """
        image = coef / self._block_sizes if self.is_downsampled and per_block else coef
        image = image[
            np.ix_(*(np.arange(size) // factor for size, factor in zip(self.shape, self.downsample)))
        ]
        return image if self._kept is None else np.where(self._kept, image, 0)

    def gaps_beside(self, fitted: Self, turn: Turn) -> np.ndarray | None:
        """Refuse samples that the `turn` does not make like the fit's; give the blocks that lack a voxel."""
        if turn.order(self.downsample) != fitted.downsample:
            raise ValueError(
                f"The downsampling {self.downsample} differs from the fit's {fitted.downsample}. {OWN_MASK}"
            )
        if any(fitted.shape[axis] % fitted.downsample[axis] for axis in turn.flipped):
            raise ValueError(f"The scans are mirrored, so their blocks straddle the fit's. {OWN_MASK}")
        if not all(
            a is None or b is None or np.array_equal(a, b) for a, b in zip(self.labels, fitted.labels)
        ):
            raise ValueError(
                f"The samples were masked or averaged in another order than the fit's. {OWN_MASK}"
            )
        if count := np.count_nonzero(turn.apply(self._whole(self.mask)) != fitted._whole(fitted.mask)):
            raise ValueError(f"The mask differs from the fit's in {count:,} voxel(s). {OWN_MASK}")
        kept, wanted = turn.apply(self._whole(self._kept)), fitted._whole(fitted._kept)
        if count := np.count_nonzero(kept & ~wanted):
            raise ValueError(f"The blocks hold {count:,} voxel(s) that were NaN in the fit. {OWN_MASK}")
        lacking = wanted & ~kept
        return fitted._block_sums(lacking) > 0 if lacking.any() else None

    def _whole(self, voxels: np.ndarray | None) -> np.ndarray:
        return np.broadcast_to(True if voxels is None else voxels, self.shape)

    @cached_property
    def _kept(self) -> np.ndarray | None:
        return self.mask if self.absent is None else self._whole(self.mask) & ~self.absent

    @cached_property
    def _block_sizes(self) -> np.ndarray:
        """Blocks at the far edges may be smaller."""
        sizes = self._block_sums(np.ones(self.shape, dtype=np.uint8))
        if self.absent is not None:
            sizes[(self._block_sums(self.absent) > 0) & (self._block_sums(self._whole(self._kept)) == 0)] = (
                np.nan
            )
        return sizes

    def _block_sums(self, image: np.ndarray) -> np.ndarray:
        image = image.astype(np.float64)
        for axis, factor in enumerate(self.downsample):
            if factor > 1:
                with np.errstate(invalid="ignore"):  # infinities of both signs
                    image = np.add.reduceat(image, np.arange(0, image.shape[axis], factor), axis)
        return image

    def describe(self) -> dict[str, Any]:
        """All but the header, as plain values. `from_json` reads them."""
        return {
            "shape": list(self.shape),
            "downsample": list(self.downsample),
            "mask": _pack(self.mask),
            "affine": None if self.affine is None else self.affine.tolist(),
            "absent": _pack(self.absent),
            "labels": [None if own is None else own.tolist() for own in self.labels],
            "time_step": self.time_step,
            "is_upright": self.is_upright,
            **({"sensors": dict(self.sensors)} if self.sensors else {}),
            **({"surface": self.surface} if self.surface else {}),
        }

    to_json = describe

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        shape = tuple(stored["shape"])
        return cls(
            shape,
            tuple(stored["downsample"]),
            _unpack(stored["mask"], shape),
            None if stored["affine"] is None else np.array(stored["affine"]),
            absent=_unpack(stored.get("absent"), shape),
            labels=[None if own is None else as_labels(own) for own in stored.get("labels", ())],
            time_step=stored.get("time_step"),
            is_upright=stored.get("is_upright", False),
            sensors=stored.get("sensors"),
            surface=stored.get("surface"),
        )


def compare_time_steps(step: float | None, name: str, usual: float | None, usual_name: str) -> None:
    """Only a warning, since many programs write this field carelessly."""
    if step and usual and not isclose(step, usual, rel_tol=1e-3):
        warnings.warn(
            f"{name} has a volume every {step:g} s, but {usual_name} every {usual:g} s: "
            "the same volume is not the same time in each.",
            stacklevel=4,
        )


def _pack(voxels: np.ndarray | None) -> str | None:
    return None if voxels is None else base64.b64encode(zlib.compress(np.packbits(voxels).tobytes())).decode()


def _unpack(text: str | None, shape: tuple[int, ...]) -> np.ndarray | None:
    if text is None:
        return None
    bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype=np.uint8)
    return np.unpackbits(bits, count=prod(shape)).reshape(shape).astype(bool)
