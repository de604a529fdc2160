"""Fits of the PEtab problems in ../shared, beside pyPESTO with libroadrunner. One core, CPU seconds.

    python benchmarks/exchange.py [--peer PYTHON] [--seconds 30] [PROBLEM ...]

PYTHON is an interpreter that has pypesto, petab and libroadrunner. A search succeeds if it ends within 1.92 of
the best published value. Each side's cost is all its time over its successes, from random starts.
"""

import argparse
import json
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from timing import SHARED, command_cost, use_one_core

SUITE = SHARED / "suites" / "petab"
MARGIN = 1.92


def peer(path: Path, known: dict[str, float], seconds: float) -> dict[str, float]:
    """pyPESTO's default optimiser, one start after another. It runs in the peer's interpreter.

    It needs three repairs. The simulator is reset before each solve, since a failed one spoils the next. Fixed
    parameters are put on the linear scale (Perelson). And where the likelihood is still wrong (Bertozzi), initial
    assignments are worked out again from the parameters.
    """
    import numpy as np
    import petab.v1
    import pypesto.optimize
    import pypesto.petab
    from pypesto.objective.roadrunner.roadrunner_calculator import RoadRunnerCalculator

    fill, reassign = RoadRunnerCalculator.fill_in_parameters, False

    def fill_afresh(self, values, runner, *rest, **options):
        runner.reset()
        filled = fill(self, values, runner, *rest, **options)
        if reassign:
            for name in filled.keys() & set(runner.model.getGlobalParameterIds()):
                runner.model[f"init({name})"] = filled[name]
            runner.resetAll()
        return filled

    def is_right() -> bool:
        nominal = problem.objective(np.array(tables.x_nominal_free_scaled))
        return abs(nominal - known["nllh_nominal"]) < 0.05

    RoadRunnerCalculator.fill_in_parameters = fill_afresh
    tables = petab.v1.Problem.from_yaml(str(path))
    tables.parameter_df.loc[tables.parameter_df.estimate == 0, "parameterScale"] = "lin"
    importer = pypesto.petab.PetabImporter(tables, simulator_type="roadrunner")
    problem, best = importer.create_problem(), known["nllh_best_published"]
    reassign = not is_right()
    assert is_right(), "the peer's likelihood is wrong at the nominal values"
    np.random.seed(1)  # noqa: NPY002 - pyPESTO draws its starts from the global stream
    began, gaps = time.process_time(), []
    while time.process_time() - began < seconds:
        result = pypesto.optimize.minimize(problem, n_starts=1, progress_bar=False)
        gaps.append(float(result.optimize_result.fval[0]) - best)
    return summary(gaps, time.process_time() - began)


def summary(gaps: list[float], seconds: float) -> dict[str, float]:
    return {"tries": len(gaps), "successes": sum(g < MARGIN for g in gaps), "seconds": seconds, "nearest": min(gaps)}


def ours(path: Path, best: float, seconds: float) -> tuple[dict[str, float], dict[str, float]]:
    """Single starts, and then whole default searches. Neither is given the nominal values."""
    import numpy as np

    from hepidemic.exchange.petab.read import read_petab
    from hepidemic.inference.multistart import find_best
    from hepidemic.inference.problem import Searches
    from hepidemic.study.petab import pose_petab

    petab, random = read_petab(path), np.random.default_rng(1)
    problem = replace(pose_petab(petab, "")[0], workers=1, rtol=1e-6)
    space = problem.space

    def points(count: int) -> np.ndarray:
        return random.uniform(space.low, space.high, (count, len(space)))

    problem.search(
        Searches(points(16)), 1e-3, steps=2
    )  # the code is compiled before the clock starts, as the peer's is
    began, gaps = time.process_time(), []
    while time.process_time() - began < seconds / 6:
        gaps += (problem.search(Searches(points(32)), 1e-3, steps=150).loss - best).tolist()
    single, began, gaps = summary(gaps, time.process_time() - began), time.process_time(), []
    while time.process_time() - began < seconds / 3:
        values = dict(zip(space.names, space.values(points(1))[0].tolist(), strict=True))
        blind = replace(pose_petab(replace(petab, model=petab.model.with_values(values)), "")[0], workers=1)
        gaps.append(float(blind.loss(find_best(blind, 16, len(gaps), "").x[None])[0]) - best)
    return single, summary(gaps, time.process_time() - began)


def line(label: str, found: dict[str, float]) -> str:
    each = f"{found['seconds'] / found['successes']:.3g} s a success" if found["successes"] else "no success"
    counts = f"{found['successes']} of {found['tries']} in {found['seconds']:.3g} s; nearest {found['nearest']:+.2f}"
    return f"  {label:32}{each} ({counts})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--peer")
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--as-peer", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    use_one_core()
    for name, known in json.loads((SUITE / "expected.json").read_text())["problems"].items():
        if options.problems and not name.startswith(tuple(options.problems)):
            continue
        path, best = SUITE / name / known["yaml"], known["nllh_best_published"]
        if options.as_peer:
            print(json.dumps(peer(path, known, options.seconds)))
            continue
        print(f"{name}: {known['estimated_parameters']} parameters", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            cost, output = command_cost(
                "run", path, "--json", "--out", Path(folder, "out"), cache=Path(folder, "cache")
            )
        gap = -json.loads(output)["fit"]["log_likelihood"] - best
        print(f"  {'hepidemic run, empty cache':32}{cost}; {gap:+.3f} from the best")
        single, whole = ours(path, best, options.seconds)
        print(line("hepidemic, single starts", single), line("hepidemic, default search", whole), sep="\n", flush=True)
        if options.peer:
            command = [options.peer, __file__, "--as-peer", "--seconds", str(options.seconds), name]
            printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            print(line("pyPESTO, single starts", json.loads(printed.splitlines()[-1])), flush=True)


if __name__ == "__main__":
    main()
