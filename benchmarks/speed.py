"""The time and memory of the main workloads, on one core.

Usage: python benchmarks/speed.py [JOB ...]
"""

import argparse
import json
import shutil
import tempfile
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import odeint
from timing import call_cost, command_cost, use_one_core

import hepidemic as hp

Array = NDArray[np.float64]
YEARS = np.arange(19.0)
BETAS = {"beta1": 3.0769e-11, "beta2": 2.5846e-11, "beta3": 2.0846e-11}
RATES = {"eta": 0.67, "delta": 0.1545, "mu": 0.04, "theta": 0.82, "gamma": 0.025}
LIBRARY = files("hepidemic") / "library"


def shen_by_scipy(values: dict[str, float]) -> Array:
    """Shen et al.'s equation (1) as [year, state], with the running total of onsets last."""
    beta1, beta2, beta3, eta, delta, mu, theta, gamma = (values[name] for name in BETAS | RATES)

    def rates(y: Array, _: float) -> list[float]:
        s, e, a, c, t, r = y[:6].tolist()
        new = (beta1 * a + beta2 * c + beta3 * t) * s
        return [
            1.573e7 - new - 0.007 * s + gamma * r,
            new - 6.007 * e,
            6 * e - (4.507 + delta) * a,
            4 * a + theta * t - (0.008 + mu) * c,
            delta * a + mu * c - (0.007 + theta + eta) * t,
            0.5 * a + eta * t - (0.007 + gamma) * r,
            6 * e,
        ]

    return odeint(rates, [1.287e9, 4187, 151360, 1.04e6, 5e4, 2e5, 0], YEARS, rtol=1e-12, atol=1e-12, mxstep=10**6)


def ensemble(_: Path) -> None:
    """10,000 draws, at the loosest tolerance that keeps the first 200 within 1e-6 (relative, plus one person)."""
    shares = np.random.default_rng(1).random((10_000, 8)).T
    draws = {name: beta * (0.5 + u) for (name, beta), u in zip(BETAS.items(), shares[:3], strict=True)}
    draws |= {name: 0.01 + 0.99 * u for name, u in zip(RATES, shares[3:], strict=True)}
    exact = np.array([shen_by_scipy({name: x[i] for name, x in draws.items()})[:, :6] for i in range(200)])
    model = hp.load_model("shen2015")
    for rtol in 10 ** (-np.arange(16, 49) / 4):
        run = partial(hp.simulate, model, YEARS, draws, rtol=rtol, workers=1)
        if (error := np.max(np.abs(run().states[:200] - exact) / (np.abs(exact) + 1))) <= 1e-6:
            break
    print(f"10,000 draws, rtol {rtol:.2g}, error {error:.2g}: {call_cost(run, 15)}")


def refits(_: Path) -> None:
    """A fit of three parameters to 18 yearly counts, with 200 refits and with the fewest allowed."""
    counts = np.random.default_rng(2).poisson(np.diff(shen_by_scipy(BETAS | RATES)[:, 6])).astype(float)
    data = {"cases": hp.Observation(hp.Series("cases", "year", 12 * (2003 + YEARS[:-1]), counts), "onset", "poisson")}
    model = hp.load_model("shen2015")
    for draws in (2, 200):
        options = hp.FitOptions(intervals="bootstrap", draws=draws, starts=1)
        fit = partial(hp.fit, model, data, ["beta1", "beta2", "mu"], options, workers=1)
        fit()
        print(f"fit with {draws} refits: {call_cost(fit, 15)}")


def demo(folder: Path) -> None:
    for state in ("empty", "filled"):
        cost, _ = command_cost("demo", "--out", folder / state, "--workers", "1", "--json", cache=folder / "cache")
        print(f"demo, {state} cache: {cost}")


def bootstrap(folder: Path) -> None:
    """The demo's whole fit, with 1,000 refits."""
    study = Path(shutil.copytree(str(LIBRARY / "demo"), folder / "demo")) / "study.toml"
    hp.run_study(study, only=["fit"], workers=1)
    study.write_text(study.read_text().replace("[fit]", '[fit]\nintervals = "bootstrap"\ndraws = 1000'))
    print(f"demo's fit with 1,000 refits: {call_cost(partial(hp.run_study, study, only=['fit'], workers=1))}")


def prcc(_: Path) -> None:
    model, inputs = hp.load_model("shen2015"), [*BETAS, *RATES]
    for output, until in (("r0", None), ("prevalence", 18)):
        run = partial(hp.analyse_sensitivity, model, inputs, [output], until=until, workers=1)
        run(samples=100)
        print(f"PRCC of {output}, 20,000 draws: {call_cost(partial(run, samples=20_000), 3)}")


def analyse(folder: Path) -> None:
    models = [*sorted(Path(str(LIBRARY / "models")).glob("*.toml")), Path(__file__).parent / "models" / "ages.toml"]
    for model in models:
        cost, output = command_cost("analyse", model, "--json", cache=folder / model.stem)
        found = json.loads(output)
        proved = sum(each["globally_stable"] is True for each in found["equilibria"])
        print(
            f"analyse {model.stem}, empty cache: {cost}; R0 {found['r0']}, formula {bool(found['r0_formula'])}, "
            f"{len(found['equilibria'])} equilibria, {proved} proved globally stable"
        )


def write_line_list(path: Path, rows: int) -> None:
    random, size = np.random.default_rng(3), 10_000
    with path.open("w") as file:
        file.write("case_id,onset_date,age,sex,district\n")
        for first in range(0, rows, size):
            days = (np.datetime64("2010-01-01") + random.integers(3652, size=size)).astype(str)
            cases = zip(days, *random.integers([90, 2, 30], size=(size, 3)).T.tolist(), strict=True)
            file.writelines(
                f"{first + i},{day},{age},{'FM'[sex]},District {place}\n"
                for i, (day, age, sex, place) in enumerate(cases)
            )


def linelist(folder: Path) -> None:
    for rows in (250_000, 1_000_000):
        write_line_list(folder / "cases.csv", rows)
        cost, output = command_cost("read", folder / "cases.csv", "--json", cache=folder / "cache")
        counted = sum(json.loads(output)["series"][0]["values"])
        print(f"line list of {rows:,} rows, {counted:,.0f} counted: {cost}")


def main() -> None:
    # Commands come first: a child's peak memory is never reported below its parent's.
    jobs = {job.__name__: job for job in (demo, analyse, linelist, ensemble, refits, bootstrap, prcc)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(jobs)}; the default is all")
    names = parser.parse_args().jobs or list(jobs)
    if unknown := set(names) - set(jobs):
        parser.error(f"unknown jobs: {', '.join(sorted(unknown))}")
    use_one_core()
    for name in names:
        with tempfile.TemporaryDirectory() as folder:
            jobs[name](Path(folder))


if __name__ == "__main__":
    main()
