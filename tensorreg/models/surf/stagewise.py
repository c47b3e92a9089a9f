"""Algorithm 1: the first step, and the launches of the kernel that takes the others."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorreg.kernels.dispatch import can_capture, uses_triton
from tensorreg.kernels.stagewise import Fits, Log, Slices, State, Stops, empty_log, take_steps
from tensorreg.models.surf.problem import Problems, Settings, Snapshots
from tensorreg.models.surf.slices import AllSlices
from tensorreg.runtime.graphs import Repeated, copy_all

# The automatic step moves the prediction by about this share of the residual's standard deviation.
_AUTO_STEP = 0.01
# A launch returns within a second or so, since compiled code hears no signal.
_MOST_STEPS, _MOST_WORK = 1024, 2_000_000_000
# Triton launches every step of a call, even after the paths have halted, as they often do for a slice.
_TRITON_STEPS, _TRITON_STEPS_BETWEEN_SLICES = 64, 8
_GRID_PADDING = 16  # grids are padded to a multiple of this, so that one graph serves all

# What a graph carries from call to call. The tensor has the fewest stops passed, and the first path's steps.
_Progress = tuple[State, Stops, Log, Tensor]


class Stagewise:
    """The paths of a batch of problems, which `advance` continues to ever smaller λ.

    Inside, coefficients, residuals and λ are in units of each problem's step size.
    """

    def __init__(self, problems: Problems, residual: Tensor, settings: Settings) -> None:
        self.settings, self.shape = settings, problems.shape
        slopes = problems.correlate(residual)
        peaks, strongest = slopes.abs().max(1)
        self.l1_max = 2 * peaks  # Lemma 1
        self.step_size, xi = _step_sizes(problems, residual, strongest, settings)
        self.target = residual / self.step_size[:, None]

        # Line 1: the single entry whose step lowers J most.
        falls, entries = (2 * slopes.abs() / self.step_size[:, None] - problems.energy).max(1)
        signs = slopes.gather(1, entries[:, None])[:, 0].sign()
        self.first_level = torch.where(signs != 0, falls - problems.l2, -1)
        self.factors = problems.single_entries(entries, torch.where(signs < 0, signs, 1))
        self.first_factors, self.level = self.factors[0].clone(), self.first_level.clone()
        self.taken = torch.ones_like(entries)
        # With a tolerance below rounding error, a step and its reverse could both seem to gain.
        self.xi = xi.maximum(16 * torch.finfo(xi.dtype).eps * self.first_level.abs())
        self._state: State | None = None
        self._steps: list[tuple[Tensor, Tensor]] = []

    @property
    def n_iter(self) -> int:
        return int(self.taken[0])

    @property
    def converged(self) -> bool:
        return not ((self.taken >= self.settings.max_steps) & (self.first_level >= 0)).any()

    def release(self) -> None:
        """Free the designs. `advance` rebuilds them from the factors."""
        self._state = None

    def advance(self, problems: Problems, grid: Tensor) -> Snapshots:
        """The last solution of each path with λ at or above each of the falling values of `grid`."""
        self._state = state = self._state or self._rebuild(problems)
        levels = grid / self.step_size[:, None]
        data = (problems.centre, problems.scale, problems.basis, problems.weights, problems.held)
        fits = Fits(*data, problems.l2, self.xi)
        if isinstance(problems.source, AllSlices) and can_capture(grid.device):
            factors, errors = self._replay_steps(problems.source.slices, fits, state, levels)
        else:
            factors, errors = self._launch_steps(problems, fits, state, levels)

        begun = self.first_level[:, None] >= levels
        factors *= begun[:, :, None]
        factors[:, :, : self.shape[0]] *= self.step_size[:, None, None]
        untouched = (problems.held * self.target * self.target).sum(1, keepdim=True)
        return Snapshots(factors, torch.where(begun, errors, untouched) * self.step_size[:, None] ** 2)

    def _stops(self, levels: Tensor, passed: int = 0) -> Stops:
        factors = levels.new_empty(*levels.shape, sum(self.shape))
        return Stops(levels, torch.full_like(self.taken, passed), factors, torch.empty_like(levels))

    def _launch_steps(self, problems: Problems, fits: Fits, state: State, levels: Tensor) -> Snapshots:
        samples, source, stops = problems.samples, problems.source, self._stops(levels)
        step_work = samples.n * (sum(self.shape) + samples.sample_size // min(self.shape))
        most = max(1, min(_MOST_STEPS, _MOST_WORK // (len(problems) * step_work)))
        if uses_triton(levels.device):
            most = min(most, _TRITON_STEPS_BETWEEN_SLICES)
        while stops.passed.min() < levels.shape[1]:
            log = take_steps(self.shape, source.slices, fits, state, stops, self.settings.max_steps, most)
            self._keep_steps(log, int(log.length[0]))
            source.supply(log)
        return Snapshots(stops.factors, stops.errors)

    def _replay_steps(self, slices: Slices, fits: Fits, state: State, levels: Tensor) -> Snapshots:
        padding = -levels.shape[1] % _GRID_PADDING
        stops = self._stops(pad(levels, (padding, 0)), passed=padding)
        progress = (state, stops, empty_log(state, _TRITON_STEPS), stops.passed.new_zeros(2))
        graph = Repeated(_take_steps, progress, self.shape, slices, fits, self.settings.max_steps)
        passed = padding
        while passed < stops.grid.shape[1]:
            graph.advance()
            reached, stops, log, counts = graph.state
            passed, steps = counts.tolist()
            self._keep_steps(log, steps)
        copy_all(state, reached)
        return Snapshots(stops.factors[:, padding:].clone(), stops.errors[:, padding:].clone())

    def _rebuild(self, problems: Problems) -> State:
        factors = self.factors.split(self.shape, 1)
        designs = self.target.new_empty(*self.factors.shape, problems.samples.n)
        for mode, part in enumerate(designs.split(self.shape, 1)):
            problems.design(factors, mode, out=part)
        residual = self.target - (factors[0][:, None] @ designs[:, : self.shape[0]])[:, 0]
        return State(self.factors, designs, residual, self.level, self.taken)

    def _keep_steps(self, log: Log, count: int) -> None:
        if count:
            self._steps.append((log.positions[0, :count].clone(), log.numbers[0, :count].clone()))

    def path(self) -> dict[str, Tensor]:
        """The first problem's path so far, as the fields of a `SURFPath`."""
        step_size, first = self.step_size[0], self.first_factors.nonzero()[:, 0]
        positions = torch.cat([first, *(positions for positions, _ in self._steps)])
        opening = torch.stack([step_size, self.first_level[0], torch.ones_like(step_size)])
        values, levels, norms = torch.cat([opening[None], *(numbers for _, numbers in self._steps)]).T
        values = torch.cat([self.first_factors[first], values[1:]])
        length = len(levels) if levels[0] >= 0 else 0
        return {
            "step_size": step_size,
            "lambdas": levels[:length] * step_size,
            "l1_norms": norms[:length] * step_size,
            "positions": positions,
            "values": torch.where(positions < self.shape[0], values * step_size, values),
            "ends": torch.arange(length, device=first.device) + len(first),
        }


def _take_steps(
    shape: tuple[int, ...], slices: Slices, fits: Fits, max_steps: int, progress: _Progress
) -> _Progress:
    state, stops, log, _ = progress
    log = take_steps(shape, slices, fits, state, stops, max_steps, log.positions.shape[1])
    return state, stops, log, torch.stack([stops.passed.min(), log.length[0]])


def _step_sizes(
    problems: Problems, residual: Tensor, strongest: Tensor, settings: Settings
) -> tuple[Tensor, Tensor]:
    """Each problem's ε, and its ξ/ε². The automatic ε allows for the scale of the `strongest` entry."""
    energy = problems.energy.gather(1, strongest[:, None])[:, 0]
    if settings.step_size is None:
        spread = problems.mean_square(residual[:, None])[:, 0].sqrt()
        step_size = _AUTO_STEP * spread * energy.sqrt() / (energy + problems.l2)
        step_size, xi = torch.where(step_size > 0, step_size, 1), energy / 2
    else:
        step_size, xi = torch.full_like(energy, settings.step_size), problems.unit / 2
    return step_size, xi if settings.xi is None else settings.xi / step_size**2
