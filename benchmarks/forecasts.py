"""The default forecast against exponential smoothing, and its speed.

Usage: python benchmarks/forecasts.py [development] [held_out] [bulletin] [speed] [--holiday NAME]

For each series and origin the data are cut, `new` writes a study, and it is run unedited but for turning its own
back-tests off, which do not alter a forecast. With --holiday it is run a second time with that holiday.
"""

import argparse
import csv
import statistics
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from timing import SHARED, call_cost, command_cost

import hepidemic as hp
from hepidemic.data import Series
from hepidemic.forecasting.backtest import Score, score
from hepidemic.forecasting.baselines import SMOOTHING, baselines

DATA = SHARED / "data"
AHEAD = 24
NATION = 1.3e9


@dataclass(frozen=True)
class Case:
    place: str
    virus: str
    series: Series
    population: float
    origins: tuple[int, ...] = (2011, 2013, 2015, 2017)


def cases(group: str) -> Iterator[Case]:
    """The provinces alternate between the two halves, in alphabetical order. The nation goes with development."""
    with (DATA / "china_province_demography.csv").open(encoding="utf-8") as file:
        people = {row["province"]: float(row["population"]) for row in csv.DictReader(file) if row["year"] == "2004"}
    for virus in ("hcv", "hbv"):
        value = f"{virus}_cases"
        if group == "bulletin":
            series = hp.read(DATA / "china_monthly_bulletin.csv", value=value).only()
            yield Case("Bulletins", virus, series, NATION, tuple(range(2013, 2024, 2)))
            continue
        if group == "development":
            yield Case("Nation", virus, hp.read(DATA / "china_monthly_final.csv", value=value).only(), NATION)
        reading = hp.read(DATA / "china_province_monthly.csv", value=value, by="province")
        for series in sorted(reading.series, key=lambda each: each.group)[group == "held_out" :: 2]:
            # The provinces add up to the nation, so the empty cells are zeros.
            yield Case(series.group, virus, replace(series, values=np.nan_to_num(series.values)), people[series.group])


def new_study(series: Series, virus: str, population: float, folder: Path) -> Path:
    rows = "".join(f"{series.label(i)},{value:.0f}\n" for i, value in enumerate(series.values))
    (folder / "cases.csv").write_text(f"month,cases\n{rows}")
    out = folder / "study.toml"
    return hp.new_study(folder / "cases.csv", model=virus, population=population, out=out, overwrite=True).path


def scores(case: Case, folder: Path, holiday: str | None) -> dict[str, Score]:
    quantiles: dict[str, list[np.ndarray]] = {}
    outcomes = []
    for year in case.origins:
        known = case.series.between(0, 12 * year + 12)
        study = new_study(known, case.virus, case.population, folder)
        text, found = study.read_text(encoding="utf-8"), baselines(known, AHEAD)
        for key in ["", f'holidays = ["{holiday}"]'] if holiday else [""]:
            study.write_text(text.replace("[forecast]", f"[forecast]\nbacktest = false\n{key}"), encoding="utf-8")
            made = hp.run_study(study, only="forecast", workers=1).to_dict()["forecast"]["cases"]
            parts = {"with the holiday": made["quantiles"]} if key else {"default": made["quantiles"], **made["parts"]}
            found |= {name: np.array(list(levels.values()))[:, :AHEAD] for name, levels in parts.items()}
        for name, levels in found.items():
            quantiles.setdefault(name, []).append(levels)
        outcomes.append(case.series.values[len(known.values) :][:AHEAD])
    if failed := len(case.origins) - len(quantiles.get("model", [])):
        print(f"  {case.place}, {case.virus}: the model failed at {failed} origins")
    return {n: score(np.hstack(q), np.hstack(outcomes)) for n, q in quantiles.items() if len(q) == len(outcomes)}


def summarise(title: str, found: list[dict[str, Score]]) -> None:
    print(f"{title}: {len(found)} series. Score over that of smoothing; series won; coverage of 50%, 80% and 95%")
    for name in dict.fromkeys(name for each in found for name in each):
        own = [each for each in found if name in each]
        ratios = [each[name].wis / each[SMOOTHING].wis for each in own]
        held = [np.mean([getattr(each[name], f"coverage_{band}") for each in own]) for band in (50, 80, 95)]
        wins = sum(ratio < 1 for ratio in ratios)
        print(f"  {name:<22}{statistics.geometric_mean(ratios):.3f}  {wins:>3}  " + "  ".join(f"{h:.1%}" for h in held))


def speed(folder: Path) -> None:
    """25 years of simulated months, with seasons and a drifting level."""
    random, months = np.random.default_rng(1), np.arange(300)
    means = 2000 * np.exp(np.cumsum(random.normal(0, 0.02, 300)) + 0.1 * np.sin(months * np.pi / 6))
    series = Series("cases", "month", 24_000.0 + months, random.poisson(means).astype(float))
    for virus in ("hcv", "hbv"):
        study = new_study(series, virus, 5e7, folder)
        command = ("run", study, "--only", "forecast", "--json", "--fresh")
        print(f"{virus}, the command, compiling the model: {command_cost(*command, cache=folder / 'cache')[0]}")
        print(f"{virus}, the command again: {command_cost(*command, cache=folder / 'cache')[0]}")
        for workers in (1, 2):
            cost = call_cost(lambda s=study, w=workers: hp.run_study(s, only="forecast", workers=w, fresh=True), 3)
            print(f"{virus}, in Python on {workers} threads: {cost}")
        study.write_text(study.read_text("utf-8").replace("[forecast]", "[forecast]\nbacktest = false"), "utf-8")
        print(
            f"{virus}, with no back-tests: {call_cost(lambda s=study: hp.run_study(s, only='forecast', fresh=True), 3)}"
        )


def main() -> None:
    groups = ["development", "held_out", "bulletin", "speed"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="|".join(groups))
    parser.add_argument("--holiday")
    arguments, results = parser.parse_args(), {}
    if unknown := set(arguments.groups) - set(groups):
        parser.error(f"unknown group {unknown.pop()}")
    with tempfile.TemporaryDirectory() as folder:
        for group in arguments.groups or groups:
            if group == "speed":
                speed(Path(folder))
                continue
            found = [(case, scores(case, Path(folder), arguments.holiday)) for case in cases(group)]
            results[group] = [each for _, each in found]
            summarise(group, results[group])
            for virus in ("hcv", "hbv"):
                ratios = {c.place: s["default"].wis / s[SMOOTHING].wis for c, s in found if c.virus == virus}
                worst = max(ratios, key=ratios.__getitem__)
                print(
                    f"  {virus}: {statistics.geometric_mean(ratios.values()):.3f}; worst {worst}, {ratios[worst]:.2f}"
                )
            for case, each in found:
                if case.population == NATION:
                    print(f"  {case.place}, {case.virus}: " + ", ".join(f"{n} {s.wis:,.0f}" for n, s in each.items()))
    if {"development", "held_out"} <= results.keys():
        summarise("the nation and all provinces", results["development"] + results["held_out"])


if __name__ == "__main__":
    main()
