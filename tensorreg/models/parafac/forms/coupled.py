"""A dict of arrays that share their samples."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tensorreg.algebra import cp_to_dense
from tensorreg.estimator.arguments import check_integer, check_seed
from tensorreg.labels.labels import read_mode_labels
from tensorreg.labels.names import listing
from tensorreg.labels.outputs import like_input, to_numpy
from tensorreg.models.parafac.common import find_places, put_back, share_explained, without_unknown
from tensorreg.models.parafac.entry_folds import EntryFolds
from tensorreg.models.parafac.forms.coupled_inputs import couple, paired_arrays, read_weights
from tensorreg.models.parafac.forms.form import Folds, Form, refuse_offset
from tensorreg.models.parafac.inputs import read_plan, scan_tensor
from tensorreg.models.parafac.noise import is_white
from tensorreg.models.parafac.problems.coupled import Coupled
from tensorreg.models.parafac.replication import set_aside
from tensorreg.models.parafac.solver.contractions import squared_error
from tensorreg.models.parafac.solver.descent import CPFit, component_norms, component_sizes, conclude
from tensorreg.models.parafac.solver.entries import Entries
from tensorreg.models.parafac.solver.plan import Plan
from tensorreg.models.parafac.solver.rows import Support, score_support
from tensorreg.models.parafac.soundness import settle, warn_of_degeneracy
from tensorreg.nn.coupled import CoupledPARAFAC
from tensorreg.objectives.parafac import FactorPenalty
from tensorreg.samples import to_tensor
from tensorreg.study.matching import Data, leading_array

Arrays = dict[str, Data]
_IN_ARRAY = "In the array {!r}: {}"


class Coupling(Form[Coupled]):
    def arrange(self, Z: Data, mask: Data) -> tuple[Data, Data]:
        return paired_arrays(Z, mask, self.model.sample_mode), None

    def read(self, Z: Arrays, mask: None, offset: Data) -> Coupled:
        refuse_offset(offset)
        self._refuse_constraints("coupled arrays")
        model = self.model
        if (
            np.iterable(model.nonnegative)
            or not isinstance(model.init, str)
            or not isinstance(model.prior, str)
        ):
            raise ValueError(
                "For coupled arrays, nonnegative is True or False, and init and prior are names."
            )
        arrays = {}
        # The arrays are met in the order of their names, so that the order of a dict's keys decides nothing.
        for name in sorted(Z):
            try:
                arrays[name] = scan_tensor(Z[name], None, model.device)
            except ValueError as error:
                raise ValueError(_IN_ARRAY.format(name, error)) from error
            if not arrays[name].count:
                raise ValueError(f"The array {name!r} has no observed entry.")
        rank = check_integer("rank", model.rank or getattr(model, "max_rank", None))
        return couple(arrays, read_weights(model.array_weights, arrays, rank, check_seed(model.random_state)))

    def plan(self, rank: int, Z: Arrays, entries: Coupled, groups: Data = None) -> Plan:
        return read_plan(self.model, rank, None, entries)

    def folds(self, entries: Coupled, cv: Data, groups: Data, seed: int) -> Folds:
        if groups is not None:
            raise ValueError("Coupled arrays take no groups: their entries are held out one by one.")
        folds = {name: EntryFolds(block, cv, None, seed) for name, block in entries.arrays.items()}
        return partial(_fold, entries, folds), min(map(len, folds.values()))

    def is_plain_noise(self, entries: Coupled, plan: Plan, fit: CPFit) -> bool:
        pairs = zip(entries.arrays.values(), entries.parts(fit.factors(entries.shape)))
        return all(
            is_white(block, conclude(block, torch.cat(part)[:, None], 0, True)) for block, part in pairs
        )

    def without_samples(self, entries: Coupled, samples: np.ndarray) -> Coupled:
        return Coupled(
            {name: set_aside(block, samples) for name, block in entries.arrays.items()}, entries.scales
        )

    def cp_form(self, fit: CPFit, entries: Coupled, plan: Plan) -> tuple[np.ndarray, Arrays]:
        """One vector of weights for all arrays, so each one's last factor carries its share of them."""
        weights, factors = self._array_forms(fit, entries)
        sizes = to_numpy(component_sizes(entries, _in_order(fit, entries)))
        return sizes, {name: [*own[:-1], own[-1] * weights[name] / sizes] for name, own in factors.items()}

    def _array_forms(self, fit: CPFit, entries: Coupled) -> tuple[Arrays, Arrays]:
        """Each array's CP form in its own unit. All have the same scores, and a weight may be 0."""
        weights = {}
        factors = {}
        for (name, scale), part in zip(entries.scales.items(), entries.parts(_in_order(fit, entries))):
            sizes = component_norms(part)
            weights[name] = to_numpy((sizes / scale).to(entries.dtype))
            units = [
                part[0] / part[0].norm(dim=0),
                *((own / own.norm(dim=0)).nan_to_num() * (sizes > 0) for own in part[1:]),
            ]
            factors[name] = [to_numpy(unit.to(entries.dtype)) + 0.0 for unit in units]
        return weights, factors

    def keep(self, fit: CPFit, asked: FactorPenalty, entries: Coupled, plan: Plan, Z: Arrays) -> None:
        model = self.model
        fit, penalty = settle(entries, plan, fit, asked)
        factors = _in_order(fit, entries)
        for part in entries.parts(factors):
            warn_of_degeneracy(part, "Centre the data, lower the rank, or set nonnegative=True.")
        shapes = {name: block.shape for name, block in entries.arrays.items()}
        model.module_ = CoupledPARAFAC.from_factors(
            shapes,
            [factor.to(entries.dtype) for factor in factors],
            penalty.variances,
            entries.tensor(list(entries.scales.values())),
            alpha=penalty.alpha,
            l1_ratio=penalty.l1_ratio,
        )
        weights, units = self._array_forms(fit, entries)
        errors = dict(zip(shapes, entries.array_errors(factors).sum(1).tolist()))
        axes = {name: read_mode_labels(Z[name], len(shapes[name])) for name in Z}
        model.weights_ = {name: weights[name] for name in Z}
        model.factors_ = {name: units[name] for name in Z}
        model.array_weights_ = {name: entries.scales[name] ** 2 for name in Z}
        model.explained_variance_by_array_ = {
            name: share_explained(errors[name], entries.arrays[name]) for name in Z
        }
        model.explained_variance_ = share_explained(fit.squared_error, entries)
        model.rank_ = fit.rank
        model.ridge_ = 0.0 if penalty is asked else penalty.alpha
        model._describe_data(entries, None)
        model.mode_names_ = {name: names for name, (names, _) in axes.items()}
        model.mode_labels_ = {name: labels for name, (_, labels) in axes.items()}
        self._keep_ending(fit, penalty)

    def _sizes(self) -> np.ndarray:
        """Each component's norm over the weighted arrays."""
        model = self.model
        squares = [
            model.array_weights_[name] * np.square(weights) for name, weights in model.weights_.items()
        ]
        return np.sqrt(np.sum(squares, 0))

    def scores(self) -> np.ndarray:
        return next(iter(self.model.factors_.values()))[0] * self._sizes()

    def reconstruct(self) -> Arrays:
        with torch.no_grad():
            arrays = self.model.module_()
        return {name: to_numpy(arrays[name]) for name in self.model.factors_}

    def inverse_transform(self, scores: Data) -> Arrays:
        rows = self._read_scores(scores)
        return {name: like_input(self._array(rows, name), scores) for name in self.model.factors_}

    def _array(self, scores: Tensor, name: str) -> Tensor:
        model = self.model
        vectors = [model.weights_[name] / self._sizes(), *model.factors_[name][1:]]
        weights, *loadings = (to_tensor(each, scores.device, scores.dtype) for each in vectors)
        return cp_to_dense([scores * weights, *loadings])

    def transform(self, Z: Data, mask: Data, offset: Data) -> Data:
        arrays, blocks, _ = self._read_new(Z, mask, offset)
        entries = couple(blocks, self.model.array_weights_)
        return like_input(self._known_scores(entries, arrays).to(entries.dtype), leading_array(arrays))

    def impute(self, Z: Data, mask: Data, offset: Data) -> Arrays:
        arrays, blocks, places = self._read_new(Z, mask, offset)
        scores = self._known_scores(couple(blocks, self.model.array_weights_), arrays, whole=True)
        filled = {}
        for name, array in arrays.items():
            values, observed = blocks[name].slab(slice(None))
            model = self._array(scores, name).to(values.dtype)
            filled[name] = put_back(
                values.clone() if observed is None else torch.where(observed, values, model),
                array,
                places[name],
            )
        return filled

    def score(self, Z: Data, mask: Data, offset: Data) -> float:
        entries = couple(self._read_new(Z, mask, offset)[1], self.model.array_weights_)
        loadings = self._loadings(entries)
        return share_explained(squared_error(entries, [self._solve(entries, loadings), *loadings]), entries)

    def _read_new(
        self, Z: Data, mask: Data, offset: Data
    ) -> tuple[Arrays, dict[str, Entries], dict[str, np.ndarray | None]]:
        """Any of the fit's arrays: paired, as entries in the fit's layout, and the places of those."""
        refuse_offset(offset)
        model = self.model
        arrays = paired_arrays(Z, mask, model.sample_mode)
        if not arrays.keys() <= model.factors_.keys():
            raise ValueError(
                f"The model was fitted to the arrays {listing(model.factors_)}; got {listing(arrays)}."
            )
        blocks = {}
        places = {}
        for name in sorted(arrays):
            try:
                places[name] = find_places(arrays[name], model.mode_names_[name], model.mode_labels_[name])
                blocks[name] = model._read_at(
                    arrays[name], None, places[name], model.module_.shapes[name][1:]
                )
            except ValueError as error:
                raise ValueError(_IN_ARRAY.format(name, error)) from error
        return arrays, blocks, places

    def _loadings(self, entries: Coupled) -> list[Tensor]:
        """Of the arrays that are given, at the scale of the objective."""
        return [
            entries.tensor(factor) for name in entries.arrays for factor in self.model.module_.loadings(name)
        ]

    def _solve(self, entries: Coupled, loadings: Sequence[Tensor]) -> Tensor:
        return self._penalised_scores(entries, loadings)

    def _known_scores(self, entries: Coupled, arrays: Arrays, whole: bool = False) -> Tensor:
        """NaN where a sample has nothing that bears on a score; with `whole`, only if on none of them."""
        loadings = self._loadings(entries)
        scores = self._solve(entries, loadings)
        if not self.model.rank_:
            return scores
        supports = [
            score_support(block, part[1:])
            for block, part in zip(entries.arrays.values(), entries.parts([scores, *loadings]))
        ]
        unknown = Support(*(torch.stack(counts).sum(0) for counts in zip(*supports))).open()
        stretch = entries.tensor(self._sizes()) / entries.tensor(self.model.module_.factors[0]).norm(dim=0)
        return without_unknown(
            scores * stretch, unknown.all(1, keepdim=True) if whole else unknown, leading_array(arrays)
        )


def _fold(entries: Coupled, folds: dict[str, EntryFolds], number: int) -> tuple[Coupled, Coupled]:
    training, held_out = zip(*(own.build(number) for own in folds.values()))
    return Coupled(dict(zip(folds, training)), entries.scales), Coupled(
        dict(zip(folds, held_out)), entries.scales
    )


def _in_order(fit: CPFit, entries: Coupled) -> list[Tensor]:
    """Largest first. Each column's largest entry is positive, except in the last mode of each array."""
    factors = fit.factors(entries.shape)
    order = component_sizes(entries, factors).argsort(descending=True, stable=True)
    factors = [factor[:, order] for factor in factors]
    signs = [1 - 2 * (factor.gather(0, factor.abs().argmax(0, keepdim=True)) < 0) for factor in factors]
    for modes in entries.modes:
        signs[modes[-1]] = torch.cat([signs[0], *(signs[mode] for mode in modes[:-1])]).prod(0)
    return [factor * sign for factor, sign in zip(factors, signs)]
