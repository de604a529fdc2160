"""The reporting model: a state-space model of log reports, followed by a mixture of Kalman filters.

Its prior is many plausible sets of variances, one for each filter, for the data to choose among.

Sizes are standard deviations of the log of a report, and times are in years. docs/forecasts.md says how
they were chosen.

log expected report = known curve + level + passing swing + calendar effects + noise

The level is a random walk with a fading slope, and a report is a Poisson count about its expectation. Each report
is weighed as ordinary, an outlier, a jump or a shock, and the four answers are merged by their first two moments.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from hepidemic.arrays import Array
from hepidemic.forecasting.calendar_effects import Effects
from hepidemic.progress import checkpoint

MEMORY = 6.0  # after which a report counts 1/e as much in choosing among the sets
FIRST_SLOPE = 0.25  # growth a year, before any data
FADING = 2  # how many times faster the expected trend fades in the future than it has in the past
TAILS = 0.3  # the spread of the log of a factor on all the surprises of one simulated future

# The number of sets and the prior weight of each family of series: restless, steady, and with outbreaks.
_FAMILIES = ((128, 0.84), (32, 0.12), (32, 0.04))
# Each quantity's median in those families, and the spread of its log.
_PRIORS = {
    "noise": ((0.05, 0.05, 0.12), 0.6),  # of one month, beyond that of counting
    "level": ((0.06, 0.025, 0.25), 0.45),  # the random walk, over a year
    "slope": ((0.06, 0.035, 0.06), 0.5),  # growth a year
    "slope_life": ((4.2, 30, 2), 0.45),
    "passing": ((0.025, 0.02, 0.35), 0.55),  # swings that fade
    "passing_life": ((0.25, 0.25, 0.7), 0.6),
    "season": ((0.03, 0.025, 0.08), 0.55),  # the yearly wave
    "season_drift": ((0.4, 0.15, 0.15), 0.6),  # its change over a year, as a share of its size
}
_TOGETHER = 0.45  # the spread of a heavy-tailed factor that the noise, level, slope and swings share


@dataclass(frozen=True)
class Hyperparameters:
    """Sets of variances and dampings of the reporting model. Arrays have one entry for each set."""

    step: float  # years in a period
    weights: Array  # before any data
    noise: Array
    level: Array
    slope: Array
    slope_damping: Array
    passing: Array
    passing_damping: Array
    season: Array
    season_drift: Array
    chances: Array  # that a period is ordinary, an outlier, a lasting jump or a passing shock
    surprises: Array  # the variance that each of those adds
    trust: float  # the power of the likelihood: below 1, because no set is exactly right


@cache
def hyperparameters_for(step: float) -> Hyperparameters:
    """The sets for periods of `step` years."""
    counts, weights = np.array(_FAMILIES).T
    family = np.repeat(np.arange(len(counts)), counts.astype(int))
    shares = np.vstack([_spread_evenly(count, len(_PRIORS) + 1) for count, _ in _FAMILIES])
    drawn = {
        name: np.array(medians)[family] * np.exp(spread * special.ndtri(share))
        for (name, (medians, spread)), share in zip(_PRIORS.items(), shares.T, strict=False)
    }
    together, months = np.exp(_TOGETHER * special.stdtrit(3, shares[:, -1])), 12 * step
    diluted = 1 / max(months, 1)  # a bad month is a small part of a year
    rare = np.array([0.025, 0.006 * months, 0.01 * months])
    return Hyperparameters(
        step=step,
        weights=(weights / counts)[family],
        noise=(together * drawn["noise"]) ** 2 / np.sqrt(months),
        level=(together * drawn["level"]) ** 2 * step,
        slope=(together * drawn["slope"]) ** 2,
        slope_damping=np.exp(-step / drawn["slope_life"]),
        passing=(together * drawn["passing"]) ** 2 / (1 + step / drawn["passing_life"] / 2),
        passing_damping=np.exp(-step / drawn["passing_life"]),
        season=drawn["season"] ** 2,
        season_drift=drawn["season_drift"] ** 2 * step,
        chances=np.r_[1 - rare.sum(), rare],
        surprises=np.array([0, 0.9**2 * diluted, 0.25**2, 0.4**2 * diluted]),
        trust=min(0.4 * np.sqrt(months), 1),
    )


def _spread_evenly(count: int, columns: int) -> Array:
    from scipy.stats import qmc

    return qmc.Sobol(columns, scramble=False).random(count) + 0.5 / count


LEVEL, SLOPE, PASSING, EFFECTS = 0, 1, 2, 3  # positions in the state
_PRIOR_REPORTS = 4.0  # the weight of the common noise, against that seen in one month of the year
_FAR = 4.0  # standard deviations


@dataclass(frozen=True)
class Filtered:
    """What is known after the last report. The first four arrays have one row for each set of variances."""

    hyper: Hyperparameters
    weights: Array
    mean: Array
    covariance: Array
    noise: Array  # its variance in each month of the year
    evidence: float  # the log of the tempered marginal likelihood
    levels: Array  # the level with its breaks, as known after each period
    outliers: Array  # the chance that each report was an outlier or began a shock

    @property
    def coefficients(self) -> Array:
        """The estimate of each calendar effect."""
        return self.weights @ self.mean[:, EFFECTS:]


def filter_reports(counts: Array, curve: Array, effects: Effects, months: Array, hyper: Hyperparameters) -> Filtered:
    """Follow `counts`, which are NaN where there is no report. `curve` is on the log scale.

    `months` is each period's month of the year. Noise is learnt for each, since some are far less regular.
    """
    mean, covariance = _prior_state(counts, curve, effects, hyper)
    drift, diagonal = _drift(hyper, effects), np.arange(mean.shape[1])
    scores, scatter, seen = np.zeros(len(mean)), np.zeros((len(mean), 12)), np.zeros(12)
    levels, outliers = np.full(len(counts), np.nan), np.zeros(len(counts))
    weights, run, forgetting = _weights(scores, hyper), 0, np.exp(-hyper.step / MEMORY)
    longest_run = 2 if hyper.step > 0.2 else 3  # so many outliers in a row are a new level, for now or for good
    steps = slice(mean.shape[1] - effects.breaks, None)

    def noise_of(month: int | slice) -> Array:
        return (_PRIOR_REPORTS + scatter[:, month]) / (_PRIOR_REPORTS + seen[month])

    for t in range(int(np.isfinite(counts).argmax()), len(counts)):
        checkpoint()
        for moved in (mean, covariance, covariance.transpose(0, 2, 1)):
            _advance(moved, hyper.step, hyper.slope_damping, hyper.passing_damping)
        covariance[:, diagonal, diagonal] += drift
        if np.isnan(counts[t]):
            continue
        row, month = np.r_[1, 0, 1, effects.columns[t]], months[t]
        expected, relative = mean @ row + curve[t], noise_of(month)
        value, counting, stretch = _linearise(counts[t], float(weights @ expected))
        error, noise = value - expected, hyper.noise * relative
        variance = covariance @ row @ row + noise + counting
        side = int(np.sign(weights @ error)) if weights @ (error**2 / variance) > _FAR**2 else 0
        run = run + side if side * run > 0 else side
        if abs(run) >= longest_run:
            covariance[:, [LEVEL, PASSING], [LEVEL, PASSING]] += error[:, None] ** 2 * [0.7, 0.3]
            variance, run = variance + error**2, 0
        likelihood, chances = _update(mean, covariance, row, error, variance, hyper)
        scores = forgetting * scores + likelihood - np.log(stretch)
        scatter[:, month] += relative * (1 + noise * (np.minimum(error**2 / variance, 9) - 1) / variance)
        seen[month] += 1
        weights = _weights(scores, hyper)
        levels[t] = weights @ (mean[:, LEVEL] + mean[:, steps] @ row[steps])
        outliers[t] = weights @ (chances[:, 1] + chances[:, 3])
    evidence = float(special.logsumexp(hyper.trust * scores, b=hyper.weights))
    noises = hyper.noise[:, None] * noise_of(slice(None))
    return Filtered(hyper, weights, mean, covariance, noises, evidence, levels, outliers)


def simulate_paths(found: Filtered, effects: Effects, months: Array, count: int, random: np.random.Generator) -> Array:
    """Log expected reports [path, period], less the curve, for the last `len(months)` periods of `effects`.

    They come in mirrored pairs, so that chance does not move the median. A period does not depend on later ones.
    """
    hyper, half = found.hyper, count // 2
    sets = np.searchsorted(np.cumsum(found.weights), (np.arange(half) + 0.5) / half)
    sizes, axes = np.linalg.eigh(found.covariance)
    roots = axes * np.sqrt(np.maximum(sizes, 0))[:, None]
    centre, drift = found.mean.copy(), np.sqrt(_drift(hyper, effects)[sets, : EFFECTS + effects.seasonal])
    factor = np.exp(TAILS * random.standard_normal(half))
    apart = np.einsum("pij,pj->pi", roots[sets], random.standard_normal((half, centre.shape[1])))
    damping, noise = hyper.slope_damping**FADING, np.sqrt(found.noise[sets])
    result = np.empty((2, half, len(months)))
    for t, (month, columns) in enumerate(zip(months, effects.columns[-len(months) :], strict=False)):
        checkpoint()
        _advance(centre, hyper.step, damping, hyper.passing_damping)
        _advance(apart, hyper.step, hyper.slope_damping[sets], hyper.passing_damping[sets])
        apart[:, : drift.shape[1]] += drift * random.standard_normal(drift.shape)
        row = np.r_[1, 0, 1, columns]
        surprise = factor * (apart @ row + noise[:, month] * random.standard_normal(half))
        result[:, :, t] = (centre @ row)[sets] + [surprise, -surprise]
    return result.reshape(2 * half, len(months))


def _prior_state(counts: Array, curve: Array, effects: Effects, hyper: Hyperparameters) -> tuple[Array, Array]:
    """The state's mean and covariance before any report, for each set."""
    first, sets = np.flatnonzero(np.isfinite(counts))[:3], len(hyper.noise)
    level = np.median(np.log(counts[first] + 0.5) - curve[first])
    variances = np.column_stack(
        [np.ones(sets), FIRST_SLOPE**2 + hyper.slope, hyper.passing, np.tile(effects.spreads**2, (sets, 1))]
    )
    variances[:, EFFECTS : EFFECTS + effects.seasonal] *= hyper.season[:, None]
    return np.tile(np.r_[level, 0, 0, effects.means], (sets, 1)), variances[:, None] * np.eye(variances.shape[1])


def _drift(hyper: Hyperparameters, effects: Effects) -> Array:
    """The variance [set, state] that one period adds."""
    waves = np.where(np.arange(len(effects.spreads)) < effects.seasonal, effects.spreads**2, 0)
    return np.column_stack(
        [
            hyper.level,
            hyper.slope * (1 - hyper.slope_damping**2),
            hyper.passing * (1 - hyper.passing_damping**2),
            np.outer(hyper.season * hyper.season_drift, waves),
        ]
    )


def _advance(states: Array, step: float, slope_damping: Array, passing_damping: Array) -> None:
    """One period on, in place, along the second axis."""
    shape = (-1, *[1] * (states.ndim - 2))
    states[:, LEVEL] += step * states[:, SLOPE]
    states[:, SLOPE] *= slope_damping.reshape(shape)
    states[:, PASSING] *= passing_damping.reshape(shape)


def _update(
    mean: Array, covariance: Array, row: Array, error: Array, variance: Array, hyper: Hyperparameters
) -> tuple[Array, Array]:
    """Take in one report, in place. Returns its log-likelihood [set], and the chances [set, kind of period]."""
    total = variance[:, None] + hyper.surprises
    total[:, 1] = np.maximum(total[:, 1], error**2)  # however wild an outlier is, it cannot drag the level
    scaled_error = error[:, None] / total
    logs = np.log(hyper.chances) - 0.5 * (error[:, None] * scaled_error + np.log(total))
    top = logs.max(axis=1, keepdims=True)
    chances = np.exp(logs - top)
    scale = chances.sum(axis=1, keepdims=True)
    chances /= scale
    # Every kind moves the state within the span of three directions: the usual gain, the level and the swing.
    directions = np.zeros((*mean.shape, 3))
    directions[:, :, 0], directions[:, LEVEL, 1], directions[:, PASSING, 2] = covariance @ row, 1, 1
    gains = np.array([[1, 0, 0], [1, 0, 0], [1, hyper.surprises[2], 0], [1, 0, hyper.surprises[3]]])
    move = (chances * scaled_error) @ gains
    change = ((chances * (scaled_error**2 - 1 / total))[:, None] * gains.T) @ gains - move[:, :, None] * move[:, None]
    change[:, [1, 2], [1, 2]] += chances[:, 2:] * hyper.surprises[2:]
    mean += (directions @ move[:, :, None])[:, :, 0]
    covariance += directions @ change @ directions.transpose(0, 2, 1)
    return (top + np.log(scale))[:, 0], chances


def _weights(scores: Array, hyper: Hyperparameters) -> Array:
    """Each set's posterior weight, from its log-likelihood."""
    weights = hyper.weights * np.exp(hyper.trust * (scores - scores.max()))
    return weights / weights.sum()


def _linearise(count: float, expected: float) -> tuple[float, float, float]:
    """A count as an unbiased reading of its log mean, near `expected`: the reading, its variance, and the slope used.

    The log of (count + 1/2) is such a reading already when the mean is large. Below that it is corrected.
    """
    grid, *tables = _log_poisson()
    if count:  # the correction would turn a count far above its expectation into an absurd one
        expected = max(expected, float(np.log(count / 4)))
    if expected >= grid[-1]:
        return float(np.log(count + 0.5)), float(np.exp(-expected)), 1.0
    centre, slope, variance = (float(np.interp(expected, grid, table)) for table in tables)
    return max(expected, grid[0]) + (np.log(count + 0.5) - centre) / slope, variance / slope**2, slope


@cache
def _log_poisson() -> tuple[Array, Array, Array, Array]:
    """Log means, and at each the mean of log(count + 1/2), its slope by the log mean, and its variance."""
    grid, counts = np.linspace(-5, 5, 201), np.arange(300)[:, None]
    chances, logs = np.exp(counts * grid - np.exp(grid) - special.gammaln(counts + 1)), np.log(counts + 0.5)
    centre = (chances * logs).sum(axis=0)
    slope = (chances * logs * (counts - np.exp(grid))).sum(axis=0)
    return grid, centre, slope, (chances * (logs - centre) ** 2).sum(axis=0)
