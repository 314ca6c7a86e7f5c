"""Choose the discretizations to try for one group of spots, and estimate what each costs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from vi_heston.arrays import Array
from vi_heston.engines.hybrid.lattice import TAIL, correlations
from vi_heston.engines.hybrid.tree.grid import CELLS_BETWEEN_ANCHORS, ON_A_POINT, Domain
from vi_heston.engines.hybrid.tree.induction import Level
from vi_heston.engines.hybrid.tree.schedule import Schedule
from vi_heston.problem import Model, Problem
from vi_heston.problem.decay import decay_integral

FIRST_LEVELS = 4
"""Refinement to a tolerance solves at least this many levels."""
MAX_WORK = 2e9
"""Refinement stops before a level with more grid values than this, over all its nodes and steps."""
# This is the number of steps if the user gives only dx.
_PLAIN_STEPS = 100
_FEWEST_STEPS = 12
_MOST_CELLS = 4000
"""The coarsest level has at most about this many cells."""
_DX_PER_STEP_DEVIATION = 0.7
"""dx is this fraction of the spot's move over one step."""
# The trees need 1 / rho_3^2 steps. Where that would be more than this, blur is added instead.
_MOST_STEPS_FOR_CORRELATION = 60
# With blur, the correlation calls for this many steps.
_STEPS_WITH_BLUR = 32
_BLUR = 1.5
"""The blur is this many steps' worth of variance.

It damps the ripple of a binomial tree by exp(-pi^2 / 2 x 1.5), which is over a thousandfold.
"""
_OVERSHOOT = 1.2
"""The spot gets this many moves of one step past a level before it is seen. That is twice Siegmund's 0.58."""
HOPELESS_COARSENESS = 1000
"""This is the coarseness for a spot that does not diffuse, which no grid resolves."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan makes the levels for spots that share a grid. Each level has twice the steps of the one before."""

    problem: Problem
    domain: Domain
    schedule: Schedule
    x: Array
    """These are the log spots."""

    @property
    def _loss(self) -> float:
        """Return the truncation error that an edge of the grid may cause, as a share of the strike."""
        return self.problem.engine.tolerance / 20

    @cached_property
    def _span(self) -> tuple[float, bool]:
        """Return the grid's width, and whether barriers fix both its ends."""
        low, low_wall, _ = self.domain.edge(-1, self.x.min(), self._loss)
        high, high_wall, _ = self.domain.edge(1, self.x.max(), self._loss)
        return high - low, low_wall and high_wall

    @cached_property
    def _pieces(self) -> list[Model]:
        return [
            piece for _, piece in self.problem.affine.pieces(self.schedule.dates[0], self.schedule.horizon)
        ]

    @cached_property
    def _worst_case_model(self) -> Model:
        """Return the model with the largest kappa, sigma and |rho| of any piece."""
        largest = {
            name: max(abs(getattr(p, name)) for p in self._pieces) for name in ("kappa", "sigma", "rho")
        }
        return self._pieces[0].model_copy(update=largest)

    @property
    def _sigma_ratio(self) -> float:
        """Return the ratio of the largest sigma to the least.

        Where sigma is least, the nodes lie this many times closer.
        """
        return (
            self._worst_case_model.sigma / min(piece.sigma for piece in self._pieces)
            if self._worst_case_model.sigma
            else 1.0
        )

    def _dx(self, steps: int) -> float:
        """Return a spacing of the order of sqrt(h) that fits between the barriers or the anchors.

        Errors in h and in dx^2 then shrink alike, so that one extrapolation removes both.
        """
        width, is_walled = self._span
        dx = _DX_PER_STEP_DEVIATION * min(self.domain.core, 1.0) / np.sqrt(steps)
        dx = max(dx, width / _MOST_CELLS * np.sqrt(_FEWEST_STEPS / steps))
        if is_walled:
            # 41 / 29 is all but the square root of 2, so that finer grids fit between the barriers too.
            return width / (29 * np.ceil(width / dx / 29))
        anchors = self.domain.anchors(self.x, self._loss)
        if len(anchors) == 2 and (gap := np.ptp(anchors)) > CELLS_BETWEEN_ANCHORS / 2 * dx:
            return gap / (CELLS_BETWEEN_ANCHORS * np.ceil(gap / dx / CELLS_BETWEEN_ANCHORS))
        return dx

    def _level(self, counts: Array, dx: float, finer: int, loss: float) -> Level:
        """Return the level that lies `finer` doublings beyond `counts` and `dx`.

        Each level reaches further than the last, so that their differences also show what is cut off.
        """
        model = self._worst_case_model
        loss = loss / 2**finer
        dx /= 2 ** (finer if self.problem.engine.scheme == "upwind" else finer / 2)
        longest = (np.diff(self.schedule.dates) / counts).max()
        grid = self.domain.grid(self.x, dx, loss)
        return Level(
            self.schedule,
            counts * 2**finer,
            grid,
            tail=min(loss / counts.sum() / 2**finer / 10, 1e-6),
            jump_repeats=int(np.ceil(model.active_jumps.intensity * longest)) if model.active_jumps else 1,
            # The lattice starts from zero unless zero is too rarely reached to matter, or the drift would
            # outrun a fixed lattice.
            from_zero=min(piece.beta for piece in self._pieces) < 2
            and all(piece.kappa * self.domain.variance < 8 * piece.sigma**2 for piece in self._pieces),
            exact_forward=True,
            blur=min(_BLUR * longest / self.schedule.horizon, 1) / 2**finer if self._needs_blur else 0.0,
            shifts_carry=self.domain.is_carried and not any(grid.walls),
            live_grid=self.domain.live.around(grid, self.x, loss) if self.problem.option.knock_in else None,
        )

    def given(self, finer: int) -> Level:
        """Return the level of the user's `steps` and `dx`, refined `finer` times.

        It is the plain scheme, unless the user asks to extrapolate.
        """
        engine = self.problem.engine
        counts = self.schedule.share(engine.steps or _PLAIN_STEPS)
        level = self._level(counts, engine.dx or self._dx(counts.sum()), finer, self._loss / 2)
        if engine.extrapolate:
            return level
        return replace(
            level,
            tail=min(TAIL, level.tail),
            from_zero=False,
            exact_forward=False,
            blur=0.0,
            shifts_carry=False,
        )

    @property
    def _needs_blur(self) -> bool:
        """Return whether the spot has too little noise of its own to blur the trees' nodes together."""
        return correlations(self._worst_case_model)[2] ** 2 < 1 / _MOST_STEPS_FOR_CORRELATION

    @property
    def needed_steps(self) -> float:
        """Return the fewest steps with which the trees resemble the model."""
        model = self._worst_case_model
        horizon = self.schedule.horizon
        reversion = max(model.kappa, model.stochastic_rate.kappa if model.stochastic_rate else 0.0)
        typical = max(
            float(self.domain.scales.mean_integrated_variance(self.domain.variance, horizon)) / horizon, 1e-30
        )
        return max(
            # With fewer, the drift forces multiple jumps at likely nodes, and they add variance.
            4 * reversion * horizon * self._sigma_ratio,
            # The lowest nodes, about sigma^2 h apart, have to resolve the typical variance.
            model.sigma**2 * horizon / typical / 4,
            # Where the trees carry most of the spot's noise, the rest has to blur their nodes together.
            _STEPS_WITH_BLUR if self._needs_blur else 1 / correlations(model)[2] ** 2,
        )

    def coarseness(self, finest: Level) -> float:
        """Return the factor by which the last three levels fall short of resolving the model, in steps or in dx^2."""
        in_dx = min((2 * finest.grid.dx / self.domain.core) ** 2 * 4, HOPELESS_COARSENESS)
        return max(self.needed_steps / (finest.steps / 4), 4 / (finest.steps / 4), in_dx)

    def resolves(self, level: Level) -> bool:
        return level.steps >= self.needed_steps and level.grid.dx <= self.domain.core / 2

    def neighbourhood(self, finest: Level) -> float:
        """Return how far around a log spot to look for error.

        A layer one step wide lines an exercise boundary or a barrier. It should count only at spots near it.
        """
        option = self.problem.option
        has_layers = option.exercise == "american" or option.barrier
        return self.domain.core * min(3.5 / np.sqrt(finest.steps) if has_layers else 1, 0.35)

    def places_every_peak(self, level: Level) -> bool:
        """Return whether the payoff's peaks lie on the grid, well apart from each other and from the barriers."""
        grid = level.grid
        cells = grid.cells_to(grid.inside(self.domain.peaks))
        walls = np.array([0, grid.size - 1])[list(grid.walls)]
        is_apart = np.diff(np.sort([*cells, *walls])) > CELLS_BETWEEN_ANCHORS - 1
        return bool(np.all(np.abs(cells - cells.round()) < ON_A_POINT) and is_apart.all())

    def orders(self, levels: list[Level]) -> tuple[float, ...]:
        """Return the powers of h that extrapolation should remove.

        Exercise at a peak of the payoff is a barrier watched once a step, which leaves a term in sqrt(h).
        That term is removed only if every peak is on the grid, because removing it would multiply the erratic
        error of a misplaced peak by up to 17.
        """
        has_peaks = len(levels[-1].grid.inside(self.domain.peaks))
        return (0.5, 1.0) if has_peaks and all(map(self.places_every_peak, levels)) else (1.0,)

    def peak_location_error(self, finest: Level, curve: BSpline) -> Array:
        """Estimate the error from peaks that are moved to the nearest point and watched only once a step.

        It is the peak's effective shift, times the price's slope beside it, times the probability of reaching
        it.
        """
        grid = finest.grid
        error = np.zeros(len(self.x))
        shift = grid.dx / 2 + _OVERSHOOT * self.domain.spread / np.sqrt(finest.steps)
        for peak in np.log(grid.inside(self.domain.peaks)):
            beside = peak + np.where(self.x > peak, grid.dx, -grid.dx) * np.array([[1], [3]])
            slope = np.abs(np.diff(curve(np.clip(beside, grid.x[0], grid.x[-1])), axis=0)[0]) / (2 * grid.dx)
            error = np.maximum(error, shift * slope * self.domain.chance_to_reach(self.x, peak))
        return error

    @property
    def next_order(self) -> float:
        """Return the lowest power of h that extrapolation leaves.

        It is 2, or 1 + beta where the variance lingers near zero, with beta = 2 kappa theta / sigma^2.
        """
        return min(1 + min(piece.beta for piece in self._pieces), 2)

    def _chosen(self, steps: int, finer: int) -> Level:
        counts = self.schedule.share(steps)
        # An early date leaves a kink that only the steps before it can smooth.
        counts[0] = max(counts[0], round(np.sqrt(counts[0] * steps) / 2))
        return self._level(counts, self._dx(steps), finer, self._loss * 2 ** (FIRST_LEVELS - 1))

    @cached_property
    def first_steps(self) -> int:
        """Return the coarsest level's steps: those that the model needs, or fewer to keep within `MAX_WORK`."""
        steps = int(np.clip(np.ceil(self.needed_steps), _FEWEST_STEPS, 1e5))
        while steps > _FEWEST_STEPS and self.work(self._chosen(steps, FIRST_LEVELS - 1)) > MAX_WORK:
            steps = max(int(steps / 1.5), _FEWEST_STEPS)
        return steps

    def chosen(self, finer: int) -> Level:
        """Return the level `finer` doublings beyond the coarsest, in the sequence that the tolerance drives."""
        return self._chosen(self.first_steps, finer)

    def _nodes(self, level: Level) -> list[Array]:
        """Estimate the most nodes kept between each pair of dates, in the variance's tree and in the rate's."""
        model = self._worst_case_model
        horizon = self.schedule.horizon
        steps = np.diff(self.schedule.dates) / level.counts

        def nodes(kappa: float) -> Array:
            width = np.sqrt(-2 * np.log(level.tail) * decay_integral(kappa, horizon))
            dense = np.minimum(
                width / np.sqrt(steps) + 2, 3 + width / np.sqrt(steps.max()) * (3 + level.counts)
            )
            return np.append(min(dense[0], level.counts[0] + 2), dense[1:])

        one = np.ones(len(steps))
        rate = model.stochastic_rate
        return [
            self._sigma_ratio * nodes(min(p.kappa for p in self._pieces)) if model.sigma else one,
            nodes(2 * rate.kappa) if rate else one,
        ]

    def work(self, level: Level) -> float:
        """Estimate the grid values to compute, weighted by their cost. A step also has a fixed cost."""
        problem = self.problem
        variances, rates = self._nodes(level)
        weight = 1 + 2 * bool(problem.model.active_jumps)
        weight += 2 * (callable(problem.option.payoff) and problem.option.exercise == "american")
        return float(level.counts @ (0.6 * weight * variances * rates * level.size + 1e4))

    def memory(self, level: Level) -> float:
        """Estimate the bytes for a few copies of one time's values, the jumps' transforms and the whole trees."""
        variances, rates = self._nodes(level)
        values = 8 * level.size * (6 * (variances * rates).max() + 100)
        return float(values + 200 * level.counts @ (variances + rates + 4))
