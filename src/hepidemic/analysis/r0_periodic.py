"""R0 for rates that repeat in time (Bacaër 2007; Wang and Zhao 2008).

It is the number by which new infections must be divided for a small outbreak to neither grow nor
shrink over one period: the dominant Floquet multiplier of x' = (F(t) / R0 - V(t)) x is then 1.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from hepidemic.analysis.disease_free import InfectionFree
from hepidemic.analysis.dynamics import Dynamics, solve_each
from hepidemic.arrays import Array
from hepidemic.engine import Settings, solve
from hepidemic.engine.switches import switches
from hepidemic.model import Flow, Formula, Model, Parameter
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.formula import named
from hepidemic.model.graph import Program, needed, tangents
from hepidemic.model.lowering import Lowered

_DIVISOR = "(divisor)"


def depends_on_time(dynamics: Dynamics) -> bool:
    """Whether any rate changes with time from t = 0 on, at these parameter values."""
    if "t" not in dynamics.model.uses(flow.rate for flow in dynamics.model.flows):
        return False
    return not _repeats(dynamics, None)


def _probe_times(dynamics: Dynamics, period: float | None) -> Array:
    """Times of every order of magnitude, and one inside each interval between switches."""
    horizon = 200 * period if period else 1e5
    times = np.geomspace(1e-3, 1, 200) ** 2 * horizon
    lines = replace(found := switches(dynamics.model), functions=[f for f in found.functions if f.linear])
    stops = np.r_[0, lines.between(0, 1e12, dynamics.p[None])[0]]
    near = found.between(0, min(horizon, 100), dynamics.p[None])[0]
    return np.r_[
        times,
        (stops[1:] + stops[:-1])[:-1] / 2,
        stops[-2] * 1.37 + 0.11,
        stops[:-1] + 1e-7,
        (near[1:] + near[:-1]) / 2,
    ]


def _repeats(dynamics: Dynamics, period: float | None) -> bool:
    """Whether the rates repeat with a period or, given None, never change."""
    program = Program(Lowered(dynamics.model).rates)
    times, y = _probe_times(dynamics, period), dynamics.samples(np.ones(len(dynamics.names)), 2)[:, None]
    now, then = (program(y=y, p=dynamics.p, t=t[:, None]) for t in (times, times % period if period else 0 * times))
    return bool(
        np.allclose(now, then, 1e-7, 1e-9 * np.abs(np.nan_to_num(now)).max(axis=1, keepdims=True), equal_nan=True)
    )


def find_period(dynamics: Dynamics) -> float | None:
    """The common period of the model's sines and cosines, if the rates really repeat with it."""
    lowered = Lowered(dynamics.model)
    phases = [
        n.args[0] for n in needed(lowered.rates) if n.op in ("sin", "cos") and "t" in n.inputs and "y" not in n.inputs
    ]
    speeds = np.abs(Program(tangents(phases, {lowered.t: lowered.graph.constant(1)}))(p=dynamics.p, t=np.array([0.3])))
    speeds = speeds[speeds > 0]
    if not len(speeds):
        return None
    turns = math.lcm(*(Fraction(speed / speeds.min()).limit_denominator(24).denominator for speed in speeds))
    period = float(f"{2 * np.pi * turns / speeds.min():.14g}")
    return period if _repeats(dynamics, period) else None


def _divided(model: Model) -> Model:
    """The model with what each new infection delivers divided by an extra, last parameter."""
    flows: list[Flow] = []
    for flow in model.flows:
        flows.append(replace(flow, target=None) if flow.new_infection else flow)
        if flow.new_infection:
            flows.append(Flow(f"({flow.name})", None, flow.target, Formula("/", (flow.rate, named(_DIVISOR)))))
    return replace(
        model,
        flows=tuple(flows),
        parameters={**model.parameters, _DIVISOR: Parameter(name=_DIVISOR, value=1)},
    )


@dataclass(frozen=True)
class Floquet:
    """The linearised infection over one period, about a periodic infection-free state."""

    free: InfectionFree  # with the rates of t = 0, as a first guess
    period: float

    def _map(self, p: Array, divisor: Array, y: Array, moved: Array) -> tuple[Array, Array]:
        """Each state after one period, and the derivative of some compartments then by their values now."""
        count, unit = len(y), np.eye(y.shape[1])[moved]
        ensemble = Ensemble(
            _divided(self.free.dynamics.model),
            np.column_stack([p, divisor]),
            np.maximum(y, 0),
            np.zeros((count, len(unit), p.shape[1] + 1)),
            np.tile(unit, (count, 1, 1)),
        )
        solution = solve(ensemble, np.array([self.period]), settings=Settings(1e-11, budget=20_000, wide=True))
        return solution.states[:, 0], solution.state_slopes[:, 0][..., moved].swapaxes(1, 2)

    def cycle(self, p: Array, starts: Array) -> Array:
        """The infection-free cycle at t = 0, by shooting. Conserved totals keep their values."""
        free, totals = ~self.free.counts.infected, self.free.totals
        y = np.tile(self.free.state, (len(p), 1))
        wanted = y.copy() if self.free.kind == "given" else self.free.population(starts)
        for _ in range(20):
            after, monodromy = self._map(p, np.ones(len(p)), y, free)
            matrix = np.concatenate([monodromy - np.eye(free.sum()), np.tile(totals[:, free], (len(p), 1, 1))], axis=1)
            residual = np.hstack([(after - y)[:, free], (y - wanted) @ totals.T])
            step = -solve_each(matrix.swapaxes(1, 2) @ matrix, matrix.swapaxes(1, 2) @ residual[..., None])[..., 0]
            y[:, free] += step
            if not (np.abs(step).sum(axis=1) > 1e-9 * y.sum(axis=1)).any():
                break
        with np.errstate(invalid="ignore"):
            closes = (np.abs(residual).sum(axis=1) < 1e-8 * y.sum(axis=1)) & (
                y.sum(axis=1) > 1e-9 * self.free.state.sum()
            )
        return np.where(closes[:, None], np.maximum(y, 0), np.nan)

    def multiplier(self, p: Array, y: Array, divisor: Array) -> Array:
        """By how much a small outbreak grows over one period."""
        monodromy = self._map(p, divisor, y, self.free.counts.infected)[1]
        finite = np.isfinite(monodromy.sum(axis=(1, 2)))
        return np.where(
            finite, np.abs(np.linalg.eigvals(np.where(finite[:, None, None], monodromy, 0))).max(axis=1), np.nan
        )

    def r0(self, ensemble: Ensemble) -> Array:
        """R0 for each member. The growth rate is nearly straight in 1 / R, so the root is sought in that."""
        p, y = ensemble.parameters, self.cycle(ensemble.parameters, ensemble.starts)

        def growth(rows: Array, share: Array) -> Array:
            found = np.log(np.maximum(self.multiplier(p[rows], y[rows], 1 / share), 1e-300))
            return np.where(np.isnan(found) & np.isfinite(y[rows]).all(axis=1), 700, found)  # it overflowed

        rows = np.arange(len(p))
        a, b = np.full(len(p), 1e-12), np.ones(len(p))
        with np.errstate(all="ignore"):
            fa, fb = growth(rows, a), growth(rows, b)
            ends = fa < -1e-12  # with no new infections, infection must die out
            for _ in range(25):
                if len(low := rows[ends & (fb < 0)]):
                    a[low], fa[low], b[low] = b[low], fb[low], 4 * b[low]
                    fb[low] = growth(low, b[low])
            never, live = fb < 0, rows[ends & (fb > 0)]
            for _ in range(100):
                if not len(live):
                    break
                guess = ((a * fb - b * fa) / (fb - fa))[live]
                value = growth(live, guess)
                flips, moved = value * fb[live] < 0, np.abs(guess / b[live] - 1)
                a[live], fa[live] = np.where(flips, b[live], a[live]), np.where(flips, fb[live], fa[live] / 2)
                b[live], fb[live] = guess, value
                live = live[(moved > 1e-11) & (np.abs(value) > 1e-12)]
            return np.where(ends, np.where(never, 0, 1 / b), np.nan)

    def elasticities(self) -> Array:
        """By central differences. A parameter that sets the period has none."""
        model, names = self.free.counts.model, list(self.free.counts.model.parameters)
        factors = 1 + 1e-4 * np.vstack([np.eye(len(names)), -np.eye(len(names))])
        values = {name: model.parameters[name].value * factors[:, i] for i, name in enumerate(names)}
        up, down = self.r0(Ensemble.of(model, values)).reshape(2, -1) if names else np.zeros((2, 0))
        keeps = [
            _repeats(Dynamics(model.with_values({name: float(values[name][i])})), self.period)
            for i, name in enumerate(names)
        ]
        with np.errstate(all="ignore"):
            return np.where(keeps, (up - down) / (1e-4 * (up + down)), np.nan)
