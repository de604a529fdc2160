"""The problems that every solver is timed on, and their answers from SciPy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from contact import banded_model
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

import hepidemic as hp
from hepidemic.model import parse_model
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.graph import Expr, Program, substitute
from hepidemic.model.lowering import Lowered

Array = NDArray[np.float64]
MODELS = Path(__file__).parents[1] / "models"
CHECKED = 200  # members of an ensemble that are compared with SciPy


@dataclass(frozen=True)
class Workload:
    """`values` is [input] for one solve, and [member, input] for an ensemble."""

    title: str
    model: hp.Model
    times: Array
    inputs: list[str]
    values: Array
    peer: str
    threads: int = 1
    refits: Array | None = None  # [data set, year]: counts of onsets to fit the inputs to

    @cached_property
    def start(self) -> Array:
        return Ensemble.of(self.model).starts[0]

    @cached_property
    def rates(self) -> list[Expr]:
        """The equations for a peer. In its favour, all but the inputs are folded into constants."""
        lowered = Lowered(self.model)
        graph, inputs = lowered.graph, dict(zip(self.inputs, lowered.graph.inputs("x", len(self.inputs)), strict=True))
        known = (inputs.get(name) or graph.constant(each.value) for name, each in self.model.parameters.items())
        return substitute(lowered.derivatives(), dict(zip(lowered.p, known, strict=True)))

    def by_scipy(self, values: Array) -> Array:
        rows, program = np.atleast_2d(values), Program(self.rates)

        def change(t: float, y: Array) -> Array:
            return program(y=y.reshape(len(rows), -1), x=rows, t=np.array([t])).ravel()

        start, method = np.tile(self.start, len(rows)), "DOP853" if values.ndim > 1 else "LSODA"
        found = solve_ivp(change, self.times[[0, -1]], start, method, self.times, rtol=1e-12, atol=1e-12).y
        return found.reshape(*values.shape[:-1], len(self.start), -1).swapaxes(-1, -2)

    @cached_property
    def sample(self) -> Array:
        return self.values if self.values.ndim == 1 else self.values[:CHECKED]

    @cached_property
    def exact(self) -> Array:
        return self.by_scipy(self.sample)

    def error(self, states: Array) -> float:
        """Relative, plus one person."""
        return float(np.max(np.abs(states - self.exact) / (np.abs(self.exact) + 1)))

    def refit(self, with_derivatives: Callable[[Array], tuple[Array, Array]], counts: Array) -> Array:
        """Chi-square fits by Gauss-Newton in the logarithms. Every solver is driven by this same code."""
        values, live = np.tile(self.values, (len(counts), 1)), np.arange(len(counts))
        while len(live):
            states, slopes = with_derivatives(values[live])
            weights = counts[live] ** -0.5
            misfit = (np.diff(states[..., -1]) - counts[live]) * weights
            design = np.diff(slopes[..., -1], axis=1) * weights[..., None] * values[live, None]
            pull = design.mT @ misfit[..., None]
            step = np.linalg.solve(design.mT @ design, pull)[..., 0]
            values[live] *= np.exp(-step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True)))
            live = live[(step * pull[..., 0]).sum(axis=1) > 1e-4]
        return np.log(values)


def _one(title: str, model: hp.Model, times: Array, inputs: list[str], peer: str) -> Workload:
    return Workload(title, model, times, inputs, np.array([model.parameters[name].value for name in inputs]), peer)


def _scattered(title: str, model: hp.Model, years: int, inputs: list[str], count: int, peer: str) -> Workload:
    one = _one(title, model, np.arange(years + 1.0), inputs, peer)
    return replace(one, values=one.values * np.random.default_rng(1).uniform(0.5, 1.5, (count, len(inputs))))


def workloads() -> dict[str, Workload]:
    shen, jia, years = parse_model(banded_model(1)), hp.load_model("jia2019"), np.arange(19.0)
    varied, fitted = ["beta1", "beta2", "beta3", "eta", "delta", "mu", "theta", "gamma"], ["beta1", "beta2", "mu"]
    single = _one("One solve: Shen, 18 years", shen, years, varied, "heyoka")
    shares = np.random.default_rng(1).random((10_000, len(varied)))
    draws = np.hstack([single.values[:3] * (0.5 + shares[:, :3]), 0.01 + 0.99 * shares[:, 3:]])
    ensemble = replace(single, title="10,000 draws, one core", values=draws)
    random = np.random.default_rng(2)
    counts = random.poisson(random.poisson(np.diff(single.exact[:, -1])), (200, 18)).astype(float)
    contact, stiff = ["beta1", "beta2", "beta3"], jia.with_values({"lam": 91})
    frequency, programme = (hp.load_model(MODELS / f"{name}.toml") for name in ("frequency", "programme"))
    found = {
        "draws": ensemble,
        "threads": replace(ensemble, title="10,000 draws, two cores", threads=2),
        "refits": replace(_one("200 refits", shen, years, fitted, "heyoka"), refits=counts),
        "single": single,
        "daily": _one("One solve: Jia, 365 daily outputs", jia, np.arange(366.0), contact, "heyoka"),
        "stiff": _one("Jia made stiff, 50 years", stiff, 365 * np.arange(51.0), contact, "libroadrunner"),
        "bands": _one("203 states", parse_model(banded_model(29)), years, varied, "libroadrunner"),
        "frequency": _scattered(
            "Frequency-dependent, 10,000 draws", frequency, 40, ["beta", "phi", "tau"], 10_000, "heyoka"
        ),
        "programme": _scattered(
            "`exp`, `min` and a campaign, 1,000 draws",
            programme,
            40,
            ["beta", "testing", "capacity"],
            1_000,
            "libroadrunner",
        ),
    }
    for name in ("hcv", "hbv"):
        inputs = ["diagnosis_rate", "treatment_rate"]
        found[name] = _scattered(f"`{name}`, 1,000 draws", hp.load_model(name), 45, inputs, 1_000, "heyoka")
    return found
