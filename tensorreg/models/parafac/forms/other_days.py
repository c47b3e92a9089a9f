"""The loadings of a smooth mode between the fit's labels, for samples that were seen on other days."""

import warnings
from copy import copy

import numpy as np
from scipy.interpolate import CubicSpline

from tensorreg.labels.labels import (
    axes_by_name,
    find_mode,
    is_labelled,
    label_text,
    mode_positions,
    read_axes,
)
from tensorreg.labels.messages import caller_level
from tensorreg.labels.names import listing, locate, repeated
from tensorreg.models.parafac.constraints import by_mode
from tensorreg.models.parafac.forms.form import CPState
from tensorreg.study.matching import Data


def at_labels_of(model: CPState, Z: Data) -> CPState:
    """The model, with the loadings of each smooth mode at the labels that Z has there."""
    if model.smooth is None or model.mode_names_ is None or not is_labelled(Z):
        return model
    names, labels = read_axes(Z)
    if len(names) != len(model.mode_names_):
        return model
    axes = axes_by_name(names, model.mode_names_[1:])
    for key in by_mode(model.smooth):
        mode = find_mode(key, model.mode_names_, "smooth")
        given = labels[axes[mode]]
        if mode and given is not None and model.mode_labels_[mode] is not None:
            model = _interpolated(model, mode, given)
    return model


def _interpolated(model: CPState, mode: int, labels: np.ndarray) -> CPState:
    """A natural cubic spline is the least rough curve through the loadings. It is not extended past them."""
    known = label_text(model.mode_labels_[mode])
    given = label_text(labels)
    rows = locate(given, known)
    if set(rows) == set(range(len(known))) or repeated(given):
        return model
    # Dates are counted from the first label, so the fit's and the new ones are read together.
    positions = mode_positions(np.concatenate([known, given[rows < 0]]))
    if positions is None:
        return model
    knots = positions[: len(known)]
    wanted = knots[rows]
    wanted[rows < 0] = positions[len(known) :]
    inside = (knots.min() <= wanted) & (wanted <= knots.max())
    span = f"the fit's {known[knots.argmin()]} to {known[knots.argmax()]}"
    name = model.mode_names_[mode]
    if not inside.any():
        raise ValueError(f"Every label of mode {name!r} lies outside {span}, where the loadings are known.")
    if not inside.all():
        warnings.warn(
            f"In mode {name!r}, {listing(given[~inside])} lie outside {span}, and were left out.",
            stacklevel=caller_level(),
        )
    order = knots.argsort()
    loadings = CubicSpline(knots[order], model.factors_[mode][order], bc_type="natural")(wanted[inside])
    is_nonnegative = np.broadcast_to(model.nonnegative, len(model.factors_))[mode]
    twin = copy(model)
    twin.factors_ = list(model.factors_)
    twin.factors_[mode] = loadings.clip(0) if is_nonnegative else loadings
    twin.mode_labels_ = list(model.mode_labels_)
    twin.mode_labels_[mode] = labels[inside]
    twin.excluded_ = None
    return twin
