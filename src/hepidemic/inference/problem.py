"""The one fitting problem that the optimiser, the profiles, the bootstrap and the sampler all share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hepidemic.arrays import Array
from hepidemic.engine import Settings
from hepidemic.engine.solve import has_exact_slopes
from hepidemic.inference.constraints import Constraints
from hepidemic.inference.experiments import Experiments
from hepidemic.inference.observation import Measurement, Stream, measure
from hepidemic.inference.optimiser import Optima, Quadratic, minimise
from hepidemic.inference.space import Space
from hepidemic.inference.spreads import spread_part, with_best_spreads
from hepidemic.parallel import Workers, batches, run_tasks
from hepidemic.progress import stage

_BATCH = 256  # searches that advance together
Bounds = tuple[Array, Array]


@dataclass(frozen=True)
class Searches:
    """Where some searches start and, if they differ from the problem's own, their bounds and data."""

    start: Array
    low: Array | None = None
    high: Array | None = None
    data: Sequence[Array] | None = None  # for each stream, [search, observation]
    tilt: Array | None = None  # added to the gradient; it resamples the priors, as new data resample the likelihood


@dataclass(frozen=True)
class Problem:
    """The loss is minus the log-likelihood, minus the log priors, plus the smoothing penalty.

    Each dispersion is set to its best value wherever the loss is evaluated, so it is never searched for.
    With `experiments`, they give the means, and the spreads too, which are then formulas of the unknowns.
    """

    space: Space
    streams: tuple[Stream, ...]
    constraints: Constraints
    steps: Mapping[str, float] = field(default_factory=dict)  # the size of a smoothed parameter's yearly step
    rtol: float = 1e-8
    workers: Workers = None
    experiments: Experiments | None = None

    @property
    def observations(self) -> int:
        return sum(len(stream.values) for stream in self.streams)

    def expected(self, x: Array, *, slopes: bool = False) -> Measurement:
        """What the model expects each stream to report at each point."""
        settings = Settings(self.rtol, self.workers, budget=20_000, wide=True)
        if self.experiments:
            found = self.experiments.measure(x, settings, slopes=slopes)
            return self._by_differences(x, found, self.experiments.inexact) if slopes else found
        ensemble, probes = self.space.ensemble(x, slopes=slopes), [stream.probe for stream in self.streams]
        if slopes and not has_exact_slopes(ensemble, [probe.formula for probe in probes if probe.starts is not None]):
            found = self.expected(x)
            blank = [np.zeros((*value.shape, x.shape[1])) for value in found.values]
            return self._by_differences(x, replace(found, slopes=blank), np.arange(x.shape[1]))
        found = measure(ensemble, probes, settings)
        means = []
        for stream, value in zip(self.streams, found.values, strict=True):
            mean = value * stream.trials
            # An expected count of exactly zero would make the loss infinite, and hide the way back.
            means.append(
                np.where(mean >= -1e-12, np.maximum(mean, 1e-30), np.nan) if stream.noise.positive_mean else mean
            )
        scaled = [slope * np.reshape(s.trials, (-1, 1)) for s, slope in zip(self.streams, found.slopes, strict=True)]
        return Measurement(means, scaled, found.failures, troughs=found.troughs)

    def _by_differences(self, x: Array, found: Measurement, columns: Array) -> Measurement:
        """Fill in slopes by central differences, for the unknowns that move the instant at which a rate jumps."""
        if not len(columns):
            return found
        shifts = 1e-5 * np.eye(x.shape[1])[columns]
        points = np.clip(x[:, None, None] + np.array([shifts, -shifts]), self.space.low, self.space.high)
        widths = (points[:, 0] - points[:, 1]).sum(axis=2)
        near = replace(self, rtol=max(1e-11, 1e-3 * self.rtol) if self.experiments else 1e-11).expected(
            points.reshape(-1, x.shape[1])
        )
        for values, slopes in zip([*near.values, *near.spreads], [*found.slopes, *found.spread_slopes], strict=True):
            sides = values.reshape(len(x), 2, len(columns), -1)
            with np.errstate(all="ignore"):
                slopes[..., columns] = ((sides[:, 0] - sides[:, 1]) / widths[..., None]).transpose(0, 2, 1)
        failures = {member // (2 * len(columns)): failure for member, failure in near.failures.items()}
        return replace(found, failures=failures | found.failures)

    def dispersions(self, means: Sequence[Array], data: Sequence[Array] | None = None) -> list[Array]:
        """Each stream's dispersion [member, 1]: the one given, or else the best for these means."""
        with np.errstate(all="ignore"):
            return [
                s.noise.best_dispersion(values, mean) if s.dispersion is None else np.full((len(mean), 1), s.dispersion)
                for s, values, mean in zip(self.streams, data or [s.values for s in self.streams], means, strict=True)
            ]

    def loss(self, x: Array, dispersions: Sequence[Array] | None = None, within: Bounds | None = None) -> Array:
        """The loss alone. It is infinite where the model fails or a constraint is broken.

        Given bounds `within`, the unknowns that are only spreads take their best values, as they do in a search.
        """
        found = self.expected(x)
        if within and self.experiments:
            found = with_best_spreads(self.experiments, self.streams, x, found, *within)[1]
        with np.errstate(all="ignore"):
            spreads = dispersions or found.spreads or self.dispersions(found.values)
            parts = zip(self.streams, found.values, spreads, strict=True)
            total = self.beliefs(x).loss + sum(s.noise.loss(s.values, mean, d).sum(axis=1) for s, mean, d in parts)
        return np.where(np.isfinite(total) & self.constraints.hold(x), total, np.inf)

    def likelihoods(
        self, x: Array, data: Sequence[Array] | None = None, within: Bounds | None = None
    ) -> list[Quadratic]:
        """Each stream's part of the loss. `within` is as for `loss`."""
        found, parts = self.expected(x, slopes=True), []
        if self.experiments:
            if within:
                found = with_best_spreads(self.experiments, self.streams, x, found, *within)[1]
            return [spread_part(stream, found, i, searching=bool(within)) for i, stream in enumerate(self.streams)]
        data = data or [stream.values for stream in self.streams]
        with np.errstate(all="ignore"):
            each = zip(
                self.streams,
                data,
                found.values,
                found.slopes,
                self.dispersions(found.values, data),
                strict=True,
            )
            for stream, values, mean, slopes, dispersion in each:
                pull, weight = stream.noise.slopes(values, mean, dispersion)
                loss = stream.noise.loss(values, mean, dispersion).sum(axis=1)
                weighted = (slopes * weight[..., None]).transpose(0, 2, 1)
                parts.append(Quadratic(loss, np.einsum("bo,boi->bi", pull, slopes), weighted @ slopes))
        return parts

    def roughness(self) -> Array:
        """The matrix P of the smoothing penalty x'Px / 2."""
        penalty = np.zeros((len(self.space),) * 2)
        for target, step in self.steps.items():
            changes = np.diff(np.eye(len(self.space))[self.space.yearly[target]], axis=0) / step
            penalty += changes.T @ changes
        return penalty

    def beliefs(self, x: Array) -> Quadratic:
        """The part of the loss that comes from the priors and the smoothing."""
        penalty = self.roughness()
        gradient = np.einsum("bi,ij->bj", x, penalty)
        loss, curvature = 0.5 * (gradient * x).sum(axis=1), np.tile(penalty, (len(x), 1, 1))
        for i, unknown in enumerate(self.space.unknowns):
            if unknown.prior:
                centre = np.clip(x, self.space.low + 2e-4, self.space.high - 2e-4)
                below, here, above = (
                    -unknown.prior.log_density(self.space.values(centre + h)[:, i]) for h in (-1e-4, 0, 1e-4)
                )
                slope = (above - below) / 2e-4
                loss = loss + here + slope * (x - centre)[:, i]
                gradient[:, i] += slope
                curvature[:, i, i] += np.maximum((above - 2 * here + below) / 1e-8, 0)
        return Quadratic(loss, gradient, curvature)

    def search(self, searches: Searches, tolerance: float, title: str = "Fitting", steps: int = 400) -> Optima:
        """Minimise the loss from each start. The result of one search does not depend on the others."""
        parts, results = batches(len(searches.start), _BATCH), []
        each = self if len(parts) == 1 else replace(self, workers=1)  # one batch shares out its solves instead
        task = partial(each._search, searches, tolerance=tolerance, steps=steps)
        with stage(title, len(searches.start)) as advance:
            for result in run_tasks(task, parts, self.workers):
                results.append(result)
                advance(len(result.x))
        return Optima(*(np.concatenate([getattr(r, name) for r in results]) for name in ("x", "loss", "converged")))

    def _search(self, searches: Searches, rows: slice, tolerance: float, steps: int) -> Optima:
        x = searches.start[rows]
        low = np.broadcast_to(self.space.low, x.shape) if searches.low is None else searches.low[rows]
        high = np.broadcast_to(self.space.high, x.shape) if searches.high is None else searches.high[rows]
        held = np.isin(
            np.arange(x.shape[1]), np.concatenate(self.experiments.spread_unknowns) if self.experiments else []
        )
        x = np.clip(x, low, high)

        def objective(points: Array, members: Array) -> Quadratic:
            data = None if searches.data is None else [values[rows][members] for values in searches.data]
            parts = [*self.likelihoods(points, data, (low[members], high[members])), self.beliefs(points)]
            tilt = 0 * points if searches.tilt is None else searches.tilt[rows][members]
            with np.errstate(all="ignore"):
                loss = sum((part.loss for part in parts), (tilt * points).sum(axis=1))
                gradient = sum((part.gradient for part in parts), tilt)
                curvature = np.sum([part.curvature for part in parts], axis=0)
                usable = np.isfinite(loss) & (np.abs(gradient).sum(axis=1) + np.abs(curvature).sum(axis=(1, 2)) < 1e120)
            return Quadratic(np.where(usable & self.constraints.hold(points), loss, np.inf), gradient, curvature)

        bounds = np.where(held, x, low), np.where(held, x, high)
        result = minimise(objective, x, *bounds, tolerance, steps, self.constraints)
        x = result.x
        if self.experiments and held.any():
            return replace(
                result, x=with_best_spreads(self.experiments, self.streams, x, self.expected(x), low, high)[0]
            )
        return result
