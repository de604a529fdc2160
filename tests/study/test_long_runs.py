"""Stopping, resuming, sharing the cache, and a real Dask cluster on this machine."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import model, model_text

import hepidemic as hp
from hepidemic.cli import main
from hepidemic.errors import Cancelled
from hepidemic.inference.intervals import bootstrap
from hepidemic.progress import cancellable
from hepidemic.study.steps import forecast

STUDY = """
model = "m.toml"
[data.cases]
file = "d.csv"
observe = "f0"
noise = "poisson"
{by}
[fit]
estimate = ["k", "mu"]
intervals = "bootstrap"
draws = 402
[forecast]
until = 2022
backtest = {backtest}
[scenarios.less]
changes = [{{ parameter = "k", times = {times}, from = 2020 }}]
"""
ENDLESS = model_text({"X": 2, "Y": 1}, {}, ["-> X: X", "X -> Y: X*Y", "Y ->: Y"])  # it cycles for ever


def write_study(by='where = { place = "A" }', times=0.5, extra=0, backtest="false"):
    Path("m.toml").write_text(
        model_text({"S": 5000, "I": 50}, {"k": 0.5, "mu": 0.2}, ["S -> I: k*S*I/(S + I)", "I ->: mu*I"])
    )
    counts = np.random.default_rng(1).poisson(30 * 1.15 ** np.arange(15), (4, 15)) + extra
    rows = [
        f"{2004 + year},{place},{n}" for place, row in zip("ABCD", counts, strict=True) for year, n in enumerate(row)
    ]
    Path("d.csv").write_text("\n".join(["year,place,cases", *rows]))
    Path("s.toml").write_text(STUDY.format(by=by, times=times, backtest=backtest))


def numbers(results):
    return {key: value for key, value in results.items() if key in ("fit", "forecast", "scenarios", "regions")}


@contextmanager
def started(*arguments, **options):
    process = subprocess.Popen([sys.executable, "-m", *arguments], **options)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


def counted(monkeypatch, module, name):
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **more: calls.append(args) or real(*args, **more))
    return calls


def test_editing_a_scenario_does_not_fit_again_but_editing_the_data_does(here, monkeypatch):
    monkeypatch.setenv("HEPIDEMIC_CACHE", str(here / "cache"))
    searches = counted(monkeypatch, sys.modules["hepidemic.inference.fit"], "find_best")
    forecasts = counted(monkeypatch, forecast, "with_backtests")
    write_study()
    first, fits = hp.run_study("s.toml").to_dict(), len(searches)
    write_study(times=0.1)
    second = hp.run_study("s.toml").to_dict()
    assert len(searches) == fits > 0
    assert len(forecasts) == 1
    assert second["fit"] == first["fit"]
    assert second["scenarios"]["less"] != first["scenarios"]["less"]
    assert numbers(hp.run_study("s.toml", fresh=True).to_dict()) == numbers(second)
    assert len(searches) == 2 * fits
    write_study(extra=1)
    assert hp.run_study("s.toml").to_dict()["fit"]["log_likelihood"] != first["fit"]["log_likelihood"]


def test_an_interrupted_bootstrap_resumes_from_its_finished_blocks(here, monkeypatch):
    monkeypatch.setenv("HEPIDEMIC_CACHE", str(here / "cache"))
    write_study()
    whole, real, blocks = hp.run_study("s.toml", only="fit", fresh=True).fit.to_dict(), bootstrap._refits, []

    def refits(*arguments):
        blocks.append(arguments[3])
        if blocks == [0, 1]:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(bootstrap, "_refits", refits)
    monkeypatch.setattr(bootstrap, "_WORTH_KEEPING", 0)
    with pytest.raises(KeyboardInterrupt):
        hp.run_study("s.toml", only="fit", workers=1)
    assert hp.run_study("s.toml", only="fit", workers=1).fit.to_dict() == whole
    assert blocks == [0, 1, 1, 2]


def test_compiled_code_can_be_cancelled():
    cycling, stop = model({"X": 2, "Y": 1}, {}, ["-> X: X", "X -> Y: X*Y", "Y ->: Y"]), threading.Event()
    hp.simulate(cycling, [1])
    threading.Timer(0.2, stop.set).start()
    with pytest.raises(Cancelled), cancellable(stop):
        hp.simulate(cycling, 1e5 * np.arange(100_000))  # hours of work


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_a_command_inside_compiled_code(here):
    Path("m.toml").write_text(ENDLESS)
    environment = os.environ | {"HEPIDEMIC_CACHE": "cache"}
    command = ("hepidemic", "simulate", "m.toml", "--until", "1e10", "--step", "1e5")
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits deafness to it
    with started(*command, env=environment, preexec_fn=heeding, stderr=subprocess.PIPE, text=True) as process:
        while not list(Path("cache/code").glob("[0-9a-f]*")) and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=30) == 130
        assert process.stderr.read().startswith("Stopped.")


@pytest.mark.slow
def test_two_runs_share_an_empty_cache(here):
    write_study()
    environment = os.environ | {"HEPIDEMIC_CACHE": "cache"}
    code = "import hepidemic as hp, json; print(json.dumps(hp.run_study('s.toml', only='fit').fit.to_dict()))"
    runs = [subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE) for _ in range(2)]
    one, two = (json.loads(run.communicate()[0]) for run in runs)
    assert one == two == hp.run_study("s.toml", only="fit", fresh=True).fit.to_dict()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler and two worker processes on the loopback address."""
    distributed = pytest.importorskip("distributed")
    file, quiet = tmp_path_factory.mktemp("dask") / "scheduler.json", {"stderr": subprocess.DEVNULL}
    common = (
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        str(file),
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    )
    with ExitStack() as stack:
        stack.enter_context(started("dask", "scheduler", "--port", "0", *common, **quiet))
        workers = [
            stack.enter_context(
                started("dask", "worker", "--no-nanny", "--nthreads", "1", *common, **quiet, cwd=file.parent)
            )
            for _ in range(2)
        ]
        client = stack.enter_context(distributed.Client(scheduler_file=str(file), set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, workers


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.slow
def test_a_cluster_gives_the_local_results_even_when_a_worker_is_killed(here, cluster, capsys):
    client, workers = cluster
    executor, decay = client.get_executor(pure=False), model({"X": 1}, {"k": 1}, ["X ->: k*X"])
    values = {"k": np.linspace(0, 1, 900_000)}
    assert np.array_equal(*(hp.simulate(decay, [1], values, workers=who).states for who in (executor, 1)))
    spread = [hp.analyse_sensitivity(hp.load_model("shen2015"), samples=3000, workers=who) for who in (executor, 1)]
    assert spread[0].to_dict() == spread[1].to_dict()
    write_study(backtest="true")
    local, before = hp.run_study("s.toml", fresh=True).to_dict(), tasks_done(client)
    assert before >= 4
    assert numbers(hp.run_study("s.toml", workers=executor, fresh=True).to_dict()) == numbers(local)
    assert tasks_done(client) >= before + 3

    def kill_one_at_work():
        busy = {}
        while not any(busy.values()):
            busy = client.run(lambda dask_worker: dask_worker.state.executing_count and os.getpid())
        next(worker for worker in workers if worker.pid == max(busy.values())).kill()

    write_study(by='by = "place"')
    local, killer = hp.run_study("s.toml", fresh=True).to_dict(), threading.Thread(target=kill_one_at_work, daemon=True)
    killer.start()
    assert main(["run", "s.toml", "--cluster", client.scheduler.address, "--fresh", "--json"]) == 0
    assert [worker.poll() is None for worker in workers].count(True) == 1
    assert numbers(json.loads(capsys.readouterr().out)) == numbers(local)


def test_a_scheduler_that_does_not_answer_is_refused(here, capsys):
    pytest.importorskip("distributed")
    write_study()
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))  # ours, and not listening
        assert main(["run", "s.toml", "--cluster", f"tcp://127.0.0.1:{silent.getsockname()[1]}"]) == 2
    assert "no Dask scheduler answers" in capsys.readouterr().err
