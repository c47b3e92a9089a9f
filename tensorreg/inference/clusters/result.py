"""What a test of the entries found: of single entries, of regions or of clusters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

LEVEL = 0.05  # at which findings are counted, and the entries of an enhanced map form clusters


@dataclass(frozen=True, eq=False, repr=False)
class EntryTest:
    """Each entry's association with the target. `entry_test` makes it.

    Attributes
    ----------
    statistics : ndarray shaped like a sample
        The t statistic of the target in a regression of the entry; F for more than two classes, and for
        several outcomes. About a population, it is that of the subjects' own effects.
    pvalues : ndarray shaped like a sample
        Two-sided and family-wise: with no association anywhere, the chance that any is at most p is p. Each
        is the entry's own, by its enhancement with "tfce" and otherwise by its statistic. The p-value of a
        region or a cluster says nothing of any one entry in it, and is in the tables below.
    null_maxima : ndarray of shape (n_permutations,)
        Each permutation's largest statistic in size, of what was asked for: entries, regions or clusters.
    regions : DataFrame or None
        A row for each region that was tested: `region`, `entries`, `statistic` and `pvalue`.
    scheme : str
        What was permuted and how, in words.
    clusters : DataFrame or None
        A row for each cluster: `size` in entries, `mass` and `peak` of the statistics, and `pvalue`. Scans
        have the peak's `x`, `y` and `z` in mm, and the `volume` in mm³. Other modes have `peak_MODE` and
        `span_MODE`, and an atlas adds `regions`. With "tfce" the clusters are those of the entries with
        p ≤ 0.05, and `pvalue` is the smallest in each.
    membership : int ndarray shaped like a sample, or None
        Each entry's row of `clusters` or `regions`, counted from 1, and 0 for none.
    enhanced : ndarray shaped like a sample, or None
        With "tfce", the enhanced statistics.
    statistic, neighbours : str
        "max", "cluster" or "tfce"; and which entries were neighbours, in words.
    critical : float or None
        With "cluster", the size of the statistic above which an entry joined a cluster.
    networks : ndarray or None
        The region of each node, if `regions` gave those of a connectome.
    contrasts : int
        1 for t, or the degrees of freedom of F's numerator.
    nodes : tuple of int
        The two modes that list a connectome's nodes, if X is one.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import entry_test
    >>> X = np.random.default_rng(0).normal(size=(40, 3, 2))
    >>> entry_test(X, X[:, 0, 0] + X[:, 0, 1], n_permutations=99).pvalues.shape
    (3, 2)
    """

    statistics: np.ndarray
    pvalues: np.ndarray
    null_maxima: np.ndarray
    regions: pd.DataFrame | None
    scheme: str
    clusters: pd.DataFrame | None = None
    membership: np.ndarray | None = None
    enhanced: np.ndarray | None = None
    statistic: str = "max"
    neighbours: str = ""
    critical: float | None = None
    networks: np.ndarray | None = None
    contrasts: int = 1
    nodes: tuple[int, ...] = ()

    @property
    def n_permutations(self) -> int:
        return len(self.null_maxima)

    @property
    def unit(self) -> str:
        """What the findings are about: "entries", "regions" or "clusters"."""
        return "clusters" if self.statistic == "cluster" else "entries" if self.regions is None else "regions"

    @property
    def unit_pvalues(self) -> np.ndarray:
        """For drawing: at each entry, the p-value of the region or the cluster that holds it."""
        if self.unit == "entries" or self.membership is None:
            return self.pvalues
        return np.append(1.0, getattr(self, self.unit)["pvalue"])[self.membership]

    def count(self, level: float = LEVEL) -> tuple[int, int]:
        """How many of the entries, regions or clusters reach `level`, and how many there are."""
        pvalues = self.pvalues if self.unit == "entries" else getattr(self, self.unit)["pvalue"].to_numpy()
        return int((pvalues <= level).sum()), pvalues.size

    def describe(self) -> str:
        """The method, in sentences for a paper."""
        what = "The mean of each region" if self.unit == "regions" else "Each entry"
        if self.statistic == "tfce":
            what += ", with threshold-free cluster enhancement (Smith and Nichols 2009),"
        elif self.statistic == "cluster":
            name = "|t|" if self.contrasts == 1 else "F"
            source = "Zalesky et al. 2010" if self.nodes else "Maris and Oostenveld 2007"
            what = f"The mass of each cluster with {name} > {self.critical:.3g} ({source})"
        neighbours = f" The neighbours were {self.neighbours}." if self.neighbours else ""
        return (
            f"{what} was tested for an association with the target, given any covariates. The family-wise "
            f"error was held by the maximum statistic (Winkler et al. 2014) over {self.n_permutations:,} "
            f"permutations, in which {self.scheme}.{neighbours}"
        )

    def __repr__(self) -> str:
        found, total = self.count()
        joined = f"; the neighbours are {self.neighbours}" if self.neighbours else ""
        return (
            f"EntryTest({found:,} of {total:,} {self.unit} at p ≤ {LEVEL}, "
            f"n_permutations={self.n_permutations}{joined})"
        )
