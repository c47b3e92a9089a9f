"""The sections that read an ensemble: which views carry the prediction, and each one's own model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tensorreg.evaluation.result import Evaluation
from tensorreg.inference.activation import Seen
from tensorreg.models.ensemble.parts import LINEAR, STRONGEST
from tensorreg.outcomes.scores import score_called
from tensorreg.report.linear import LinearReport
from tensorreg.report.page import Block, Heading, Section, Table, Text
from tensorreg.report.reading import Reading
from tensorreg.study.arrays import present_rows
from tensorreg.study.study import SINGLE

_WHAT = {
    LINEAR: "the entries themselves",
    STRONGEST: "the entries that go most with the outcome",
    "covariance": "the covariance of channels across time",
    "bands": "the covariance of channels in each band of frequency",
    "power": "each channel's power in bands of frequency",
    "filters": "shapes in the series, by random filters",
    "radial": "likeness to training samples",
    "ranks": "likeness to training samples, in the entries' ranks",
}
_READ_SHARE = 0.1  # a view with less gets no section of its own


def ensemble_sections(found: Evaluation, reading: Reading, signs: str) -> Iterator[Section | None]:
    model, X, given = found.last_step()
    study = model._read_new_study(X, **given)
    yield Section("What carries the prediction", list(_shares(found, model)))
    for number, key in enumerate(sorted(model.estimators_, key=lambda key: -model.blend_[key])):
        (array, _, name), view = key.rpartition("/"), model.views_.get(key)
        slight = model.blend_[key] < _READ_SHARE and (array or name != LINEAR)
        if slight or (view is not None and not view._is_array) or (array and array not in X):
            continue
        present = study.with_array(study.arrays[array])
        present = present.take(present_rows(present.arrays[SINGLE].on())) if array else present
        samples = model._seen(array, present)[0]
        covariates = present.covariates.values if present.covariates.count else None
        features = samples if view is None else view._of(samples)
        seen = Seen.of(model.estimators_[key], features, covariates, present.weights)
        part = LinearReport(
            seen,
            reading if key in (LINEAR, STRONGEST) else Reading(),
            signs,
            "" if key == LINEAR else f"_{number}",
        )
        blocks = [*part.maps(), *(part.stable_entries() if key == LINEAR and not found.prefit else ())]
        title = f"{array + ': ' if array else ''}{_WHAT[name]}"
        yield Section(
            title[0].upper() + title[1:] if not array else title,
            blocks,
            f"{model.blend_[key]:.0%} of the blend",
        )
        on_scalp = name == "power" and part.modes[0].places is not None
        if (on_scalp or (view is None and model.blend_[key] >= 0.5)) and (components := part.components()):
            yield replace(components, note=key)


def _shares(found: Evaluation, model: Any) -> Iterator[Block]:
    rows, folds = [], found.folds
    for key, share in sorted(model.blend_.items(), key=lambda pair: -pair[1]):
        known = folds[f"{key}_share"].dropna() if folds is not None and f"{key}_share" in folds else []
        ends = " to ".join(dict.fromkeys(f"{pick(known):.0%}" for pick in (min, max))) if len(known) else ""
        rows.append([key, _WHAT[key.rpartition("/")[2]], f"{share:.0%}", ends])
    yield Table(["view", "what it reads", "share", "in the outer folds"], rows, labels=2)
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
