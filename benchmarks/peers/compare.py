"""hepidemic beside heyoka and libroadrunner, at equal accuracy and in interleaved rounds.

Usage: make bench, or with the peers installed: python benchmarks/peers/compare.py [WORKLOAD ...]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the matrix product, and before NumPy is loaded

import argparse
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.metadata import version

import numpy as np
from solvers import SET_UPS, SetUp
from workloads import Array, Workload, workloads

from hepidemic.engine.batch import Batch, Request
from hepidemic.engine.codegen import machine
from hepidemic.engine.loop import Record
from hepidemic.engine.methods import taylor
from hepidemic.engine.methods.taylor import recurrences
from hepidemic.engine.stepper import stepper_for
from hepidemic.engine.system import Shape, build_system
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.graph import needed

ACCURACY, FIT_ACCURACY, ROUNDS = 1e-6, 1e-3, 7
Call = Callable[[], object]


def seconds(call: Call, spell: float = 0.2) -> float:
    """The median of as many calls as fit in a spell."""
    call()
    found, end = [], time.perf_counter() + spell
    while not found or time.perf_counter() < end:
        began = time.perf_counter()
        call()
        found.append(time.perf_counter() - began)
    return statistics.median(found)


def loosest(work: Workload, set_up: SetUp, best_fits: Array | None) -> tuple[float, Call] | None:
    """The loosest tolerance, in quarter decades, that reaches the accuracy. A fit's must also serve one solve."""
    rung = 16
    while rung <= 60:
        solve = set_up(tolerance := 10 ** (-rung / 4))
        if work.refits is None:
            excess, call = work.error(solve(work.sample)) / ACCURACY, partial(solve, work.values)
        else:
            excess, call = (
                work.error(solve(work.values[None])[0]) / ACCURACY,
                partial(work.refit, solve, work.refits),
            )
            excess = max(excess, np.abs(call() - best_fits).max() / FIT_ACCURACY) if excess <= 1 else excess
        if excess <= 1:
            return tolerance, call
        rung += 1 if excess <= 30 else 4
    return None


def tuned(work: Workload, solver: str) -> tuple[float, Call]:
    """The quickest of a solver's set-ups."""
    tight = None if work.refits is None else work.refit(next(SET_UPS["heyoka"](work))(1e-15), work.refits)
    found = filter(None, (loosest(work, set_up, tight) for set_up in SET_UPS[solver](work)))
    return min(found, key=lambda each: seconds(each[1], 0.1))


def flops(work: Workload, rtol: float) -> float:
    """The additions, multiplications and divisions of the Taylor steps and outputs, from a count of the steps."""
    ensemble = Ensemble.of(work.model, dict(zip(work.inputs, work.sample.T, strict=True)))
    batch = Batch(ensemble, Request(Shape(), work.times, rtol, 10**6, 1), np.empty(work.exact.shape))
    batch.records[:, Record.END], calls = work.times[-1], []
    real = stepper_for(work.model, Shape(), False, 1)
    counting = replace(real, function=lambda job: calls.append(real.function(job)), size=replace(real.size, cost=5e7))
    p = np.c_[ensemble.parameters, np.zeros(len(ensemble))]
    tables = batch.records, p, batch.state, batch.out, batch.depths
    counting.bind(np.arange(len(ensemble)), batch.times, rtol, 10**6, *tables)()
    rules, order = recurrences(build_system(work.model, Shape())), taylor.ORDER
    first, later = (
        sum(node.op != "neg" and bool(node.args) and node.inputs != {"p"} for node in needed(each))
        for each in (rules.first, rules.later)
    )
    polynomial = 2 * order * len(work.start)
    step = first + (order - 1) * later + len(rules.pairs) * (order - 1) * (order - 2) + polynomial
    return len(work.values) * (len(calls) / len(ensemble) * step + (len(work.times) - 1) * polynomial)


def main() -> None:
    known = workloads()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(known)}; the default is all")
    names = parser.parse_args().names or list(known)
    if unknown := set(names) - set(known):
        parser.error(f"unknown workloads: {', '.join(sorted(unknown))}")
    calls, tolerances = {}, {}
    for name in names:
        for solver in ("hepidemic", known[name].peer):
            tolerances[name, solver], calls[name, solver] = tuned(known[name], solver)
    if {"draws", "threads"} <= set(names):  # ten times the draws, where the time to start a thread matters less
        for name in ("draws", "threads"):
            more = replace(known[name], values=np.tile(known[name].values, (10, 1)))
            calls[name, "more"] = partial(next(SET_UPS["hepidemic"](more))(tolerances[name, "hepidemic"]), more.values)
    matrix = np.random.default_rng(0).random((1000, 1000))
    calls["matrix", ""] = lambda: matrix @ matrix
    rounds = [{key: seconds(call) for key, call in calls.items()} for _ in range(ROUNDS)]
    median = {key: statistics.median(each[key] for each in rounds) for key in calls}

    print(f"{machine.host().name}; {', '.join(f'{name} {version(name)}' for name in SET_UPS)}\n")
    print("| Work | hepidemic (ms) | Peer | Peer (ms) | Ratio |\n|---|---|---|---|---|")
    for name in names:
        work = known[name]
        ours, theirs = (1000 * median[name, solver] for solver in ("hepidemic", work.peer))
        print(f"| {work.title} | {ours:.3g} | {work.peer} | {float(f'{theirs:.3g}'):,g} | {theirs / ours:.1f} |")
    if "draws" in names:
        own = median["draws", "hepidemic"]
        if "threads" in names:
            gains = (median["draws", solver] / median["threads", solver] for solver in ("hepidemic", "heyoka", "more"))
            print("\nTwo threads against one: {:.2f} (heyoka {:.2f}), and on 100,000 draws {:.2f}".format(*gains))
        rate, peak = flops(known["draws"], tolerances["draws", "hepidemic"]) / own, 2e9 / median["matrix", ""]
        print(f"The ensemble does {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of a matrix product's {peak / 1e9:.0f}")


if __name__ == "__main__":
    main()
