"""The PARAFAC2 decomposition as a torch module."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from tensorreg.nn.inputs import outside_autocast
from tensorreg.objectives.parafac import observed_squares


class ShiftedPARAFAC(nn.Module):
    """Run k = profiles_k · diag(scores[k]) · loadingsᵀ, as `PARAFAC2` fits it.

    Parameters
    ----------
    rows : list of int
        The number of rows of each run.
    columns, rank : int
        The number of columns, which all runs share, and of components.
    width : int, optional
        The rows of `basis`; by default the rank.
    initialize : bool
        False leaves the parameters at zero, and the global random state alone.
    device, dtype : optional
        Of the parameters.

    Attributes
    ----------
    scores, profiles, loadings : parameters of shape (len(rows), rank), (sum(rows), rank) and (columns, rank)
        The profiles of the runs lie one below the other.
    basis : buffer of shape (width, rank)
        In a fit, every run's profiles have the cross-product `basis.T @ basis`. Training does not keep that.

    Examples
    --------
    >>> [tuple(run.shape) for run in ShiftedPARAFAC([4, 6], columns=3, rank=2)()]
    [(4, 3), (6, 3)]
    """

    basis: Tensor

    def __init__(
        self,
        rows: Sequence[int],
        columns: int,
        rank: int = 1,
        *,
        width: int | None = None,
        initialize: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.rows = [int(count) for count in rows]
        self.scores = nn.Parameter(torch.zeros(len(rows), rank, device=device, dtype=dtype))
        self.profiles = nn.Parameter(torch.zeros(sum(self.rows), rank, device=device, dtype=dtype))
        self.loadings = nn.Parameter(torch.zeros(columns, rank, device=device, dtype=dtype))
        self.register_buffer(
            "basis", torch.zeros(rank if width is None else width, rank, device=device, dtype=dtype)
        )
        for parameter in self.parameters() if initialize else []:
            nn.init.normal_(parameter, std=max(rank, 1) ** (-1 / 6))

    @property
    def config(self) -> dict[str, Any]:
        """JSON-ready arguments with which the class builds a module that takes this one's `state_dict`."""
        columns, rank = self.loadings.shape
        return {"rows": self.rows, "columns": columns, "rank": rank, "width": len(self.basis)}

    @classmethod
    def from_factors(
        cls, rows: Sequence[int], scores: Tensor, profiles: Tensor, loadings: Tensor, basis: Tensor
    ) -> Self:
        """A module that holds copies of these values."""
        columns, rank = loadings.shape
        module = cls(
            rows, columns, rank, width=len(basis), initialize=False, device=basis.device, dtype=basis.dtype
        )
        module.load_state_dict({"scores": scores, "profiles": profiles, "loadings": loadings, "basis": basis})
        return module

    def forward(self) -> list[Tensor]:
        """Every run."""
        return list(self._all_rows().split(self.rows))

    @outside_autocast
    def _all_rows(self) -> Tensor:
        scaled = [part * scores for part, scores in zip(self.profiles.split(self.rows), self.scores)]
        return torch.cat(scaled) @ self.loadings.T

    @outside_autocast
    def objective(self, Z: Sequence[Tensor]) -> Tensor:
        """Half the squared error where the runs are not NaN."""
        return torch.stack([observed_squares(*pair) for pair in zip(self(), Z, strict=True)]).sum() / 2
