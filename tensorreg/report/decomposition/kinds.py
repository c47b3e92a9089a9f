"""What the report says differently for each kind of decomposition."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tensorreg import PARAFAC2, Tucker
from tensorreg.labels.labels import Labels
from tensorreg.models.parafac.common import BaseDecomposition, named_factors
from tensorreg.plot.modes import Mode, read_modes
from tensorreg.plot.style import BLUE, annotate, entry_positions, new_panels
from tensorreg.plot.weights import draw_modes
from tensorreg.report.common import leading_entries
from tensorreg.report.methods import choice
from tensorreg.report.page import Block, Heading, Picture, Section, Table, Text
from tensorreg.report.words import joined, number

_UNIT_LENGTH = "Each component's profile along each mode, scaled to unit length."
_MOST_CORE_ENTRIES, _MOST_RUNS = 10, 60


@dataclass(frozen=True)
class Kind:
    """PARAFAC of one tensor under squared error. The others override what differs."""

    model: BaseDecomposition
    explained = "variance"

    @property
    def title(self) -> str:
        return self.model._title

    @property
    def method(self) -> str:
        return self.model._method

    @property
    def rank(self) -> int:
        return self.model.scores_.shape[1]

    @property
    def subject(self) -> tuple[str, bool]:
        """What the verdict says explains the data, and whether that is a singular."""
        return ("1 component", True) if self.rank == 1 else (f"{self.rank} components", False)

    @property
    def is_limited(self) -> bool:
        """Whether subsets of the samples had a say in the rank."""
        return bool(getattr(self.model, "rank_limit_", None))

    def modes(self) -> list[Mode]:
        return read_modes(self.model)

    def sentences(self) -> Iterator[str]:
        """For the answer."""
        yield from ()

    def choices(self) -> Iterator[str]:
        """For the methods."""
        return choice(self.model)

    def own_section(self) -> Section | None:
        return None

    def components(self) -> Iterator[Block]:
        if not self.rank:
            yield Text("The model has no component: every weight is zero at the chosen penalty.")
            return
        modes = self.modes()
        yield Picture.of("weights", draw_modes(modes, range(self.rank)), _UNIT_LENGTH)
        for column, weight in enumerate(np.linalg.norm(self.model.scores_, axis=0)):
            yield Heading(f"Component {column + 1}", f"weight {number(weight)}")
            yield leading_entries(modes, column)
        yield Text("These are the largest entries; factors.csv has them all.", "note")

    def factor_table(self) -> pd.DataFrame:
        """A row for each entry of each mode of each component."""
        weights = np.linalg.norm(self.model.scores_, axis=0)
        return pd.concat([_rows(mode, weights) for mode in self.modes()]).sort_values(
            "component", kind="stable"
        )


def _rows(mode: Mode, weights: np.ndarray) -> pd.DataFrame:
    column, index = np.divmod(np.arange(mode.factor.size), len(mode.factor))
    return pd.DataFrame(
        {
            "component": column + 1,
            "component_weight": weights[column],
            "mode": np.full(len(index), mode.name, dtype=object),
            "index": index,
            "label": index if mode.labels is None else mode.labels[index],
            "value": mode.factor[index, column],
        }
    )


def _named(factors: list[np.ndarray], names: list[str] | None, labels: Labels | None) -> list[Mode]:
    return [Mode(*each) for each in named_factors(factors, names, labels)]


class CountsKind(Kind):
    explained = "deviance"
    title = "Sparse PARAFAC of counts"
    method = "a non-negative PARAFAC decomposition under the Poisson loss (Chi and Kolda 2012)"

    def own_section(self) -> Section | None:
        if not self.rank:
            return None
        events = self.model.weights_ * np.prod([factor.sum(0) for factor in self.model.factors_], 0)
        rows = [[str(place), f"{share:.1%}"] for place, share in enumerate(events / events.sum(), 1)]
        note = (
            "Each component's share of the counts that the model expects, at an offset of 0. The explained "
            "deviance is measured against one rate for all entries."
        )
        return Section("Shares of the counts", [Table(["component", "share"], rows), Text(note, "note")])


class CoupledKind(Kind):
    title = "Coupled PARAFAC"
    method = "a coupled sparse PARAFAC decomposition with shared sample scores (Acar, Kolda and Dunlavy 2011)"

    def _by_array(self) -> dict[str, list[Mode]]:
        model = self.model
        return {
            name: _named(own, model.mode_names_[name], model.mode_labels_[name])
            for name, own in model.factors_.items()
        }

    def sentences(self) -> Iterator[str]:
        shares = [
            f"{share:z.1%} of {name}" for name, share in self.model.explained_variance_by_array_.items()
        ]
        yield f"The model explains {joined(shares)}. The overall share is of the weighted arrays."

    def choices(self) -> Iterator[str]:
        if self.model.array_weights == "noise":
            yield "Each array was weighted by the inverse of the noise variance that a fit of it alone left."
        elif self.model.array_weights == "balanced":
            yield "The arrays were weighted to equal sums of squares."
        else:
            weights = [f"{weight:.3g} for {name}" for name, weight in self.model.array_weights_.items()]
            yield f"The squared errors had weights of {joined(weights)}."
        yield from super().choices()

    def own_section(self) -> Section:
        model = self.model
        sizes = np.linalg.norm(model.scores_, axis=0)
        rows = [
            [
                name,
                " × ".join(str(len(factor)) for factor in model.factors_[name][1:]),
                number(weight),
                f"{model.explained_variance_by_array_[name]:z.1%}",
                *(f"{share:.0%}" for share in weight * np.square(model.weights_[name] / sizes)),
            ]
            for name, weight in model.array_weights_.items()
        ]
        header = [
            "array",
            "size",
            "weight",
            "explained",
            *(f"component {place + 1}" for place in range(self.rank)),
        ]
        note = (
            "Under each component is the share of it that lies in each weighted array. One that lies almost "
            "wholly in one array is not shared, and says little about samples that lack that array."
        )
        return Section("The arrays", [Table(header, rows), Text(note, "note")])

    def factor_table(self) -> pd.DataFrame:
        parts = [
            _rows(mode, self.model.weights_[name]).assign(array=name)
            for name, modes in self._by_array().items()
            for mode in modes
        ]
        return pd.concat(parts).sort_values("component", kind="stable")


class ShiftedKind(Kind):
    def _all_modes(self) -> list[Mode]:
        scores, profiles, loadings = self.model.factors_
        return _named([scores, profiles[0], loadings], self.model.mode_names_, self.model.mode_labels_)

    def own_section(self) -> Section | None:
        if not self.rank:
            return None
        rows = self._all_modes()[1]
        figure, axes = new_panels(self.rank, 2, 2.2)
        for column, ax in enumerate(axes[: self.rank]):
            for profiles, scores in zip(self.model.factors_[1][:_MOST_RUNS], self.model.scores_):
                at = entry_positions(rows.labels, len(profiles))
                ax.plot(at, profiles[:, column] * scores[column], color=BLUE, linewidth=1, alpha=0.6)
            annotate(ax, f"component {column + 1}", rows.name)
        caption = f"Each line is one run's profile, times its score. At most {_MOST_RUNS} runs are drawn."
        return Section("Profiles of the runs", [Picture.of("profiles", figure, caption)])

    def factor_table(self) -> pd.DataFrame:
        runs, rows, _ = self._all_modes()
        profiles = self.model.factors_[1]
        names = range(len(profiles)) if runs.labels is None else runs.labels
        weights = self.model.weights_
        parts = [
            _rows(Mode(rows.name, rows.labels, own), weights).assign(run=name)
            for name, own in zip(names, profiles)
        ]
        return pd.concat([super().factor_table(), *parts]).sort_values("component", kind="stable")


class TuckerKind(Kind):
    @property
    def subject(self) -> tuple[str, bool]:
        return f"A core of {' × '.join(map(str, self.model.ranks_))}", True

    @property
    def is_limited(self) -> bool:
        return self.model.rank_limits_ is not None and all(self.model.rank_limits_)

    def choices(self) -> Iterator[str]:
        how = ", chosen by BIC" if self.model.ranks is None else ""
        yield f"The ranks were {joined(list(map(str, self.model.ranks_)))}{how}."

    def modes(self) -> list[Mode]:
        return _named(self.model.factors_, self.model.mode_names_, self.model.mode_labels_)

    def _sizes(self, mode: int) -> np.ndarray:
        slices = np.moveaxis(self.model.core_, mode, 0)
        return np.linalg.norm(slices.reshape(len(slices), -1), axis=1)

    def components(self) -> Iterator[Block]:
        for place, mode in enumerate(self.modes()):
            count = mode.factor.shape[1]
            apart = [
                Mode(f"component {column + 1}", mode.labels, mode.factor[:, [column]])
                for column in range(count)
            ]
            yield Heading(mode.name, f"rank {count}")
            for first in range(0, count, 3):
                figure = draw_modes(apart[first : first + 3], [0])
                figure.axes[0].set_ylabel("loading", fontsize=9)
                yield Picture.of(
                    f"mode_{place}_from_{first + 1}", figure, "Orthonormal, with the largest first."
                )
        yield Text("factors.csv has every entry, and core.npy the core.", "note")

    def own_section(self) -> Section:
        core = self.model.core_
        shares = np.square(core) / (np.square(core).sum() or 1)
        largest = np.argsort(-shares, axis=None, kind="stable")[:_MOST_CORE_ENTRIES]
        rows = [
            [*(str(at + 1) for at in index), number(core[index]), f"{shares[index]:.1%}"]
            for index in zip(*np.unravel_index(largest, core.shape))
        ]
        header = [*(mode.name for mode in self.modes()), "entry", "share of the model"]
        note = "Each row is a combination of one component from each mode. These are the strongest."
        return Section("The core", [Table(header, rows), Text(note, "note")])

    def factor_table(self) -> pd.DataFrame:
        return pd.concat([_rows(mode, self._sizes(place)) for place, mode in enumerate(self.modes())])


def kind_of(model: BaseDecomposition) -> Kind:
    if isinstance(model, Tucker):
        return TuckerKind(model)
    if isinstance(model, PARAFAC2):
        return ShiftedKind(model)
    if isinstance(model.factors_, dict):
        return CoupledKind(model)
    return CountsKind(model) if getattr(model, "loss_", None) == "poisson" else Kind(model)
