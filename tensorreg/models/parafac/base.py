"""What `SparseCP` and `SparseCPCV` share: reconstruction, imputation and new samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted

from tensorreg.estimator.arguments import check_option
from tensorreg.estimator.base import without_autocast
from tensorreg.labels.labels import find_mode, is_labelled
from tensorreg.models.parafac.common import NamedFactor, moved, named_factors
from tensorreg.models.parafac.constraints import by_mode
from tensorreg.models.parafac.forms.coupled import Coupling
from tensorreg.models.parafac.forms.form import CPState, Form
from tensorreg.models.parafac.forms.poisson import Poisson
from tensorreg.models.parafac.forms.squares import Squares
from tensorreg.models.parafac.inputs import find_mask, read_factors
from tensorreg.models.parafac.labelled import axes_of, match_parts
from tensorreg.models.parafac.solver.entries import Array
from tensorreg.nn.parafac import PARAFAC
from tensorreg.samples.convert import is_dict
from tensorreg.study.matching import Data


class Decomposition(CPState):
    """Base of the models with Z ≈ Σ_r `weights_`[r] · `factors_`[0][:, r] ∘ … ∘ `factors_`[-1][:, r]."""

    _title = "Sparse PARAFAC"
    _method = "a sparse PARAFAC decomposition (Shi et al. 2017)"

    @property
    def scores_(self) -> np.ndarray:
        """The scores of the fit's samples, (n, `rank_`)."""
        return self._samples_first()[0]._form.scores()

    @property
    def _form(self) -> Form[Any]:
        check_is_fitted(self)
        if isinstance(self.factors_, dict):
            return Coupling(self)
        return Poisson(self) if self.loss_ == "poisson" else Squares(self)

    def _shared_modes(self) -> list[NamedFactor]:
        if not isinstance(self.factors_, dict):
            return super()._shared_modes()
        modes: list[NamedFactor] = []
        for array, factors in self.factors_.items():
            scores, *loadings = named_factors(factors, self.mode_names_[array], self.mode_labels_[array])
            modes = modes or [scores]
            modes += [(f"{array}: {name}", labels, factor) for name, labels, factor in loadings]
        return modes

    def _form_for(self, Z: Data) -> Form[Any]:
        """The form of the data that are about to be fitted."""
        self.loss_ = check_option("loss", self.loss, ("squared", "poisson"))
        if is_dict(Z) and self.loss_ == "poisson":
            raise ValueError(
                "Coupled arrays take loss='squared' only. Prepare counts with preprocessing.LogRatio."
            )
        if is_dict(Z):
            return Coupling(self)
        return Poisson(self) if self.loss_ == "poisson" else Squares(self)

    @without_autocast
    def reconstruct(self) -> Any:
        """The fitted tensor, gaps included; for coupled arrays, a dict of them.

        For counts these are the expected counts at an offset of 0.
        """
        return self._form.reconstruct()

    @without_autocast
    def impute(self, Z: Data, mask: Data = None, offset: Data = None) -> Any:
        """Z with its gaps filled, and its observed entries as they are.

        The tensor of the fit is filled from `reconstruct()`; any other samples from their `transform`.
        A sample whose few entries would put the gaps far beyond the data's range has its scores shrunk, with
        a `DegeneracyWarning`. A new sample of which nothing is known stays NaN, with a warning.
        """
        model, given = self._samples_first(Z, mask, offset)
        return self._samples_back(model._form.impute(*given), Z)

    @without_autocast
    def transform(self, Z: Data, mask: Data = None, offset: Data = None) -> Any:
        """The scores (n, `rank_`) of samples like the fit's, which may have gaps.

        They minimise the fitted objective with the other modes' factors fixed. For the tensor of the fit,
        that gives `scores_`; after a refit, up to the zeros, which new samples do not share. A score that a
        new sample's entries leave open is NaN, with a warning.

        In a smooth mode with numbers or dates as labels, Z may have other labels within the fit's range.
        """
        model, given = self._samples_first(Z, mask, offset)
        return model._form.transform(*given)

    @without_autocast
    def inverse_transform(self, scores: Data) -> Any:
        """The samples that have these scores."""
        return self._samples_back(self._samples_first()[0]._form.inverse_transform(scores))

    @without_autocast
    def score(self, Z: Data, y: Data = None, mask: Data = None, offset: Data = None) -> float:
        """The share of these samples' observed sum of squares, or deviance, that their scores explain."""
        model, given = self._samples_first(Z, find_mask(Z, y, mask), offset)
        return model._form.score(*given)

    def _reorder_arguments(self, order: Sequence[int], Z: Data) -> None:
        names = (self.mode_names_ if Z is None else (axes_of(Z) or (None, None))[0]) or [None] * len(order)
        for name in ("nonnegative", "batch_size", "prior"):
            given = getattr(self, name)
            if np.iterable(given) and not isinstance(given, str) and len(parts := list(given)) == len(order):
                setattr(self, name, [parts[mode] for mode in order])
        for name in ("smooth", "orthogonal", "fixed"):
            if getattr(self, name) is not None:
                modes = by_mode(getattr(self, name))
                places = [order.index(find_mode(mode, list(names), name)) for mode in modes]
                setattr(self, name, dict(zip(places, modes.values())))
        if Z is None or isinstance(self.init, str):
            return
        if isinstance(self.init, Array) or is_labelled(self.init):
            self.init = moved(self.init, Z, order)
        elif len(factors := match_parts(*read_factors(self.init, "init"), axes_of(Z), "init")) == len(order):
            self.init = [factors[mode] for mode in order]

    def _reorder_fit(self, order: Sequence[int]) -> None:
        super()._reorder_fit(order)
        module = self.module_
        variances = module.variances.split(module.shape)
        self.module_ = PARAFAC.from_factors(
            [module.factors[mode] for mode in order],
            torch.cat([variances[mode] for mode in order]),
            alpha=module.alpha,
            l1_ratio=module.l1_ratio,
            loss=module.loss,
        )
