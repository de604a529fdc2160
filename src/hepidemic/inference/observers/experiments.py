"""The observer of PEtab experiments: measurements of one model under several conditions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from hepidemic.arrays import Array
from hepidemic.engine import Failure, Settings, solve
from hepidemic.engine.switches import switches
from hepidemic.inference.noise import Stated
from hepidemic.inference.observation import Prediction
from hepidemic.inference.observers.base import Observer
from hepidemic.model import Formula, Model
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.events import lift_event_parameters
from hepidemic.model.experiments import Condition, ConditionValue, Design, Observable
from hepidemic.model.graph import Program, needed, substitute, tangents
from hepidemic.model.lowering import Lowered, derived

_STAGES = (4, 7, 10)  # powers of ten of the time scale, tried in turn
_NEVER = Failure(np.inf, "stalled", "no steady state is reached", "")


def steady_states(ensemble: Ensemble, scale: float, settings: Settings) -> tuple[Array, Array, dict[int, Failure]]:
    """States [member, compartment] and their derivatives [member, direction, compartment], or NaN.

    The model is solved to ever later times, until running ten times as long changes nothing. The
    earliest such state is taken, because rounding makes conserved totals drift over very long times.
    """
    states, jacobians = np.full(ensemble.starts.shape, np.nan), np.full(ensemble.start_slopes.shape, np.nan)
    pending, failures = np.arange(len(ensemble)), dict[int, Failure]()
    for decades in _STAGES:
        times = scale * 10 ** np.arange(0, decades + 0.1, 0.5)
        found = solve(ensemble.part(pending), times, (), settings)
        size = np.maximum(np.abs(found.states).max(axis=1), np.abs(ensemble.starts[pending]))[:, None]
        allowed = 30 * max(settings.rtol, 1e-9) * (np.abs(found.states[:, 1:]) + 0.01 * size)
        still = (np.abs(np.diff(found.states, axis=1)) <= allowed).all(axis=2)
        still = still[:, 1:] & still[:, :-1]
        done, row = still.any(axis=1), still.argmax(axis=1) + 2
        states[pending[done]], jacobians[pending[done]] = (
            found.states[done, row[done]],
            found.state_slopes[done, row[done]],
        )
        failures |= {int(pending[member]): failure for member, failure in found.failures.items()}
        if not len(pending := pending[~done & ~found.failed]):
            break
    return states, jacobians, failures | dict.fromkeys(pending.tolist(), _NEVER)


_NUMBERS_AT_ONCE = 10_000_000  # in the solutions that are held together


def _programs(
    model: Model, formulas: tuple[Formula, Formula], placeholders: tuple[str, ...]
) -> tuple[list[int], list[str], Program, Program]:
    """The compartments and other names that two formulas use; their values from those; and their gradients too."""
    lowered = Lowered(model)
    graph = lowered.graph
    further = [name for name in placeholders if name not in model.parameters]
    others = dict(zip([*model.parameters, *further], graph.inputs("p", len(lowered.p) + len(further)), strict=True))
    lowered.meanings |= {name: others[name] for name in further}
    outputs = [lowered(formula) for formula in formulas]
    used = set(needed(outputs))
    columns, names = [i for i, y in enumerate(lowered.y) if y in used], [n for n, p in others.items() if p in used]
    inputs, new = (
        [*(lowered.y[i] for i in columns), *map(others.__getitem__, names)],
        graph.inputs("u", len(columns) + len(names)),
    )
    outputs = substitute(outputs, dict(zip(inputs, new, strict=True)))
    gradients = [tangent for each in new for tangent in tangents(outputs, {each: graph.constant(1)})]
    return columns, names, Program(outputs), Program(outputs + gradients)


@dataclass(frozen=True)
class _Runs:
    """Conditions that are solved in one ensemble. Its members are points x conditions."""

    places: Mapping[str, Array]  # for each name that is set, its position in the pool under each condition
    directions: Array  # [condition, direction]: the unknown of each, padded with one past the last


@dataclass(frozen=True)
class _Group:
    """Experiments that start alike, and so are solved together."""

    experiments: list[int]
    runs: _Runs
    before: Condition | None
    times: Array
    steady: bool


@dataclass(frozen=True)
class Experiments(Observer):
    """A design's measurements, one stream for each observable. Each point is solved once for each experiment.

    Every setting is a position in one pool of numbers: the unknowns, and then the constants.
    An experiment's derivatives are integrated only for the unknowns that can affect it.
    """

    design: Design

    @cached_property
    def model(self) -> Model:
        return lift_event_parameters(self.space.model)

    @cached_property
    def _pool(self) -> tuple[dict[ConditionValue, int], Array]:
        model, places = self.space.model, {unknown.target: i for i, unknown in enumerate(self.space.unknowns)}
        known = {n: p.value for n, p in model.parameters.items()} | {
            n: c.start.value for n, c in model.compartments.items()
        }
        settings = [s for condition in self._conditions for s in condition.settings.values()]
        settings += [s for each in self.design.observables for own in each.settings.values() for s in own]
        constants = [s for s in dict.fromkeys([*known, *settings]) if s not in places]
        values = np.array([known[s] if isinstance(s, str) else s for s in constants])
        return {s: i for i, s in enumerate([*places, *constants])}, values

    @cached_property
    def _conditions(self) -> list[Condition]:
        return [c for each in self.design.experiments for c in (each.condition, each.before) if c]

    def _place(self, condition: Condition, name: str) -> int:
        return self._pool[0][condition.settings.get(name, name)]

    @cached_property
    def _dynamic(self) -> list[str]:
        """The parameters and compartments on which the solution depends."""
        model = self.model
        formulas = [*(f.rate for f in model.flows), *(c.start for c in model.compartments.values())]
        used = model.uses([*formulas, *(formula for event in model.events for formula in event.formulas)])
        return [*(name for name in model.parameters if name in used), *model.compartments]

    def _unknowns(self, conditions: Iterable[Condition], names: Iterable[str]) -> set[int]:
        return {self._place(condition, name) for name in names for condition in conditions} & set(
            range(len(self.space))
        )

    @cached_property
    def inexact(self) -> Array:
        """The unknowns that move the instant of a jump, whose effect the sensitivity equations would miss."""
        found = switches(self.model)
        names = self._dynamic if found.jumps_on_state else found.jumps_with
        return np.array(sorted(self._unknowns(self._conditions, names)), int)

    @cached_property
    def _directions(self) -> Array:
        """[experiment, direction]. Experiments that start from one steady state share their directions."""
        experiments, lists = self.design.experiments, []
        shared: dict[str, set[int]] = {}
        for each in experiments:
            own = self._unknowns([c for c in (each.condition, each.before) if c], self._dynamic) - set(
                self.inexact.tolist()
            )
            lists.append(shared.setdefault(each.before.name, own) if each.before else own)
            lists[-1] |= own
        width = max(map(len, lists))
        return np.array([[*sorted(own), *[len(self.space)] * (width - len(own))] for own in lists], int).reshape(
            len(lists), width
        )

    def _runs(self, conditions: Sequence[Condition], directions: Array) -> _Runs:
        changed = {*(u.target for u in self.space.unknowns), *(n for c in self._conditions for n in c.settings)}
        # A starting size that these conditions leave alone keeps its own formula.
        left = self.model.compartments.keys() - conditions[0].settings.keys() - {u.target for u in self.space.unknowns}
        names = [name for name in self._dynamic if name in changed - left]
        return _Runs({name: np.array([self._place(c, name) for c in conditions]) for name in names}, directions)

    @cached_property
    def _groups(self) -> list[_Group]:
        experiments, groups = self.design.experiments, []
        owners, times = (
            np.concatenate([getattr(o, key) for o in self.design.observables]) for key in ("experiments", "times")
        )
        alike: dict[tuple[object, ...], list[int]] = {}
        for i, each in enumerate(experiments):
            sizes = frozenset(each.condition.settings.keys() & self.model.compartments.keys())
            alike.setdefault((each.before and each.before.name, sizes, np.isinf(times[owners == i]).any()), []).append(
                i
            )
        for members in alike.values():
            own = np.unique(times[np.isin(owners, members)])
            runs = self._runs([experiments[i].condition for i in members], self._directions[members])
            groups.append(
                _Group(members, runs, experiments[members[0]].before, own[np.isfinite(own)], np.isinf(own[-1]))
            )
        return groups

    @cached_property
    def _befores(self) -> dict[str, _Runs]:
        return {g.before.name: self._runs([g.before], g.runs.directions[:1]) for g in self._groups if g.before}

    @cached_property
    def _moving(self) -> set[str]:
        """The same for every ensemble, so that all share one compiled system."""
        return {name for name in self._dynamic if self._unknowns(self._conditions, [name]) - set(self.inexact.tolist())}

    def _ensemble(self, runs: _Runs, pool: Array, seeds: Array | None) -> Ensemble:
        values, jacobians = {name: pool[:, places].ravel() for name, places in runs.places.items()}, {}
        members, width = len(pool) * len(runs.directions), runs.directions.shape[1]
        if seeds is not None and width:
            along = seeds[:, runs.directions]
            jacobians = {
                name: (along * (runs.directions == places[:, None])).reshape(members, width)
                for name, places in runs.places.items()
                if name in self._moving
            }
            jacobians.setdefault(next(iter(self.model.compartments)), np.zeros((members, width)))
        return Ensemble.of(self.model, values, None, jacobians, members)

    def _solved(
        self, pool: Array, seeds: Array | None, settings: Settings
    ) -> tuple[list[tuple[Array, Array]], dict[int, Failure]]:
        """Each group's states [point, experiment, time, compartment] and their derivatives, and failures by point."""
        scale = max((group.times[-1] for group in self._groups if len(group.times)), default=0) or 1.0
        rests = {
            n: steady_states(self._ensemble(runs, pool, seeds), scale, settings) for n, runs in self._befores.items()
        }
        found, failures = [], {point: failure for rest in rests.values() for point, failure in rest[2].items()}
        for group in self._groups:
            ensemble, count = self._ensemble(group.runs, pool, seeds), len(group.experiments)
            if group.before:
                reset = np.isin(
                    list(self.model.compartments),
                    list(self.design.experiments[group.experiments[0]].condition.settings),
                )
                y, dy = (np.repeat(part, count, axis=0) for part in rests[group.before.name][:2])
                ensemble = replace(
                    ensemble,
                    starts=np.where(reset, ensemble.starts, y),
                    start_slopes=np.where(reset, ensemble.start_slopes, dy),
                )
            parts = []
            if len(group.times):
                solution = solve(ensemble, group.times, (), settings)
                parts.append((solution.states, solution.state_slopes, solution.failures))
            if group.steady:
                y, dy, lost = steady_states(ensemble, scale, settings)
                parts.append((y[:, None], dy[:, None], lost))
            failures = {member // count: f for part in parts for member, f in part[2].items()} | failures
            y, dy = (np.concatenate(each, axis=1) for each in ([p[0] for p in parts], [p[1] for p in parts]))
            found.append((y.reshape(len(pool), count, *y.shape[1:]), dy.reshape(len(pool), count, *dy.shape[1:])))
        return found, failures

    def _reader(self, each: Observable) -> tuple[list[int], list[str], Program, Program]:
        return derived(self.model, _programs, (each.formula, each.spread), tuple(each.settings))

    @cached_property
    def _rows(self) -> list[tuple[Array, list[tuple[int, Array, Array, Array]]]]:
        """For each observable: the pool's positions [row, name], and its rows in each group with their coordinates."""
        found = []
        for each in self.design.observables:
            conditions, names = [self.design.experiments[i].condition for i in each.experiments], self._reader(each)[1]
            places = [
                [self._pool[0][each.settings[n][row]] if n in each.settings else self._place(c, n) for n in names]
                for row, c in enumerate(conditions)
            ]
            picks = [
                (
                    g,
                    rows,
                    np.searchsorted(group.experiments, each.experiments[rows]),
                    np.searchsorted(group.times, each.times[rows]),
                )
                for g, group in enumerate(self._groups)
                if len(rows := np.flatnonzero(np.isin(each.experiments, group.experiments)))
            ]
            found.append((np.array(places, int).reshape(len(conditions), len(names)), picks))
        return found

    @cached_property
    def _spread_unknowns(self) -> list[Array]:
        """For each observable and row, the unknown that is its spread, or else -1.

        An unknown counts only if it does nothing else, so that its best value has a closed form.
        """
        busy = self._unknowns(self._conditions, self._dynamic)
        busy |= {i for i, unknown in enumerate(self.space.unknowns) if unknown.prior}
        found, kinds = [], dict[int, str]()
        for each, (places, _) in zip(self.design.observables, self._rows, strict=True):
            names, elsewhere = self._reader(each)[1], self.model.uses([each.formula])
            alone = each.spread.name in names and each.spread.name not in elsewhere
            found.append(places[:, names.index(each.spread.name)] if alone else np.full(len(places), -1))
            others = [j for j, name in enumerate(names) if not alone or name != each.spread.name]
            busy |= set(places[:, others].ravel().tolist())
            busy |= {i for i in found[-1].tolist() if kinds.setdefault(i, each.distribution) != each.distribution}
        return [np.where((own < len(self.space)) & ~np.isin(own, list(busy)), own, -1) for own in found]

    @cached_property
    def closed_form(self) -> Array:
        return np.isin(np.arange(len(self.space)), np.concatenate(self._spread_unknowns))

    def concentrate(self, x: Array, prediction: Prediction, low: Array, high: Array) -> tuple[Array, Prediction]:
        """Set each unknown that is only a spread: to its gaps' root mean square, or for Laplace noise their mean."""
        space, owners = self.space, self._spread_unknowns
        sums, counts, powers = np.zeros(x.shape), np.zeros(len(space)), np.ones(len(space))
        with np.errstate(all="ignore"):
            for stream, mean, owner in zip(self.streams, prediction.values, owners, strict=True):
                noise, shares = cast(Stated, stream.noise), 1.0 * (owner[:, None] == np.arange(len(space)))
                sums += np.einsum(
                    "bo,oi->bi", np.abs(noise.residuals(stream.values, mean, np.ones(1))) ** noise.power, shares
                )
                counts += shares.sum(axis=0)
                powers[owner[owner >= 0]] = noise.power
            best = np.clip(space.point(np.maximum((sums / counts) ** (1 / powers), 1e-150)), low, high)
        if not counts.any():
            return x, prediction
        x = np.where((counts > 0) & np.isfinite(best), best, x)
        values = space.values(x)
        spreads = [
            np.where(owner >= 0, values[:, owner], old) for owner, old in zip(owners, prediction.spreads, strict=True)
        ]
        jacobians = [
            old * (owner < 0)[:, None] for owner, old in zip(owners, prediction.spread_jacobians, strict=False)
        ]
        return x, replace(prediction, spreads=spreads, spread_jacobians=jacobians)

    def predict(self, x: Array, settings: Settings, *, derivatives: bool = False) -> Prediction:
        """Values and spreads [point, row], with derivatives that leave out the `inexact` part."""
        states = len(self.model.compartments) * sum(len(g.experiments) * (len(g.times) + 2) for g in self._groups)
        width = 1 + self._directions.shape[1] if derivatives else 1
        size = max(1, _NUMBERS_AT_ONCE // (states * width))
        parts = [self._predict(x[first : first + size], settings, derivatives) for first in range(0, len(x), size)]
        if len(parts) == 1:
            return parts[0]
        joined = {
            key: [np.concatenate(arrays) for arrays in zip(*(getattr(part, key) for part in parts), strict=True)]
            for key in ("values", "jacobians", "spreads", "spread_jacobians")
        }
        failures = {size * i + point: each for i, part in enumerate(parts) for point, each in part.failures.items()}
        return Prediction(
            joined["values"],
            joined["jacobians"],
            failures,
            joined["spreads"],
            joined["spread_jacobians"],
            inexact=parts[0].inexact,
        )

    def _predict(self, x: Array, settings: Settings, derivatives: bool) -> Prediction:
        points, k = x.shape
        pool = np.hstack([self.space.values(x), np.broadcast_to(self._pool[1], (points, len(self._pool[1])))])
        seeds = np.hstack([self.space.value_derivatives(x), np.zeros((points, 1))]) if derivatives else None
        solved, failures = self._solved(pool, seeds, settings)
        result = Prediction([], [], failures, inexact=tuple(self.inexact.tolist()) if derivatives else ())
        for each, (places, picks) in zip(self.design.observables, self._rows, strict=True):
            columns, names, values, with_gradients = self._reader(each)
            n, rows = len(columns), np.arange(len(places))
            u = np.concatenate([np.empty((points, len(rows), n)), pool[:, places]], axis=2)
            for g, own, experiment, time in picks:
                u[:, own, :n] = solved[g][0][:, experiment[:, None], time[:, None], columns]
            out = (with_gradients if derivatives else values)(u=u, t=np.minimum(each.times, 1e100)[:, None])
            out[list(failures)] = np.nan
            result.values.append(out[..., 0])
            result.spreads.append(out[..., 1])
            moves = np.zeros((points, len(rows), k + 1 if derivatives else 0, 2))
            if seeds is not None:
                gradients = out[..., 2:].reshape(points, len(rows), -1, 2)
                with np.errstate(all="ignore"):
                    for g, own, experiment, time in picks:
                        if not n or not self._directions.size:
                            break
                        dy, by_state = solved[g][1][:, experiment, time][..., columns], gradients[:, own, :n]
                        # A formula that is infinitely steep at zero must not spoil a direction in which nothing moves.
                        by_state = np.where(np.expand_dims(dy.any(axis=2), -1), by_state, 0)
                        moves[:, own[:, None], self._directions[each.experiments[own]]] = dy @ by_state
                    for j in range(len(names)):
                        unknown = np.minimum(places[:, j], k)
                        moves[:, rows, unknown] += gradients[:, :, n + j] * seeds[:, unknown, None]
            result.jacobians.append(moves[:, :, :k, 0])
            result.spread_jacobians.append(moves[:, :, :k, 1])
        return result
