"""The report of a decomposition."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tensorreg import plot
from tensorreg.datasets.dataset import Dataset
from tensorreg.plot.modes import read_modes
from tensorreg.report.common import (
    answer_section,
    leading_entries,
    methods_section,
    mode_facts,
    run_section,
    warnings_section,
)
from tensorreg.report.methods import choice, preparation, sample_size, software
from tensorreg.report.page import Block, Facts, Heading, Page, Picture, Row, Section, Stack, Text
from tensorreg.report.performance import score_table
from tensorreg.report.tuning import tuning_section
from tensorreg.report.words import number

if TYPE_CHECKING:
    from tensorreg.evaluation.scores import Contender

_MOST_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class Decomposed:
    model: Any
    data: Dataset
    predictions: pd.DataFrame  # of hidden entries, if there are `contenders` with scores
    protocol: str
    contenders: Sequence["Contender"]
    facts: dict[str, Any]  # JSON values

    @property
    def answer(self) -> dict[str, Any]:
        rank, (ours, theirs) = self.model.rank_, (each.scores for each in self.contenders[:2])
        count = f"{rank} component explains" if rank == 1 else f"{rank} components explain"
        text = [f"On entries hidden from a second fit, R² is {ours['r2']:z.4f}."] if "r2" in ours else []
        text += (
            [f"At the same rank, TensorLy's parafac scores {theirs['r2']:z.4f}."] if "r2" in theirs else []
        )
        verdict = f"{count} {self.facts['explained_variance']:.2%} of the variance."
        return {"verdict": verdict, "text": text, "score_name": "r2", "score": ours.get("r2")}

    @property
    def methods(self) -> str:
        model, data = self.model, self.data
        size = f"{len(data.X):,} samples of size {sample_size(data.labelled())}"
        opening = f"We fitted {model._method} to {size}, with {software(model)}."
        return " ".join([opening, *preparation(model), *choice(model), self.protocol])

    def page(self, record: Mapping[str, Any]) -> Page:
        model, data, answer = self.model, self.data, self.answer
        missing = data.X.size - model.n_observed_
        facts = {"Source": data.name, "Samples": f"{len(data.X):,}"}
        facts |= mode_facts(data.mode_names, data.X.shape[1:], data.mode_labels)
        facts["Missing entries"] = f"{missing:,} ({missing / data.X.size:.1%})"
        return Page(
            model._title,
            f"{data.name} · {len(data.X):,} samples of {sample_size(data.X)}",
            [
                answer_section(answer["verdict"], answer["text"]),
                warnings_section(record["warnings"]),
                Section("Components", list(self._components())),
                self._scores(),
                tuning_section(model, None, self._fit_facts()),
                Section("Data", [Facts(facts | ({"Credit": data.credit} if data.credit else {}))]),
                methods_section(self.methods),
                run_section(record),
            ],
        )

    def _scores(self) -> Section:
        scored, table = [each for each in self.contenders if each.scores], self.predictions
        table = table.sample(_MOST_POINTS, random_state=0) if len(table) > _MOST_POINTS else table
        figure = plot.predicted_vs_observed(table["observed"], table["prediction"])
        caption = "Predicted against observed entries, which are equal on the dashed line."
        skipped = [
            f"There is no {each.name} beside it: {each.skipped}." for each in self.contenders if each.skipped
        ]
        notes = Text(" ".join([self.protocol, *skipped * bool(scored)]), "note")
        blocks = [
            Stack([*([score_table(scored)] if scored else []), notes]),
            Picture.of("predictions", figure, caption),
        ]
        return Section("Held-out scores" if scored else "Fitted values", [Row(blocks)])

    def _components(self) -> Iterator[Block]:
        model, count = self.model, len(self.model.weights_)
        if not model.rank_:
            yield Text("The model has no component: every weight is zero at the chosen penalty.")
            return
        caption = "Each component's profile along each mode, scaled to unit length."
        yield Picture.of("weights", plot.mode_weights(model, components=count), caption)
        for column, weight in enumerate(model.weights_):
            yield Heading(f"Component {column + 1}", f"weight {number(weight)}")
            yield leading_entries(read_modes(model), column)
        yield Text("These are the largest entries; factors.csv has them all.", "note")

    def _fit_facts(self) -> dict[str, str]:
        entries = np.concatenate([factor.ravel() for factor in self.model.factors_])
        facts = {
            "Non-zero weights": f"{np.count_nonzero(entries):,} of {entries.size:,}",
            "Explained variance": f"{self.facts['explained_variance']:.2%}",
        }
        consistency = self.facts["core_consistency"]
        return facts | ({} if consistency is None else {"Core consistency": number(consistency)})
