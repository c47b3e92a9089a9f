"""The sections that read an ensemble: which views carry the prediction, and each one's own model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tensorreg.evaluation.result import Evaluation
from tensorreg.inference.activation import Seen
from tensorreg.models.ensemble.parts import GAPS, LINEAR, STRONGEST
from tensorreg.outcomes.scores import score_called
from tensorreg.plot.connectome import connectome_circle
from tensorreg.report.linear import LinearReport
from tensorreg.report.page import Block, Heading, Picture, Section, Table, Text
from tensorreg.report.reading import Reading
from tensorreg.study.arrays import present_rows
from tensorreg.study.study import SINGLE
from tensorreg.views.tangent import TangentSpace

_WHAT = {
    LINEAR: "the entries themselves",
    STRONGEST: "the entries that go most with the outcome",
    "covariance": "the covariance of channels across time",
    "bands": "the covariance of channels in each band of frequency",
    "power": "each channel's power in bands of frequency",
    "filters": "shapes in the series, by random filters",
    "radial": "likeness to training samples",
    "ranks": "likeness to training samples, in the entries' ranks",
    "tangent": "the connections, in the tangent space",
    "pooled": "likeness to training samples, in their local means",
    GAPS: "which entries are missing",
}
_MOST_EDGES = 40
_READ_SHARE = 0.1  # a view with less gets no section of its own


def ensemble_sections(found: Evaluation, reading: Reading, signs: str) -> Iterator[Section | None]:
    model, X, given = found.last_step()
    study = model._read_new_study(X, **given, groups=found.study.groups if model.recenter else None)
    yield Section("What carries the prediction", [*map(Text, _cautions(model)), *_shares(found, model)])
    for number, key in enumerate(sorted(model.estimators_, key=lambda key: -model.blend_[key])):
        (array, _, name), view = key.rpartition("/"), model.views_.get(key)
        slight = model.blend_[key] < _READ_SHARE and (array or name != LINEAR)
        if slight or (view is not None and not view._is_array) or (array and array not in X):
            continue
        present = study.with_array(study.arrays[array])
        present = present.take(present_rows(present.arrays[SINGLE].on())) if array else present
        features = model._seen(array, present)[0].features(view)
        covariates = present.covariates.values if present.covariates.count else None
        seen = Seen.of(reading.shown(model.estimators_[key]), features, covariates, present.weights)
        part = LinearReport(
            seen,
            reading if key in (LINEAR, STRONGEST) else Reading(),
            signs,
            "" if key == LINEAR else f"_{number}",
        )
        blocks = [*part.maps(), *(part.stable_entries() if key == LINEAR and not found.prefit else ())]
        if isinstance(view, TangentSpace):
            blocks = [*_edges(part, view), *blocks]
        title = f"{array + ': ' if array else ''}{_WHAT[name]}"
        yield Section(
            title[0].upper() + title[1:] if not array else title,
            blocks,
            f"{model.blend_[key]:.0%} of the blend",
        )
        on_scalp = name == "power" and part.modes[0].places is not None
        if (on_scalp or (view is None and model.blend_[key] >= 0.5)) and (components := part.components()):
            yield replace(components, note=key)


def _cautions(model: Any) -> Iterator[str]:
    """The options that change what a held-out score means."""
    if model.recenter:
        yield (
            "recenter is on: each group was centred on its own samples, without their outcomes. Held-out "
            "groups were too, so the scores hold for a new group of which as many samples are at hand, and "
            "not for one sample alone."
        )
    if shares := [share for key, share in model.blend_.items() if key.rpartition("/")[2] == GAPS]:
        yield (
            f"The view of gaps is on, with {sum(shares):.0%} of the blend. Which entries are missing can "
            "give the outcome away, as when visits end with a death. The scores hold only if the gaps are "
            "known before the outcome is."
        )


def _time_modes(model: Any) -> Iterator[str]:
    for array, reason in (model.time_mode_reasons_ or {}).items():
        place = model.time_mode_[array] if array else model.time_mode_
        names = model._reader(array).mode_names_
        name = names[place] if names else f"mode {place + 1}"
        where = f" of {array}" if array else ""
        yield f"Time was taken to run along {name}{where} (time_mode={place}), by {reason}."


def _edges(part: LinearReport, view: TangentSpace) -> Iterator[Block]:
    """The pattern as a network, for the class or band in which it is strongest."""
    assert view.modes_ is not None
    pattern = part.seen.pattern()[1]
    pattern = np.moveaxis(pattern, [mode - len(view.shape_) for mode in view.modes_], [-2, -1])
    matrices = pattern.reshape(-1, *pattern.shape[-2:])
    strongest = int(np.abs(np.triu(matrices, 1)).max((1, 2)).argmax())
    caption = "The edges that correlate most with the model's score"
    if len(matrices) > 1:
        index = ", ".join(map(str, np.unravel_index(strongest, pattern.shape[:-2])))
        caption += f", in the strongest of the {len(matrices)} matrices (at {index}, counting from 0)"
    edges = np.triu(matrices[strongest], 1)
    least = np.sort(np.abs(edges), axis=None)[-_MOST_EDGES:][0]
    shown = np.where(np.abs(edges) >= least, edges, 0)
    figure = connectome_circle(shown, view.labels_[view.modes_[0]], label="correlation")
    caption += f"; {part.signs}"
    yield Picture.of("edges" + part.suffix, figure, caption, "Edges")


def _shares(found: Evaluation, model: Any) -> Iterator[Block]:
    rows, folds = [], found.folds
    for key, share in sorted(model.blend_.items(), key=lambda pair: -pair[1]):
        known = folds[f"{key}_share"].dropna() if folds is not None and f"{key}_share" in folds else []
        ends = " to ".join(dict.fromkeys(f"{pick(known):.0%}" for pick in (min, max))) if len(known) else ""
        rows.append([key, _WHAT[key.rpartition("/")[2]], f"{share:.0%}", ends])
    yield Table(["view", "what it reads", "share", "in the outer folds"], rows, labels=2)
    yield from (Text(sentence, "note") for sentence in _time_modes(model))
    if model.skipped_:
        yield Text(" ".join(f"Skipped: {key}, as {why}." for key, why in model.skipped_.items()), "note")
    if unread := [key for key, view in model.views_.items() if not view._is_array]:
        share = sum(model.blend_[key] for key in unread)
        yield Text(f"{share:.0%} of the blend ({', '.join(unread)}) has no map that a reader could name.")
    if leads := found.versus_variants:
        name = found.study.outcome.headline
        yield Heading("What each array adds to the others" if model.arrays_ else "What the views add")
        rows = [
            [
                rival.name,
                f"{rival.scores[name]:z.3f}",
                f"{lead.difference:+z.3f}",
                "" if lead.lower is None else f"{lead.lower:z.3f} to {lead.upper:z.3f}",
            ]
            for rival, lead in leads
        ]
        yield Table(["", score_called(name).heading, "the whole model's lead", "95% interval"], rows)
