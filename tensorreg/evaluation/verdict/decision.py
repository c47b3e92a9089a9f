"""The rules by which the scores and the tests of an evaluation become its two claims."""

from dataclasses import dataclass
from functools import cached_property

from tensorreg.estimator.checks.ranges import has_wild_values
from tensorreg.evaluation.claims.testing import Claims
from tensorreg.evaluation.findings import Findings
from tensorreg.evaluation.scores import Contender, Lead, paired_lead
from tensorreg.inference.any_estimator import has_linear_covariates

LEVEL = 0.05
_SLIGHT = 1e-3  # a lead below this is none, however steady: an empty model differs so from its covariates
_USEFUL = 0.02  # while the interval reaches this, a lead that is not proven is not ruled out either
_UNSEEN = 0.05  # nor is it while the interval of the score itself reaches this far above chance
_EXACT = 1e-9
_BAR = 1.645  # the 95% point of z
# In a cross-validation each pair of samples meets twice, once in either role. That doubles the variance of z.
_BAR_OF_FOLDS = _BAR * 2**0.5


@dataclass(frozen=True)
class Decision:
    found: Findings

    @property
    def claims(self) -> Claims:
        return self.found.claims or Claims()

    @property
    def adjusted(self) -> bool:
        return self.found.study.covariates.count > 0

    @property
    def associated(self) -> bool | None:
        pvalue = self.claims.association_pvalue
        return None if pvalue is None else pvalue <= LEVEL

    @property
    def rivals(self) -> dict[str, Contender | None]:
        found = self.found
        return {"chance": found.chance, "covariates": found.covariates_alone, "baseline": found.baseline}

    @cached_property
    def leads(self) -> dict[str, Lead | None]:
        plan = self.found.plan
        study = self.found.study
        luck = study.outcome.null_spread(plan.rows[plan.repeats == 1], study.units) if plan else 0.0
        return {
            key: self._lead(rival, luck if key == "chance" else 0.0) for key, rival in self.rivals.items()
        }

    def _lead(self, rival: Contender | None, least_error: float = 0.0) -> Lead | None:
        found = self.found
        if found.plan is None:
            return None
        name = found.study.outcome.headline
        lead = paired_lead(found.ours, rival, name, found.plan.overlap, least_error)
        if lead and rival and name in found.intervals and rival.standard_errors.get(name, 1) < _EXACT:
            # A guess has an AUC of exactly a half, so the lead's interval is that of the score itself.
            return Lead(lead.difference, *(end - rival.scores[name] for end in found.intervals[name]))
        return lead

    @property
    def bar(self) -> float:
        """The z that a claim needs. It is lower once another test has shown that X goes with y."""
        is_single = self.found.plan is not None and not self.found.plan.overlap
        return _BAR if is_single or self.associated else _BAR_OF_FOLDS

    @cached_property
    def pvalue(self) -> float | None:
        """That of the permutations, if they decide. They must be enough to reach the level, and trusted."""
        test = self.found.permutation_test
        if test is None or 1 / (1 + len(test.null_scores)) > LEVEL or self.doubt_of_test:
            return None
        return test.pvalue

    @cached_property
    def doubt_of_test(self) -> str:
        """Why a small p-value of the permutations cannot decide, if so."""
        found = self.found
        outcome = found.study.outcome
        if found.permutation_test is None or found.permutation_test.pvalue > LEVEL:
            return ""
        if outcome.kind == "numbers" and has_wild_values(outcome.y[found.study.used]):
            cause = "A wild value of the target can decide that alone"
        elif self._gains_without_x:
            cause = "The estimator gains from the covariates without X too"
        elif self.claims.alike_in_order:
            cause = "Rows that are alike in order cannot trade places"
        elif found.study.covariates.gaps is not None:
            cause = "X can stand in for a covariate that was filled in"
        else:
            return ""
        return f" {cause}, so the verdict does not follow it."

    @cached_property
    def _gains_without_x(self) -> bool:
        """Whether the estimator, with X shuffled, finds more in the covariates than a linear model does."""
        found = self.found
        if not found.checks or found.prefit or has_linear_covariates(found.model):
            return False
        linear, shuffled = (found.checks[at].scores.get(found.study.outcome.headline, 0) for at in (0, -1))
        return shuffled > linear

    def _is_shown(self, z: float, lead: Lead, pvalue: float | None) -> bool:
        """Whether the evidence is enough, for a model whose score is ahead."""
        if pvalue is not None:
            return pvalue <= LEVEL
        if self.found.claims is None:
            return lead.sign > 0
        return z > self.bar

    @property
    def _is_spoilt_by_order(self) -> bool:
        """Folds that leak can make any model look good, so only the test of association can vouch for it."""
        return self.claims.leaks_by_order and not self.associated

    @cached_property
    def _beats_covariates_alone(self) -> bool:
        lead = self.leads["covariates"]
        if lead is None or lead.difference <= _SLIGHT:
            return False
        return self._is_shown(self.claims.covariates_z, lead, self.pvalue)

    def unbeaten_check(self) -> Contender | None:
        """A further rival that uses the covariates, if it alone stands in the way of a claim."""
        if not self.adjusted or not self._beats_covariates_alone:
            return None
        # A flexible estimator can learn more of the covariates than the tests are freed of.
        is_flexible = self._gains_without_x and not self.associated
        needs_interval = self.pvalue is None and (is_flexible or self.found.claims is None)
        for rival in self.found.checks:
            lead = self._lead(rival)
            if lead is not None and (lead.difference <= _SLIGHT or (needs_interval and lead.sign <= 0)):
                return rival
        return None

    @cached_property
    def _adds_to_covariates(self) -> bool:
        return self.adjusted and self._beats_covariates_alone and self.unbeaten_check() is None

    @cached_property
    def beats_chance(self) -> bool | None:
        lead = self.leads["chance"]
        if lead is None:
            return None
        if lead.difference <= _SLIGHT or self._is_spoilt_by_order:
            return False
        pvalue = None if self.adjusted else self.pvalue
        return self._adds_to_covariates or self._is_shown(self.claims.chance_z, lead, pvalue)

    @property
    def beats_covariates(self) -> bool | None:
        """To add to the covariates, the model must first predict at all. An offset alone is chance."""
        if self.leads["covariates"] is None:
            return None
        return bool(self.beats_chance) and (self._adds_to_covariates or not self.adjusted)

    @property
    def predicts(self) -> bool:
        """The claim about the model: beyond the covariates if there are any, and else beyond chance."""
        return bool(self.beats_covariates if self.adjusted else self.beats_chance)

    def rules_out_gain_over(self, rival: str) -> bool:
        """Whether the interval of the lead ends short of a useful gain."""
        lead = self.leads[rival]
        if lead is None or lead.upper is None or lead.upper >= _USEFUL:
            return False
        name = self.found.study.outcome.headline
        if rival != "chance" or name not in self.found.intervals:
            return True
        chance = max(self.found.scores[name] - lead.difference, 0)
        return self.found.intervals[name][1] < chance + _UNSEEN
