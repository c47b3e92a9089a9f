"""Outer folds whose searches a GPU makes as one batch. One search alone has too few members to fill it."""

from dataclasses import dataclass, field, replace

from tensorreg.inference.outer.folds import Fold, Plan
from tensorreg.inference.outer.predict import Prediction, Predictor, Responses
from tensorreg.inference.outer.predictors import Refitted
from tensorreg.inference.outer.studies import takes_studies
from tensorreg.models.glm.batched.ahead import ListsSearches, Searches, having, search_folds
from tensorreg.runtime.memory import batches
from tensorreg.study.ahead import has_fixed_seed, largest_block
from tensorreg.study.study import SINGLE, Study


def in_blocks(refitted: Refitted, study: Study, plan: Plan) -> Predictor:
    """`refitted` for the observed outcome. On the CPU a batch would only add the held-out samples' work."""
    estimator = refitted.estimator
    if study.is_dict or not (takes_studies(estimator) and isinstance(estimator, ListsSearches)):
        return refitted
    samples = study.arrays[SINGLE].on()
    if samples.device.type == "cpu" or samples.sharded or not study.lacks_gaps:
        return refitted
    if not (study.outcome.is_its_own_scale and has_fixed_seed(estimator)):
        return refitted
    runs = batches(len(plan.folds), 1, largest_block([samples]))
    return _InBlocks(refitted, [plan.folds[run] for run in runs])


@dataclass(frozen=True)
class _InBlocks:
    refitted: Refitted
    blocks: list[list[Fold]]
    _searches: dict[int, Searches] = field(default_factory=dict)  # by the identity of the fold

    def __call__(self, study: Study, fold: Fold, responses: Responses | None, pooled: bool) -> Prediction:
        if id(fold) not in self._searches:
            self._search(study, next(block for block in self.blocks if id(fold) in map(id, block)))
        searches = self._searches.pop(id(fold))
        if not searches:
            return self.refitted(study, fold, responses, pooled)
        with having(searches):
            return self.refitted(study, fold, responses, pooled)

    def _search(self, study: Study, block: list[Fold]) -> None:
        """A run that resumes within a block searches all of it again, so that it rounds alike."""
        found: list[Searches] = [{}]
        if len(block) > 1:
            estimator = self.refitted.estimator
            study = replace(study, only_predicts=True)
            parts = (study.filled_from(fold.train).take(fold.train) for fold in block)
            folds = list(map(estimator._as_learnt, parts))
            subsets = [fold.train[part.order] for fold, part in zip(block, folds)]
            found = search_folds(estimator, study.arrays[SINGLE].on(), folds, subsets)
        self._searches.update(zip(map(id, block), found))
