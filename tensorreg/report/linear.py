"""The sections that read a linear model: its maps and components, in terms that do not depend on units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import torch
from scipy.ndimage import maximum_filter

from tensorreg import plot
from tensorreg.estimator.importances import mode_spreads, variance_shares
from tensorreg.inference.activation import Seen
from tensorreg.io.space import ImageSpace
from tensorreg.labels.outputs import to_numpy
from tensorreg.plot.modes import Mode, component_classes, read_modes
from tensorreg.plot.weights import draw_modes
from tensorreg.report.common import LEADING_ENTRIES, leading_entries
from tensorreg.report.page import Block, Cell, Facts, Folded, Heading, Picture, Row, Section, Table, Text
from tensorreg.report.reading import Reading, is_summarised
from tensorreg.report.scans import anatomy_of, in_millimetres, scan_map
from tensorreg.report.words import MOST_LISTED, listed, number, signed

_MOST_COMPONENTS, _SLIGHT_COMPONENT = 4, 0.03
_MAPS = {
    "coefficients": ("Weights", "What one standard deviation of each entry adds to the model's score."),
    "pattern": ("Activation pattern", "Each entry's correlation with the model's score."),
}
_UNITS = {"coefficients": "score per standard deviation", "pattern": "correlation"}


@dataclass(frozen=True)
class LinearReport:
    seen: Seen
    reading: Reading
    signs: str  # what red stands for
    suffix: str = ""  # of the figures' names

    @property
    def model(self) -> Any:
        return self.seen.model

    @cached_property
    def space(self) -> ImageSpace | None:
        return None if self.model.space_ is None else ImageSpace.from_json(self.model.space_)

    @cached_property
    def modes(self) -> list[Mode]:
        modes = read_modes(self.model, self.reading.intervals)[-self.seen.mean.ndim :]
        return in_millimetres(modes, self.space)

    @cached_property
    def mirrored(self) -> tuple[int, int] | None:
        """Two modes whose exchange changes no sample, as a connectome's."""
        spread, mean = self.seen.spread, self.seen.mean
        for pair in combinations(range(spread.ndim), 2):
            if spread.shape[pair[0]] == spread.shape[pair[1]] > 1 and all(
                np.abs(each - each.swapaxes(*pair)).max() <= 1e-4 * np.abs(each).max()
                for each in (spread, mean)
            ):
                return (
                    pair
                    if np.ptp(spread) > 1e-4 * spread.max() or np.ptp(mean) > 1e-4 * spread.max()
                    else None
                )
        return None

    def maps(self) -> Iterator[Block]:
        model, space, spread = self.model, self.space, self.seen.spread
        if not model.coef_.any():
            yield Text("The model has no component: every weight is zero at the chosen penalty.")
            return
        values = {"coefficients": model.coef_ * self.seen.spread, "pattern": self.seen.pattern()[1]}
        entries = None if self.suffix else self.reading.entries
        pictures = []
        for name, array in values.items():
            if space is not None and space.affine is not None and array.ndim == len(space.shape) == 3:
                under = self.reading.underlay
                under = anatomy_of(self.seen.mean, self.seen.spread, space) if under is None else under
                figure = scan_map(space.to_image(array, per_block=False), under, space.affine, _UNITS[name])
                how = "Weak voxels fade;"
            elif self.mirrored and array.ndim == spread.ndim == 2:
                figure = plot.connectome_map(array, self.modes[0].labels, self.reading.networks, _UNITS[name])
                how = "White is zero;"
            else:
                figure = plot.coefficient_map(
                    model, values=array.reshape(-1, *spread.shape) if array.ndim > spread.ndim else array
                )
                how = "The strongest slices are shown. " * (array.ndim > 2) + "White is zero;"
            heading, caption = _MAPS[name]
            pictures.append(Picture.of(name + self.suffix, figure, f"{caption} {how} {self.signs}", heading))
        yield Row(pictures)
        yield Text(
            "A weight can be large only because its entry cancels noise in others. The weights say how the "
            "model predicts; the pattern says where the data carry the signal.",
            "note",
        )
        if model.coef_.ndim == len(self.modes):
            yield from self._leaders(
                values["pattern"], values["coefficients"], None if entries is None else entries.pvalues
            )

    def _leaders(
        self, pattern: np.ndarray, weights: np.ndarray, pvalues: np.ndarray | None
    ) -> Iterator[Block]:
        """Where the pattern is strongest. An edge, and entries of one name, are listed once."""
        sizes, rows = np.abs(pattern), dict[str, list[str | Cell]]()
        if self.space is not None and self.space.is_nifti:  # a peak's neighbours are the same finding
            sizes = sizes * (sizes == maximum_filter(sizes, 5))
        if pair := self.mirrored:
            grids: Sequence[np.ndarray] = np.indices(pattern.shape, sparse=True)
            first, second = grids[pair[0]], grids[pair[1]]
            sizes, weights = sizes * (first <= second), weights + weights.swapaxes(*pair) * (first < second)
        order = np.argsort(-sizes, axis=None, kind="stable")[: min(np.count_nonzero(sizes), 1000)]
        for index in zip(*np.unravel_index(order, pattern.shape)):
            name = " × ".join(
                str(at if m.labels is None else m.labels[at]) for at, m in zip(index, self.modes)
            )
            tested = [] if pvalues is None else [f"{pvalues[index]:.3g}"]
            rows.setdefault(name, [name, signed(pattern[index], ".2f"), signed(weights[index]), *tested])
            if len(rows) == LEADING_ENTRIES:
                break
        header = [" × ".join(mode.name for mode in self.modes), "pattern", "weight"]
        yield Heading("Where the pattern is strongest")
        yield Table(header + ["family-wise p"] * (pvalues is not None), list(rows.values()), compact=True)

    def stable_entries(self) -> Iterator[Block]:
        yield Heading("Stable entries")
        if (stable := self.reading.stability) is None:
            yield Text(f"None are marked: {self.reading.unstable_because}.", "note")
            return
        facts = {}
        for mode, chosen in zip(self.modes, stable.selected):
            index, texts = np.flatnonzero(chosen), list[str]()
            for run in np.split(index, np.flatnonzero(np.diff(index) > 1) + 1):
                named = [str(at if mode.labels is None else mode.labels[at]) for at in run]
                texts += (
                    [f"{named[0]} to {named[-1]}"] if len(run) > 3 and len(index) > MOST_LISTED else named
                )
            facts[mode.name] = Cell(listed(texts, 40) or "none", note=f"· {len(index)} of {len(chosen):,}")
        yield Facts(facts)
        yield Text(
            f"By stability selection: a sparse model was fitted to {stable.n_subsamples} random halves of "
            f"the samples, and kept these in a share of at least {stable.threshold:.2f} of them. The "
            f"expected number of false ones is at most {stable.bound:.2g}. An entry that is not listed may "
            "still matter: a signal that is spread over many entries singles out none.",
            "note",
        )

    def components(self) -> Section | None:
        model, intervals, summarised = self.model, self.reading.intervals, is_summarised(self.model)
        if model.rank_ == 0:
            return None
        weights = model.weights_ if intervals is None else intervals.weights
        classes = component_classes(model, intervals)
        scores, patterns = self.seen.component_patterns([mode.factor for mode in self.modes])
        owners = (
            np.zeros(len(weights), int) if classes is None else np.unique(classes, return_inverse=True)[1]
        )
        shares = variance_shares(scores * weights[:, None], owners, to_numpy(self.seen.weights))
        shares = model.importances_ if getattr(model, "outcome_shape_", ()) else shares
        order = np.argsort(-shares, kind="stable").tolist()
        shown = order[: int(np.clip((shares >= _SLIGHT_COMPONENT * shares.max()).sum(), 1, _MOST_COMPONENTS))]
        modes, kept = self._per_deviation(), self._distinct_modes()
        correlations = [
            Mode(mode.name, mode.labels, own, places=mode.places) for mode, own in zip(modes, patterns)
        ]
        caption = "Each component's weights along each mode, per standard deviation and scaled to unit length"
        caption += f", for the most important {len(shown)} of {len(order)}." if order[len(shown) :] else "."
        if intervals is not None:
            caption += f" Grey marks {intervals.confidence:.0%} intervals from bootstrap refits."
        reading = "Where each component's signal lies: the correlation of its score with each index."
        blocks: list[Block] = [
            Picture.of(
                "component_patterns" + self.suffix,
                draw_modes([correlations[at] for at in kept], shown, classes),
                reading,
                "Patterns",
            ),
            Picture.of(
                "weights" + self.suffix,
                draw_modes([modes[at] for at in kept], shown, classes),
                caption,
                "Weights",
            ),
        ]
        if summarised:
            fidelity = (
                f"The weights above make the predictions. This summary of rank {model.rank_} reproduces "
                f"{model.summary_fidelity_:.0%} of their variance (its fidelity). However high that is, "
                "weights also cancel noise, so read a component by its pattern."
            )
            blocks.insert(0, Text(fidelity))
        stable = (
            None if self.reading.stability is None else [self.reading.stability.selected[at] for at in kept]
        )

        def tables(columns: list[int]) -> Iterator[Block]:
            for column in columns:
                owner = "" if classes is None else f"class {classes[column]} · "
                yield Heading(
                    f"Component {column + 1}", f"{owner}{shares[column]:.0%} of the score's variance"
                )
                yield leading_entries([modes[at] for at in kept], column, stable)

        blocks += tables(shown)
        if rest := order[len(shown) :][:40]:
            blocks.append(Folded(list(tables(rest)), f"{len(rest)} more"))
        note = (
            "These are the largest weights, per standard deviation. factors_ and factors.csv have them all."
        )
        return Section(
            "A summary of the weights" if summarised else "Components", [*blocks, Text(note, "note")]
        )

    def _distinct_modes(self) -> list[int]:
        """Of two mirrored modes with the same weights, one is shown."""
        pair, modes = self.mirrored, self.modes
        same = pair and np.allclose(np.abs(modes[pair[0]].factor), np.abs(modes[pair[1]].factor), atol=1e-4)
        return [at for at in range(len(modes)) if not (pair and same and at == pair[1])]

    def _per_deviation(self) -> list[Mode]:
        scale, spread = self.model.module_.scale, torch.from_numpy(self.seen.spread)
        modes = []
        for mode, unit in zip(self.modes, mode_spreads(spread if scale is None else spread * scale.cpu())):
            factor = unit.numpy()[:, None] / np.linalg.norm(mode.factor * unit.numpy()[:, None], axis=0).clip(
                1e-300
            )
            lower, upper = (None if each is None else each * factor for each in (mode.lower, mode.upper))
            modes.append(replace(mode, factor=mode.factor * factor, lower=lower, upper=upper))
        return modes

    def covariates(self, names: list[str] | None) -> Iterator[Block]:
        values = self.model.covariate_coef_
        if values.size:
            names = names or [f"covariate {place}" for place in range(values.shape[-1])]
            columns = values.reshape(-1, values.shape[-1]).T
            owners = [f"{name}: " for name in self.model.classes_] if hasattr(self.model, "classes_") else []
            owners = owners if len(owners) == columns.shape[1] > 1 else [""] * columns.shape[1]
            yield Heading("Covariates", "unpenalised coefficients")
            yield Facts(
                {a: listed(map("{}{}".format, owners, map(number, b))) for a, b in zip(names, columns)}
            )

    def facts(self) -> dict[str, str]:
        coef, intercept = self.model.coef_, self.model.intercept_
        facts = {"Non-zero coefficients": f"{np.count_nonzero(coef):,} of {coef.size:,}"}
        return facts | ({} if np.ndim(intercept) else {"Intercept": number(intercept)})
