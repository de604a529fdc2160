"""PEtab in and out, against published values, PEtab's own library and closed forms."""

import json
import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
from sbml_support import event, petab_problem, sbml
from scipy import optimize, stats
from support import MODEL_M, shared

import hepidemic as hp
from hepidemic.cli import main
from hepidemic.errors import InputError
from hepidemic.exchange.petab.read import read_petab
from hepidemic.study.petab import pose_petab

PARAMETERS = "parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate"
OBSERVABLES = "observableId | observableFormula | noiseFormula | observableTransformation | noiseDistribution"
MEASUREMENTS = "observableId | simulationConditionId | time | measurement"
DECAY = sbml({"A": 10}, {"k": 0.5, "s": 0}, {"loss": "A -> ; k * A", "supply": "-> A; s"})


def posed(path):
    return replace(pose_petab(read_petab(path), str(path))[0], rtol=1e-10)


def suite(name):
    expected = json.loads(shared("suites/petab/expected.json").read_text())["problems"][name]
    return shared(f"suites/petab/{name}/{expected['yaml']}"), expected


def check_gradient(problem):
    x, steps = problem.space.start[None], 1e-4 * np.eye(len(problem.space))
    differences = (problem.loss(x + steps) - problem.loss(x - steps)) / 2e-4
    gradient = sum(part.gradient[0] for part in [*problem.likelihoods(x), problem.prior(x)])
    assert np.abs(differences).min() > 1e-3
    assert gradient == pytest.approx(differences, 1e-4)


@pytest.mark.parametrize(
    "name", ["Bertozzi_PNAS2020", "Boehm_JProteomeRes2014", "Giordano_Nature2020", "Perelson_Science1996"]
)
def test_benchmarks_at_their_nominal_values(name, tmp_path):
    import pandas as pd

    path, expected = suite(name)
    copy = shutil.copytree(path.parent, tmp_path / name, copy_function=shutil.copyfile)
    copy.chmod(0o755)
    table = next(copy.glob("parameters*.tsv"))
    pd.read_csv(table, sep="\t", dtype=str).assign(estimate=0).to_csv(table, sep="\t", index=False)
    fitted = hp.run_study(copy / path.name).to_dict()["fit"]
    assert -fitted["log_likelihood"] == pytest.approx(expected["nllh_nominal"], abs=1e-5)
    for observable, rows in pd.read_csv(copy / "reference_simulation.tsv", sep="\t").groupby("observableId"):
        assert fitted["fitted"][observable] == pytest.approx(list(rows.simulation), 1e-6, 1e-9 * rows.simulation.max())


@pytest.mark.parametrize("name", ["Bertozzi_PNAS2020", "Perelson_Science1996"])
def test_fits_reach_the_best_published_value(name):
    path, expected = suite(name)
    fitted = hp.run_study(path).fit
    assert -fitted.log_likelihood == pytest.approx(expected["nllh_best_published"], abs=1e-3)
    assert fitted.estimates.keys() == expected["near_best_parameters"].keys()


@pytest.mark.parametrize("scale", ["lin", "log", "log10"])
@pytest.mark.parametrize("distribution", ["normal", "laplace"])
def test_each_noise_with_placeholders_and_a_spread_that_follows_the_model(scale, distribution, tmp_path):
    times, data = np.array([0, 1, 1, 3]), np.array([25, 9, 20, 4])
    overrides = ["gain;1", "gain;2", "3;0", "gain;0.5"]
    problem = posed(
        petab_problem(
            tmp_path,
            DECAY,
            conditions=["conditionId", "c"],
            observables=[
                OBSERVABLES,
                "y | observableParameter1_y * A + observableParameter2_y | noiseParameter1_y + sqrt(y)/50 "
                f"| {scale} | {distribution}",
            ],
            measurements=[f"{MEASUREMENTS} | observableParameters | noiseParameters"]
            + [f"y | c | {t} | {m} | {o} | sd" for t, m, o in zip(times, data, overrides, strict=True)],
            parameters=[
                PARAMETERS,
                "k | log10 | 0.01 | 10 | 0.4 | 1",
                "gain | lin | -5 | 5 | 2 | 1",
                "sd | log | 0.01 | 9 | 0.3 | 1",
            ],
        )
    )
    mean = np.array([2, 2, 3, 2]) * 10 * np.exp(-0.4 * times) + [1, 2, 0, 0.5]
    scaled, steepness = {"lin": (np.array, 1), "log": (np.log, data), "log10": (np.log10, data * np.log(10))}[scale]
    law = stats.norm if distribution == "normal" else stats.laplace
    want = (law.logpdf(scaled(data), scaled(mean), 0.3 + np.sqrt(mean) / 50) - np.log(steepness)).sum()
    assert -problem.loss(problem.space.start[None])[0] == pytest.approx(want, 1e-8)
    check_gradient(problem)


def test_pre_equilibration_a_reset_and_a_steady_state_measurement(tmp_path):
    rows = [
        "y | after | 2 | 1 | before",
        "y | after | inf | 1 | before",
        "y | reset | 2 | 1 | before",
        "y | after | 2 | 1 |",
    ]
    problem = posed(
        petab_problem(
            tmp_path,
            DECAY,
            conditions=["conditionId | s | A", "before | high |", "after | 1 | NaN", "reset | 1 | size"],
            observables=[OBSERVABLES, "y | A | 1"],
            measurements=[f"{MEASUREMENTS} | preequilibrationConditionId", *rows],
            parameters=[
                PARAMETERS,
                *(f"{n} | log10 | 0.01 | 100 | {v} | 1" for n, v in {"k": 0.25, "high": 3, "size": 7}.items()),
            ],
        )
    )
    left = math.exp(-0.5)
    assert problem.predict(problem.space.start[None]).values[0][0] == pytest.approx(
        [4 + 8 * left, 4, 4 + 3 * left, 4 + 6 * left]
    )
    check_gradient(problem)


@pytest.mark.parametrize(
    "switch",
    [
        {"rules": {"k": "piecewise(slow, time < T, 0.4)"}},
        {"initial": {"k": "slow"}, "events": [event("time > T", {"k": "0.4"})]},
    ],
    ids=["piecewise", "event"],
)
def test_a_switching_time_is_estimated(switch, tmp_path):
    times = np.arange(12)
    data = 10 * np.exp(-0.1 * times - 0.3 * np.maximum(times - 6.4, 0))
    path = petab_problem(
        tmp_path,
        sbml({"A": 10}, {"k": 0, "T": 3, "slow": 1}, {"loss": "A -> ; k * A"}, **switch),
        conditions=["conditionId", "c"],
        observables=[OBSERVABLES, "y | A | 0.1"],
        measurements=[MEASUREMENTS, *(f"y | c | {t} | {m}" for t, m in zip(times, data, strict=True))],
        parameters=[PARAMETERS, "T | lin | 1 | 10 | 2.5 | 1", "slow | log10 | 0.01 | 1 | 0.3 | 1"],
    )
    check_gradient(posed(path))
    assert hp.run_study(path).fit.parameters == pytest.approx({"T": 6.4, "slow": 0.1}, 1e-4)


def test_many_points_in_parts_and_a_placeholder_that_the_model_declares(tmp_path, monkeypatch):
    monkeypatch.setattr("hepidemic.inference.observers.experiments._NUMBERS_AT_ONCE", 10)
    scaled = {"observableParameter1_y": 3, "seen": 0, "k": 1}
    path = petab_problem(
        tmp_path,
        sbml({"A": 10}, scaled, {"loss": "A -> ; k * A"}, rules={"seen": "observableParameter1_y * A"}),
        conditions=["conditionId", "c"],
        observables=[OBSERVABLES, "y | seen | 1"],
        measurements=[f"{MEASUREMENTS} | observableParameters", "y | c | 1 | 5 | 2", "y | c | 1 | 5 |"],
        parameters=[PARAMETERS, "k | log | 0.01 | 10 | 1 | 1"],
    )
    k = np.linspace(0.1, 2, 7)[:, None]
    found = posed(path).predict(np.log(k), derivatives=True)
    assert found.values[0] == pytest.approx(np.exp(-k) * [20, 30])
    assert found.jacobians[0][..., 0] == pytest.approx(-k * np.exp(-k) * [20, 30])


def level(folder, data, distribution="normal", prior="|"):
    return petab_problem(
        folder,
        DECAY,
        conditions=["conditionId", "c"],
        observables=[OBSERVABLES, f"y | m | sd | lin | {distribution}"],
        measurements=[MEASUREMENTS, *(f"y | c | {t} | {value}" for t, value in enumerate(data))],
        parameters=[
            f"{PARAMETERS} | objectivePriorType | objectivePriorParameters",
            f"m | log10 | 1 | 1e3 | 9 | 1 | {prior}",
            "sd | log10 | 1e-3 | 1e3 | | 1",
        ],
    )


COUNTS = np.array([120, 90, 110, 80, 103])


def test_the_spread_is_estimated_with_its_interval(tmp_path):
    fitted = hp.run_study(level(tmp_path, COUNTS)).fit
    assert fitted.parameters == pytest.approx({"m": COUNTS.mean(), "sd": COUNTS.std()}, 1e-5)
    assert fitted.aic == pytest.approx(4 - 2 * stats.norm.logpdf(COUNTS, COUNTS.mean(), COUNTS.std()).sum())
    ratio = optimize.brentq(lambda r: 5 * (math.log(r) + 0.5 / r**2 - 0.5) - 1.9207, 1, 10)
    assert fitted.estimates["sd"].high == pytest.approx(ratio * COUNTS.std(), 0.01)


def test_laplace_noise_finds_the_median(tmp_path):
    fitted = hp.run_study(level(tmp_path, COUNTS, "laplace")).fit
    assert fitted.parameters == pytest.approx({"m": 103, "sd": np.abs(COUNTS - 103).mean()}, 1e-4)


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ("normal | 80;5", stats.norm(80, 5).logpdf),
        ("logLaplace | 4;0.2", stats.loglaplace(5, scale=math.exp(4)).logpdf),
        ("parameterScaleNormal | 1.9;0.02", lambda m: stats.norm(1.9, 0.02).logpdf(np.log10(m))),
    ],
)
def test_a_prior_moves_the_estimate_and_stays_out_of_the_likelihood(prior, density, tmp_path):
    def likelihood(m):
        return stats.norm.logpdf(COUNTS, m, np.sqrt(((COUNTS - m) ** 2).mean())).sum()

    best = optimize.minimize_scalar(lambda m: -likelihood(m) - density(m), bounds=(70, 110)).x
    fitted = hp.run_study(level(tmp_path, COUNTS, prior=prior)).fit
    assert (fitted.parameters["m"], fitted.log_likelihood) == pytest.approx((best, likelihood(best)), 1e-3)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("problem.yaml", "conditions.tsv", "gone.tsv", "gone.tsv: there is no such file"),
        ("problem.yaml", "model.xml", "https://example.invalid/m.xml", "is not fetched"),
        ("problem.yaml", "version: 1", "version: 2.0.0", "version 2.0.0 is not supported"),
        ("problem.yaml", "[model.xml]", "[model.xml", r"line \d+: this is not valid YAML"),
        ("measurements.tsv", "y\tc\t1", "z\tc\t1", 'line 3, observableId: unknown observable "z"'),
        ("measurements.tsv", "y\tc\t1", "y\td\t1", 'line 3, simulationConditionId: unknown condition "d"'),
        ("measurements.tsv", "\t90", "\t9,0", 'line 3, measurement: "9,0" is not'),
        ("measurements.tsv", "\t", ",", "Separate columns with tabs"),
        ("observables.tsv", "\tm\t", "\tm + Q\t", 'line 2, observableFormula: unknown id "Q"'),
        ("observables.tsv", "\tm\t", "\t__import__(m)\t", "not supported"),
        ("observables.tsv", "\tsd\t", "\tnoiseParameter1_y\t", "line 2, noiseParameters: .* 1 placeholders"),
        ("observables.tsv", "\tsd\t", "\t0\t", "a spread of 0"),
        ("observables.tsv", "normal", "cauchy", '"cauchy" is not supported'),
        ("conditions.tsv", "Id\nc", "Id\tkk\nc\t1", 'line 2, kk: unknown id "kk"'),
        ("parameters.tsv", "1\t1e3\t9", "1e4\t1e3\t9", "line 2, lowerBound"),
        ("parameters.tsv", "sd\t", "m\t", "used twice"),
        ("observables.tsv", "Transformation", "Transfomation", 'Did you mean "observableTransformation"'),
    ],
)
def test_bad_problems_name_the_place(file, old, new, words, tmp_path):
    path = level(tmp_path, COUNTS)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        hp.run_study(path)


def test_the_command_writes_a_report(tmp_path, capsys):
    assert main(["run", str(level(tmp_path, COUNTS)), "--json", "--out", str(tmp_path / "out")]) == 0
    assert json.loads(capsys.readouterr().out)["fit"]["chi2"] == pytest.approx(5)
    assert "5 measurements of 1 observable" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def study(folder, noise="lognormal", fit='estimate = ["beta", "C"]'):
    (folder / "m.toml").write_text(MODEL_M)
    (folder / "d.csv").write_text(
        "year,cases,ill\n2000,3,22\n2001,2.5,26\n2002,,25\n2003,2.2,29\n2004,2.9,27\n2005,2.4,31\n"
    )
    (folder / "s.toml").write_text(
        f'model = "m.toml"\n[set]\nC = 20\n[data.cases]\nfile = "d.csv"\nvalue = "cases"\n'
        f'observe = "infection"\nnoise = "{noise}"\n'
        f'[data."the ill"]\nfile = "d.csv"\nvalue = "ill"\nkind = "prevalence"\n'
        f'observe = "A + C"\nnoise = "normal"\ndispersion = 2\n[fit]\n{fit}\n'
    )
    return folder / "s.toml"


def test_an_exported_study_has_the_same_optimum(tmp_path):
    path = study(
        tmp_path,
        fit='estimate = ["beta", "C"]\ndraws = 2\n'
        'priors = { C = { distribution = "lognormal", median = 20, sd_log = 0.1 } }',
    )
    hp.convert(path, tmp_path / "out" / "p.yaml")
    own, exported = hp.run_study(path).fit, hp.run_study(tmp_path / "out" / "p.yaml").fit
    assert (exported.log_likelihood, exported.aic) == pytest.approx((own.log_likelihood, own.aic), 1e-5)
    assert [exported.parameters[n] for n in ("beta", "C_start")] == pytest.approx(list(own.parameters.values()), 1e-4)


def test_yearly_values_are_exported(tmp_path):
    hp.convert(study(tmp_path, fit='vary = { beta = "year" }'), tmp_path / "p.yaml")
    problem = posed(tmp_path / "p.yaml")
    x = problem.space.start + np.log([1, 2, 1, 3, 0.5, 1, 1])
    changes = [hp.Change("beta", times=f, start=i, end=i + 1) for i, f in enumerate([1, 2, 1, 3, 0.5, 1])]
    run = hp.simulate(hp.load_model(tmp_path / "m.toml"), range(7), {"C": 20}, changes=changes)
    assert problem.predict(x[None]).values[0][0] == pytest.approx(np.delete(np.diff(run.flows["infection"]), 2), 1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": "chi_square"}, "chi square noise"),
        ({"fit": 'estimate = ["beta"]\nconstraints = ["beta < 1"]'}, "constraints"),
        ({"fit": "vary = { beta = { smooth = true } }"}, "smoothing"),
    ],
)
def test_what_petab_cannot_express_is_refused(options, words, tmp_path):
    with pytest.raises(InputError, match=f"PEtab cannot express {words}"):
        hp.convert(study(tmp_path, **options), tmp_path / "out" / "p.yaml")
    assert not (tmp_path / "out").exists()
