"""Which entries go with the target: a permutation test of each, with the family-wise error held."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tensorreg.estimator.arguments import check_flags, check_number, check_option, check_seed
from tensorreg.estimator.base import without_autocast
from tensorreg.estimator.checks.ranges import entries_to_watch
from tensorreg.estimator.inputs import learn_and_check_ranges
from tensorreg.inference.clusters.neighbours import Layout, Neighbours, find_nodes
from tensorreg.inference.clusters.result import LEVEL, EntryTest
from tensorreg.inference.clusters.support import clusters_among, critical_value, support
from tensorreg.inference.clusters.table import cluster_table
from tensorreg.inference.permutation import check_permutations
from tensorreg.inference.permuting.columns import Columns, Test, family_wise
from tensorreg.inference.permuting.contrasts import Contrasts
from tensorreg.inference.permuting.exchange import EXCHANGES, Exchange
from tensorreg.inference.permuting.flips import Flips
from tensorreg.inference.permuting.regions import Regions
from tensorreg.labels.messages import caller_level
from tensorreg.labels.outputs import to_numpy
from tensorreg.outcomes.base import Outcome
from tensorreg.outcomes.choose import Expectation
from tensorreg.outcomes.classes import Classes
from tensorreg.outcomes.ordered import declared_grades
from tensorreg.runtime.docstrings import documented
from tensorreg.samples.survey import survey
from tensorreg.study.matching import Data
from tensorreg.study.study import SINGLE, Study

STATISTICS = ("max", "cluster", "tfce")


@dataclass(frozen=True, eq=False)
class Question:
    """What a test of the entries is asked, checked."""

    regions: Data = None
    n_permutations: int = 999
    exchange: str = "auto"
    population: bool = False
    statistic: str = "max"
    threshold: float = 0.001
    neighbours: Mapping[Data, Data] | None = None
    region_names: Data = None
    has_groups: bool = True  # false if the study's groups only keep copies of a sample together

    def __post_init__(self) -> None:
        check_option("exchange", self.exchange, EXCHANGES)
        check_permutations(self.n_permutations)
        check_flags(self, "population")
        check_option("statistic", self.statistic, STATISTICS)
        if check_number("threshold", self.threshold, 0, strict=True) >= 1:
            raise ValueError(f"threshold is a p-value such as 0.001, not a statistic; got {self.threshold}.")
        if self.neighbours is not None and not (
            isinstance(self.neighbours, Mapping) and self.statistic != "max"
        ):
            raise ValueError(
                "neighbours must be a dict by mode, and needs the statistic 'cluster' or 'tfce'."
            )
        if self.region_names is not None and self.regions is None:
            raise ValueError("region_names names the numbers of an atlas, so it needs regions.")


@documented()
def entry_test(
    X: Any,
    y: Any,
    covariates: Any = None,
    groups: Any = None,
    *,
    regions: Any = None,
    n_permutations: int = 999,
    random_state: Any = None,
    exchange: str = "auto",
    population: bool = False,
    statistic: str = "max",
    threshold: float = 0.001,
    neighbours: Mapping[Any, Any] | None = None,
    region_names: Any = None,
) -> EntryTest:
    """Test each entry's association with y, given the covariates, by the maximum statistic over permutations.

    This is the method of Winkler et al. (2014), under the schemes of `permutation_test`. It asks whether an
    entry goes with y on its own. A model's weight says something else: what the entry adds beside all others.

    Parameters
    ----------
    X
    y : array or DataFrame
        Numbers, class labels as text or booleans, grades as an ordered `pandas.Categorical`, a table of
        `event` and `time`, or several outcomes. Whole numbers count as numbers. Several outcomes are tested
        together, by up to five of their principal components.
    covariates, groups
    regions : array, list or dict, optional
        Tests the mean of each region too, or with clusters names the regions in which they lie. An atlas
        shaped like a sample, where 0 is no region; or a label for each index of a mode, which serves every
        mode of that length, so that a connectome's edges become pairs of networks; or a dict of such labels
        by mode. One with labels is matched to X by them.
    n_permutations : int
        The smallest possible p-value is 1 / (1 + this).
    random_state
    exchange : "auto", "within" or "whole"
        As for `permutation_test`. It has no bearing on a test about a population.
    population : bool
        Take the `groups` as subjects that were drawn from a population, and test their own effects by
        flipping signs. Subjects with one y each are averaged and permuted instead.
    statistic : "max", "cluster" or "tfce"
        Test each entry alone; or the mass of each cluster of neighbours, which for a connectome is the
        network-based statistic; or each entry with the support of its neighbours (Smith and Nichols 2009).
    threshold : float
        For "cluster": the unadjusted two-sided p-value below which an entry joins a cluster.
    neighbours : dict, optional
        By a mode's name or number from 0: "ordered", "nodes" for both modes of a connectome, None, a matrix
        that is non-zero for each pair of neighbours, or a GIFTI mesh. By default symmetric modes are nodes,
        sensors go by their places, other names have no neighbours, and the remaining modes are ordered.
    region_names : dict or list, optional
        The name of each number in `regions`.

    Returns
    -------
    EntryTest
        With `statistics` and `pvalues`, both shaped like a sample, and the table of `regions` or `clusters`.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorreg import entry_test
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 4, 3))
    >>> np.argwhere(entry_test(X, X[:, 2, 1] + rng.normal(size=60)).pvalues <= 0.05).tolist()
    [[2, 1]]
    """
    question = Question(
        regions, n_permutations, exchange, population, statistic, threshold, neighbours, region_names
    )
    study = Study.read(X, y, covariates, groups=groups, expects=_expectation(y), numeric_text="levels")
    samples = study.single_array("entry_test").on()
    study = study.with_outcome(_as_tested(study.outcome).for_training())
    # One wild sample hides every association, so it is named.
    entries = entries_to_watch(samples.n, samples.sample_size)
    learn_and_check_ranges(study, samples, survey(samples, entries), entries)
    study = study.with_array(replace(study.arrays[SINGLE], samples=samples))
    return entries_of(study, question, check_seed(random_state))


def _expectation(y: Data) -> Expectation:
    """There is no model to say what one column is, so its type does."""
    expects = Expectation("entry_test")
    if y is None or expects.kind_of(y) != "numbers":
        return expects
    if declared_grades(y) is not None:
        return replace(expects, kinds=("ordered",))
    return expects if to_numpy(y).dtype.kind in "iuf" else replace(expects, kinds=("classes",))


def _as_tested(outcome: Outcome) -> Outcome:
    """Numbers that take two values are two classes."""
    if outcome.kind != "numbers" or len(np.unique(outcome.values)) != 2:
        return outcome
    return Classes(outcome.values, outcome.weights, classes=np.unique(outcome.values))


@without_autocast
def entries_of(study: Study, question: Question, seed: int) -> EntryTest:
    study = study.take(study.used)
    array = study.single_array("entry_test")
    if lack := study.outcome.obstacle(np.arange(study.n)):
        raise ValueError(f"The samples have {lack}, so there is nothing to test.")
    atlas = None if question.regions is None else Regions.of(question.regions, array, question.region_names)
    columns = Columns(array.on(), _test(study, question, seed))
    statistics, pvalues, null_maxima = columns.maximum_test()
    shape = columns.samples.sample_shape
    layout = Layout.of(array)
    found = EntryTest(
        statistics.reshape(shape),
        pvalues.reshape(shape),
        null_maxima,
        None,
        columns.test.scheme,
        networks=None if atlas is None else atlas.networks,
        contrasts=columns.test.width,
        nodes=find_nodes(layout, statistics.reshape(shape), range(len(shape))),
    )
    if question.statistic != "max":
        return _with_clusters(found, columns, layout, question, atlas)
    return found if atlas is None else _with_regions(found, columns, atlas)


def _test(study: Study, question: Question, seed: int) -> Test:
    count = int(question.n_permutations)
    design = Exchange.of(study, question.exchange, seed)
    if not question.population:
        if design.varies_within and question.has_groups:
            warnings.warn(
                "y varies within the groups, so what the test of entries finds holds for these "
                f"{len(design.sizes)} groups, and is not about the population that they come from. "
                "population=True (task.population=true) tests that.",
                stacklevel=caller_level(),
            )
        return Contrasts.of(study, design, count)
    if study.groups is None:
        raise ValueError("population=True needs groups, the subject of each sample.")
    return Flips.of(study, count, seed) if design.varies_within else Contrasts.of_subjects(study, count, seed)


def _with_regions(found: EntryTest, columns: Columns, atlas: Regions) -> EntryTest:
    statistics, pvalues, null_maxima = replace(columns, pooling=atlas).maximum_test()
    table = {"region": atlas.names, "entries": atlas.sizes, "statistic": statistics, "pvalue": pvalues}
    membership = (atlas.codes.reshape(found.pvalues.shape) + 1) % (len(atlas.names) + 1)
    return replace(found, null_maxima=null_maxima, regions=pd.DataFrame(table), membership=membership)


def _with_clusters(
    found: EntryTest, columns: Columns, layout: Layout, question: Question, atlas: Regions | None
) -> EntryTest:
    if not columns.varies.any():
        raise ValueError("No entry of X varies, so there are no clusters to test.")
    varies = columns.varies.reshape(layout.shape)
    neighbours = Neighbours.of(layout, found.statistics, varies, question.neighbours or {})
    statistics = found.statistics.ravel()[neighbours.entries]
    is_enhanced = question.statistic == "tfce"
    critical = (
        None if is_enhanced else critical_value(question.threshold, columns.test.freedom, found.contrasts)
    )
    supported = support(columns, neighbours, critical)
    pvalues = family_wise(supported.scores, supported.null_maxima)
    roots = supported.roots
    if is_enhanced:
        roots = clusters_among(pvalues <= LEVEL, statistics, neighbours)
        enhanced = neighbours.spread(np.sign(statistics) * supported.scores, 0)
        found = replace(found, pvalues=neighbours.spread(pvalues, 1), enhanced=enhanced)
    table, membership = cluster_table(roots, statistics, pvalues, neighbours, atlas)
    return replace(
        found,
        null_maxima=supported.null_maxima,
        clusters=table,
        membership=membership,
        statistic=question.statistic,
        neighbours=neighbours.describe(),
        critical=critical,
        nodes=tuple(neighbours.nodes),
    )
