"""Studies written by `new` and run unedited, on China's 31 provinces.

Usage: python benchmarks/provinces.py [annual] [monthly]
"""

import argparse
import csv
import statistics
import tempfile
from pathlib import Path

import numpy as np
from timing import SHARED, call_cost, use_one_core

import hepidemic as hp

DATA = SHARED / "data"
PEOPLE = DATA / "china_province_demography.csv"
MODELS = {"hcv_cases": "shen2015", "hbv_cases": "zhang2015"}


def mean_error(province: str, value: str, folder: Path) -> float:
    """The mean of |fitted / reported - 1| over the years, in per cent. A failed study's is infinite."""
    try:
        study = hp.new_study(
            DATA / "china_province_annual.csv",
            model=MODELS[value],
            population=PEOPLE,
            out=folder / f"{province}_{value}.toml",
            value=value,
            where={"province": province},
        )
        fitted = hp.run_study(study, only=["fit"], workers=1).fit.fitted["cases"]
    except hp.HepidemicError as error:
        print(f"{province}, {value}: {error}")
        return np.inf
    return float(100 * np.nanmean(np.abs(fitted / study.series.values - 1)))


def annual(folder: Path) -> None:
    with (DATA / "china_province_annual.csv").open(encoding="utf-8") as file:
        provinces = sorted({row["province"] for row in csv.DictReader(file)})
    errors: dict[tuple[str, str], float] = {}
    cost = call_cost(lambda: errors.update({(p, v): mean_error(p, v, folder) for v in MODELS for p in provinces}))
    for value, model in MODELS.items():
        own = {province: errors[province, value] for province in provinces}
        worst = max(own, key=own.__getitem__)
        misses = [f"{province} {error:.1f}%" for province, error in own.items() if error > 10]
        print(
            f"{value}, {model}: {len(own) - len(misses)} of {len(own)} within 10%; "
            f"median {statistics.median(own.values()):.1f}%; worst {worst} {own[worst]:.1f}%; misses {misses}"
        )
    print(f"{len(errors)} annual studies, written and fitted: {cost}")


def monthly(folder: Path) -> None:
    study = hp.new_study(
        DATA / "china_province_monthly.csv",
        model="shen2015",
        population=PEOPLE,
        out=folder / "monthly.toml",
        value="hcv_cases",
        by="province",
    )
    runs: list[hp.Results] = []
    cost = call_cost(lambda: runs.append(hp.run_study(study, only=["fit"], workers=1)))
    print(f"monthly fits: {len(runs[0].regions)} provinces, failed {dict(runs[0].failed_regions)}: {cost}")


def main() -> None:
    jobs = {"annual": annual, "monthly": monthly}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help="annual or monthly; the default is both")
    names = parser.parse_args().jobs or list(jobs)
    if unknown := set(names) - set(jobs):
        parser.error(f"unknown jobs: {', '.join(sorted(unknown))}")
    if not DATA.exists():
        print("Skipped: the province data, shared/data, are not beside the repository.")
        return
    use_one_core()
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            jobs[name](Path(folder))


if __name__ == "__main__":
    main()
