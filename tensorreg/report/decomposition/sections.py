"""The answer and the sections of a decomposition's report."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tensorreg import plot
from tensorreg.datasets.dataset import Dataset
from tensorreg.estimator.base import final_step
from tensorreg.evaluation.scores import Contender
from tensorreg.labels.names import is_subject_name
from tensorreg.models.parafac.replication import FEWEST_TO_HALVE
from tensorreg.report.common import (
    answer_section,
    methods_section,
    mode_facts,
    run_section,
    warnings_section,
)
from tensorreg.report.decomposition.kinds import Kind, kind_of
from tensorreg.report.methods import preparation, sample_size, software
from tensorreg.report.page import Cell, Facts, Page, Picture, Row, Section, Stack, Table, Text
from tensorreg.report.performance import score_table
from tensorreg.report.samples import influence_section, relations_section
from tensorreg.report.tuning import tuning_section
from tensorreg.report.words import joined, listed, number

_MOST_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class Decomposed:
    fitted: Any  # the decomposition, or a pipeline that ends in it
    data: Dataset  # after any preparation
    predictions: pd.DataFrame  # of hidden entries, if there are `contenders` with scores
    protocol: str
    contenders: Sequence[Contender]  # the model, TensorLy, and then any plain mean
    facts: dict[str, Any]  # JSON values
    ranks: pd.DataFrame | None  # of `compare_ranks`
    influence: pd.DataFrame  # of `sample_influence`

    @property
    def model(self) -> Any:
        return final_step(self.fitted)

    @cached_property
    def kind(self) -> Kind:
        return kind_of(self.model)

    @cached_property
    def samples(self) -> pd.DataFrame:
        scores = self.model.scores_
        table = pd.DataFrame({"sample": self.data.sample_ids, **self.influence.reset_index(drop=True)})
        table["set_aside"] = table.index.isin(getattr(self.model, "outliers_", ()))
        return table.assign(**{f"component_{number}": own for number, own in enumerate(scores.T, 1)})

    @cached_property
    def _own_checks(self) -> pd.Series | None:
        """The row of `ranks` for the model's rank, if it could be checked."""
        if self.ranks is None:
            return None
        rows = self.ranks[self.ranks["rank"] == self.model.rank_].dropna(subset="split_half")
        return None if rows.empty else rows.iloc[0]

    @property
    def replicates(self) -> bool | None:
        """Whether disjoint halves of the samples give the model's components. None if that is not known."""
        checks = self._own_checks
        if checks is None or (checks["stable"] and not checks["replicates"] and self._has_few_samples):
            return None
        return bool(checks["replicates"])

    @property
    def _has_few_samples(self) -> bool:
        return bool((self.samples["residual"].notna() & ~self.samples["set_aside"]).sum() < FEWEST_TO_HALVE)

    def _doubt(self) -> str:
        checks = self._own_checks
        if checks is None and self.kind.is_limited:
            return "Subsets of the samples find the loadings again; disjoint halves were not compared."
        if checks is None:
            return "Replication was not checked."
        if not checks["stable"]:
            return "This rank does not replicate."
        if self._has_few_samples:
            return "No single sample changes the components, but the samples are too few to show replication."
        return (
            "Replication is not shown: disjoint halves of the samples reach a similarity of only "
            f"{checks['split_half']:.2f}."
        )

    @property
    def answer(self) -> dict[str, Any]:
        share = f"{self.facts['explained_variance']:.2%} of the {self.kind.explained}"
        count, is_singular = self.kind.subject
        s = "s" * is_singular
        if not self.kind.rank:
            verdict = "No component was found."
        elif self.replicates:
            verdict = f"{count} replicate{s} in disjoint halves of the samples, and explain{s} {share}."
        else:
            verdict = f"{count} explain{s} {share}. {self._doubt()}"
        scores = self.contenders[0].scores
        return {
            "verdict": verdict,
            "text": list(self._sentences()),
            "score_name": "r2",
            "score": scores.get("r2"),
            "replicates": self.replicates,
        }

    def _sentences(self) -> Iterator[str]:
        yield from self.kind.sentences()
        if self.ranks is not None and not self.replicates and self.ranks["replicates"].any():
            yield f"The highest rank that replicates is {self.ranks['rank'][self.ranks['replicates']].max()}."
        if len(aside := self.samples["sample"][self.samples["set_aside"]]):
            yield (
                f"{len(aside)} outlying sample(s) had no part in the loadings: "
                f"{listed(aside.to_numpy(), 10)}. The share that is explained includes them."
            )
        ours, theirs, mean, *_ = [*(each.scores.get("r2") for each in self.contenders), None]
        if ours is not None:
            yield f"On entries hidden from a second fit, R² is {ours:z.4f}."
        if theirs is not None:
            yield f"At the same rank, TensorLy's parafac scores {theirs:z.4f}."
        if ours is not None and mean is not None:
            advice = ", so the model fills gaps no better than that" * (mean >= ours)
            yield f"The mean of the other samples scores {mean:z.4f}{advice}."

    def _ranks(self) -> Section | None:
        if self.ranks is None:
            return None
        rows: list[list[str | Cell]] = [
            [
                Cell(str(row.rank), note="the model" * (row.rank == self.model.rank_)),
                f"{row.explained_variance:.2%}",
                *("" if np.isnan(own) else f"{own:z,.0f}" for own in [row.core_consistency]),
                *(
                    "" if np.isnan(own) else f"{own:z.2f}"
                    for own in (row.split_half, row.replication, row.start_agreement, row.degeneracy)
                ),
                Cell(
                    "degenerate" * row.degenerate,
                    badge="replicates" if row.replicates else "stable" * row.stable,
                ),
            ]
            for row in self.ranks.itertuples()
        ]
        header = [
            "rank",
            self.kind.explained,
            "core consistency",
            "split-half",
            "replication",
            "starts",
            "degeneracy",
            "",
        ]
        note = (
            "Unpenalised fits, without any samples that were set aside. The three similarities are those "
            "of the worst component, and 1 is identical: between disjoint halves, between a subset and the "
            "whole, and between starts. Each subset is fitted from starts of its own. A rank is stable if "
            "subsets find it again, and replicates if disjoint halves also agree. "
            "Core consistency is near 100 if components do not interact. "
            "Degeneracy is near −1 if two cancel. A rank that is too low can fail as well."
        )
        return Section("Checks of each rank", [Table(header, rows), Text(note, "note")])

    def _relations(self) -> Section | None:
        data, kept = self.data, ~self.samples["set_aside"].to_numpy()
        columns = dict(data.columns)
        if data.y is not None and data.y.ndim == 1:
            columns.setdefault(data.target_name or "target", data.y)
        subjects = [own for name, own in columns.items() if is_subject_name(name)]
        independent = all(own is None or len(set(own)) == len(own) for own in (data.groups, *subjects))
        scores = self.model.scores_[kept]
        return relations_section(scores, {name: own[kept] for name, own in columns.items()}, independent)

    @property
    def methods(self) -> str:
        model, data = self.model, self.data
        size = f"{len(data.X):,} samples of size {self._size(data.labelled())}"
        opening = f"We fitted {self.kind.method} to {size}, with {software(model)}."
        limited = "The rank was limited to components that were found again in subsets of the samples."
        if count := self.samples["set_aside"].sum():
            limited += f" {count} outlying sample(s) had no part in the rank or the loadings."
        chosen = [*self.kind.choices(), *[limited] * self.kind.is_limited]
        return " ".join([opening, *preparation(self.fitted), *chosen, self.protocol])

    def page(self, record: Mapping[str, Any]) -> Page:
        model, data, answer = self.model, self.data, self.answer
        return Page(
            self.kind.title,
            f"{data.name} · {len(data.X):,} samples of {self._size(data.X)}",
            [
                answer_section(answer["verdict"], answer["text"], doubt=not self.replicates),
                warnings_section(record["warnings"]),
                self._ranks(),
                influence_section(self.samples) if self.kind.rank else None,
                Section("Components", list(self.kind.components())),
                self.kind.own_section(),
                self._relations(),
                self._scores(),
                tuning_section(model, None, self._fit_facts()),
                Section("Data", [Facts(self._data_facts())]),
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

    def _fit_facts(self) -> dict[str, str]:
        entries = np.concatenate([mode.factor.ravel() for mode in self.kind.modes()])
        # The checks of each rank leave those samples out, and so give other figures.
        scope = ", including the samples set aside" if self.samples["set_aside"].any() else ""
        facts = {
            "Non-zero weights": f"{np.count_nonzero(entries):,} of {entries.size:,}",
            f"Explained {self.kind.explained}{scope}": f"{self.facts['explained_variance']:.2%}",
        }
        consistency = self.facts["core_consistency"]
        return facts | ({} if consistency is None else {f"Core consistency{scope}": number(consistency)})

    def _data_facts(self) -> dict[str, str]:
        data = self.data
        size = sum(array.values.size for array in data.arrays.values()) or data.X.size
        missing = size - self.model.n_observed_
        facts = {"Source": data.name, "Samples": f"{len(data.X):,}"}
        for name, array in data.arrays.items():
            present = np.isfinite(array.values).reshape(len(data.X), -1).any(1).sum()
            facts[f"Array {name}"] = f"{sample_size(array)}, of {present:,} samples"
        if not data.arrays:
            facts |= mode_facts(data.mode_names, data.X.shape[1:], data.mode_labels)
        facts["Missing entries"] = f"{missing:,} ({missing / size:.1%})"
        return facts | ({"Credit": data.credit} if data.credit else {})

    def _size(self, array: Any) -> str:
        """Of one sample: `array`, or each of the coupled arrays."""
        return joined([sample_size(each) for each in self.data.arrays.values() or [array]])
