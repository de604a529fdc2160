"""Interventions, impact, targets, costs and searches, against closed forms."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize
from support import MODEL_M, codes, model_text

import hepidemic as hp
from hepidemic.model import parse_model
from hepidemic.model.ramps import with_changes
from hepidemic.model.schedule import through_points
from hepidemic.planning.costs import efficient
from hepidemic.report.outline import sections_of

pytestmark = pytest.mark.usefixtures("here")

INDICATORS = {"population": "S + C", "new_infections": "f2", "new_chronic": "f2", "deaths": "f1"}
TARGETS = '[targets]\nvirus = "hcv"\n'


def cohort(unit="year", indicators=INDICATORS, **values):
    """Carriers are cured or die. Those infected leave the model, so every curve is an exponential."""
    parameters = {"tau": 0, "delta": 0.02, "beta": 0.1, "cover": {"value": 0, "range": [0, 1]}} | values
    flows = ["C -> S: tau * C", "C ->: delta * C", "-> X: beta * (1 - cover) * C"]
    return model_text({"S": 99_000, "C": 1000, "X": 0}, parameters, flows, unit, indicators=indicators)


def run(text, model=None, start=2015, **options):
    Path("m.toml").write_text(model or cohort(), encoding="utf-8")
    Path("s.toml").write_text(f'model = "m.toml"\nstart = {start}\n{text}', encoding="utf-8")
    return hp.run_study("s.toml", **options)


def left(changes, unit="year", **values):
    """The carriers left at the end of 2024 if nobody dies."""
    found = run(f"horizon = 2024\n[scenarios.a]\nchanges = [{changes}]", cohort(unit, delta=0, **values))
    assert found.scenarios["a"].totals["f0"].median + found.scenarios["a"].final["C"].median == pytest.approx(1000)
    return found.scenarios["a"].final["C"].median


@pytest.mark.parametrize(
    ("changes", "exposure"),
    [
        ('{ parameter = "tau", to = 0.3, from = 2019, over = 4 }', 0.4 + 0.8 + 0.6),
        ('{ parameter = "tau", times = 3, from = 2019, over = 4, until = 2024 }', 0.4 + 0.8 + 0.3 + 0.1),
        (
            '{ parameter = "tau", to = 0.3, until = 2020 }, { parameter = "tau", to = 0, from = 2020, over = 2 }',
            1.5 + 0.3,
        ),
        ('{ parameter = "tau", to = 0.3, over = 10 }, { parameter = "tau", times = 0.5 }', 1),
        ('{ parameter = "tau", times = 2, over = 10 }, { parameter = "tau", times = 2, over = 10 }', 7 / 3),
        ('{ flow = "f0", reach = 0.6, from = 2020 }', 1 - math.log(0.4)),
        ('{ flow = "f0", reach = 0.6, from = 2020, until = 2020.25 }', 1 - math.log(0.4)),
    ],
)
def test_ramps_and_campaigns_give_the_exposure_that_they_describe(changes, exposure):
    assert left(changes, tau=0.1) == pytest.approx(1000 * math.exp(-exposure), rel=1e-7)


def test_a_ramp_of_a_probability_is_even_in_the_probability():
    exposure = integrate.quad(lambda t: -math.log(1 - 0.05 * t), 0, 10)[0]
    found = left('{ parameter = "tau", to = 0.5, over = 10 }', tau={"value": 0, "probability_over": "year"})
    assert found == pytest.approx(1000 * math.exp(-exposure), rel=1e-7)


@pytest.mark.parametrize("unit", ["year", "month"])
@pytest.mark.parametrize(
    ("change", "remaining"),
    [("per_year = 100, from = 2022", 700), ("per_year = 100, from = 2020, over = 4", 700), ("per_year = 300", 0)],
)
def test_a_number_a_year_is_met_until_nobody_is_left(unit, change, remaining):
    assert left(f'{{ flow = "f0", {change} }}', unit) == pytest.approx(remaining, abs=1e-4)


def test_tests_are_spread_over_the_uninfected_too():
    found = left('{ flow = "f0", per_year = 10_000, among = "S + C", from = 2020 }')
    assert found == pytest.approx(1000 * math.exp(-0.5), rel=1e-7)


def test_a_package_holds_each_part_once():
    found = run(
        """horizon = 2024
        [levers.cure]
        parameter = "tau"
        [scenarios]
        a.changes = [{ lever = "cure", to = 0.1 }, { parameter = "tau", times = 2 }]
        b = { include = ["a"], changes = [{ parameter = "delta", to = 0 }] }
        c.include = ["a", "b"]"""
    )
    assert found.scenarios["c"].final["C"].median == pytest.approx(1000 * math.exp(-2))


def test_impact():
    found = run('horizon = 2024\n[scenarios.a]\nchanges = [{ parameter = "tau", to = 0.3 }]').impact["a"]

    def carried(rate, t=10):
        return 1000 * -math.expm1(-rate * t) / rate

    assert found["deaths_averted"].median == pytest.approx(0.02 * (carried(0.02) - carried(0.32)))
    assert found["infections_averted"].median == pytest.approx(0.1 * (carried(0.02) - carried(0.32)))
    lived = integrate.quad(lambda t: 0.02 * (carried(0.02, t) - carried(0.32, t)), 0, 10)[0]
    assert found["life_years_gained"].median == pytest.approx(lived, rel=1e-6)


@pytest.mark.parametrize(("unit", "years"), [("year", 1), ("month", 12)])
def test_targets_use_calendar_totals_and_the_mean_population(unit, years):
    model = cohort(unit, tau=0.07 / years, delta=0.02 / years, beta=0.1 / years)
    found = run(f"horizon = 2040\n{TARGETS}", model, start=2012.5).to_dict()["targets"]["baseline"]
    carriers = integrate.quad(lambda t: 1000 * math.exp(-0.09 * t), 17.5, 18.5)[0]
    people = 100_000 - (1000 - carriers) * 2 / 9
    assert found["incidence_rate"]["value"] == pytest.approx(1e5 * 0.1 * carriers / people)
    assert found["mortality_rate"]["value"] == pytest.approx(1e5 * 0.02 * carriers / people)
    fall = pytest.approx(1 - math.exp(-0.09 * 15))
    keys = ("value", "probability", "year_met", "verdict")
    assert [found["incidence_reduction"][key] for key in keys] == [fall, 0, 2033, "missed"]  # log(5) / 0.09 = 17.9
    assert [found["mortality_reduction"][key] for key in keys] == [fall, 1, 2027, "met"]  # -log(0.35) / 0.09 = 11.7
    for name in ("injecting_incidence", "combined_mortality_rate"):
        assert (found[name]["verdict"], found[name]["probability"]) == ("cannot_assess", None)


def test_probability_is_the_share_of_an_assumptions_range_that_is_enough():
    results = run(f"[uncertainty]\ntau = [0, 0.2]\nbeta = {{ within = 3 }}\n{TARGETS}")
    enough = math.log(5) / 15 - 0.02
    assert results.targets["baseline"]["incidence_reduction"].probability == pytest.approx(1 - enough / 0.2, abs=0.002)
    assert list(results.influences["incidence_reduction"]) == ["tau", "beta"]
    page = hp.write_report(results, "out").read_text(encoding="utf-8")
    assert page.index("Are we on track? ") < page.index("<h2>Findings")


def test_a_range_alone_is_a_bound_and_not_an_uncertainty():
    assert run(TARGETS, MODEL_M).draws == 1
    assert "assumptions_fixed" in codes(run(TARGETS, MODEL_M))


@pytest.mark.parametrize(
    ("start", "text", "model", "words"),
    [
        (2015.5, "", cohort(), "no total for 2015"),
        (2015, "horizon = 2029\n", cohort(), "ends before 2030"),
        (2015, "", cohort(indicators={}), "no indicator deaths"),
        (2015, "", cohort(delta=0), "is zero in 2015"),
    ],
)
def test_a_target_without_an_answer_gets_a_reason(start, text, model, words):
    results = run(text + TARGETS, model, start)
    found = results.targets["baseline"]["mortality_reduction"]
    assert (found.verdict, found.value, found.probability, found.year_met) == ("cannot_assess", None, None, None)
    assert words in found.reason


def test_national_targets():
    Path("ours.toml").write_text(
        '[incidence_reduction]\nat_least = 0.2\nyear = 2028\n[few]\nmeasure = "mean"\nindicator = "C"\nat_most = 700'
    )
    found = run(f'{TARGETS}file = "ours.toml"').targets["baseline"]
    assert found["incidence_reduction"].value == pytest.approx(1 - math.exp(-0.26))
    assert (found["incidence_reduction"].verdict, found["few"].verdict) == ("met", "missed")
    assert found["few"].value == pytest.approx(50_000 * (math.exp(-0.3) - math.exp(-0.32)))


def fall(tau, cover=0):
    """The fall in infections if both change in 2020."""
    later = math.exp(-0.1 - 10 * (tau + 0.02)) * -math.expm1(-tau - 0.02) / (tau + 0.02)
    return 1 - (1 - cover) * later / (-math.expm1(-0.02) / 0.02)


SEARCH = f'{TARGETS}[search]\nfrom = 2020\ntargets = ["incidence_reduction"]\n'


def test_the_least_level_of_one_lever():
    results = run(SEARCH + "levers = { tau = 1 }")
    assert results.search.levels["tau"] == pytest.approx(optimize.brentq(lambda tau: fall(tau) - 0.8, 0, 1), rel=1e-4)
    assert results.targets["least_scale_up"]["incidence_reduction"].verdict == "met"


def test_the_least_mix_of_two_and_their_frontier():
    results = run(SEARCH + "levers = { tau = 0.5, cover = 0.9 }", cohort())
    for tau, cover in results.search.frontier.points:
        assert fall(tau, cover) == pytest.approx(0.8, abs=0.003)
    taus = np.linspace(0, 0.2, 4001)
    least = min(tau / 0.5 + max(1 - 0.2 / (1 - fall(tau)), 0) / 0.9 for tau in taus)
    assert sum(results.search.scale_up.values()) == pytest.approx(least, rel=2e-3)
    assert "frontier" in hp.write_report(results, "out").read_text(encoding="utf-8")


def test_a_mix_is_found_where_it_beats_either_lever_alone():
    model = model_text(
        {"A": 1000, "B": 1000},
        {"a": 0, "b": 0},
        ["A ->: a * A", "B ->: b * B"],
        indicators={"new_chronic": "A + B"},
    )
    found = run(SEARCH + "levers = { a = 1, b = 3 }", model).search

    def rest(rate):
        return math.exp(-10 * rate) * -math.expm1(-rate) / rate

    def total(a):
        return a + optimize.brentq(lambda b: rest(a) + rest(b) - 0.4, 1e-9, 3) / 3

    best = optimize.minimize_scalar(total, bounds=(0.09, 0.3), method="bounded")
    assert found.alone == {"a": None, "b": None}
    assert (found.levels["a"], sum(found.scale_up.values())) == pytest.approx((best.x, best.fun), rel=0.01)


def test_a_search_with_a_probability_uses_the_draws_of_the_targets():
    results = run("[uncertainty]\ndelta = [0, 0.05]\n" + SEARCH + "levers = { cover = 1 }\nprobability = 0.9")
    assert results.search.levels["cover"] == pytest.approx(1 - 0.2 * math.exp(15 * 0.005), abs=3e-4)
    assert results.search.probability == results.targets["least_scale_up"]["incidence_reduction"].probability == 0.9


def test_the_workers_change_nothing():
    text = "draws = 300\n[uncertainty]\ndelta = [0, 0.05]\n" + SEARCH + "levers = { cover = 1 }"
    assert run(text, workers=1).to_dict() == run(text, workers=2).to_dict()


def test_a_search_builds_on_the_scenarios_that_it_includes():
    base = '[scenarios.a]\nchanges = [{ parameter = "tau", to = 0.05, from = 2020 }]\n'
    found = run(base + SEARCH + 'levers = { cover = 1 }\ninclude = ["a"]').search
    assert fall(0.05, found.levels["cover"]) == pytest.approx(0.8, abs=1e-4)


def test_a_search_says_how_near_it_gets():
    found = run(SEARCH + "levers = { tau = 0.05, cover = 0.2 }").search
    assert (found.found, found.levels) == (False, {"tau": 0.05, "cover": 0.2})
    assert found.values["incidence_reduction"].median == pytest.approx(fall(0.05, 0.2))
    assert run(SEARCH + "levers = { tau = 1 }", cohort(tau=0.2)).search.levels == {}


COSTS = "[costs]\ndiscount = 0.05\neach = { f0 = 500 }\nyearly = { C = 10 }\ndisability = { C = 0.1 }\n"


@pytest.mark.parametrize(("unit", "years"), [("year", 1), ("month", 12)])
def test_costs_and_dalys_are_discounted_year_by_year(unit, years):
    plan = '[scenarios.a]\nchanges = [{ flow = "f0", per_year = 100, from = 2020 }]'
    found = run(f"horizon = 2024\n{COSTS}{plan}", cohort(unit, delta=0)).costs.scenarios["a"]
    cured, weights = 100 * (np.arange(5) + 0.5), 1.05 ** -np.arange(5.0)
    assert [each.mean for each in found.by_year.values()] == pytest.approx(50_000 + 10 * (1000 - cured))
    assert found.extra_cost.mean == pytest.approx((50_000 - 10 * cured) @ weights)
    assert found.dalys_averted.mean == pytest.approx(0.1 * cured @ weights)
    assert found.icer == pytest.approx(found.extra_cost.mean / found.dalys_averted.mean)


def test_years_lost_per_death_are_discounted_too():
    plan = '[scenarios.a]\nchanges = [{ parameter = "delta", to = 0 }]'
    found = run(f"horizon = 2015\n[costs]\neach = {{ f0 = 1 }}\nyears_lost_per_death = 20\n{plan}").costs.scenarios["a"]
    assert found.dalys_averted.mean == pytest.approx(-1000 * math.expm1(-0.02) * sum(1.03**-k for k in range(20)))


@given(st.lists(st.tuples(st.integers(-20, 50), st.integers(-5, 30)), min_size=1, max_size=8, unique=True))
def test_the_efficient_options_are_those_that_win_at_some_price(options):
    found = efficient({str(i): option for i, option in enumerate(options)})
    for price in (0.0013, 0.3107, 1.0103, 2.5103, 7.0103, 1e4):
        winner = max(range(len(options)), key=lambda i: price * options[i][1] - options[i][0])
        assert found[str(winner)][0] in ("cheapest", "efficient")
    ratios = [ratio for status, ratio, _ in found.values() if status == "efficient"]
    chain = sorted(options[int(name)] for name, (status, *_) in found.items() if status in ("cheapest", "efficient"))
    assert sorted(ratios) == [(b[0] - a[0]) / (b[1] - a[1]) for a, b in itertools.pairwise(chain)]


def test_a_budget_goes_first_to_the_better_buy():
    model = model_text(
        {"A": 1000, "B": 1000, "R": 0}, {}, ["A -> R: 0", "B -> R: 0"], indicators={"population": "A+B+R"}
    )
    found = run(
        """horizon = 2019
        [levers]
        a = { flow = "f0", limit = 50 }
        b = { flow = "f1", limit = 100 }
        [costs]
        each = { f0 = 10, f1 = 40 }
        disability = { A = 0.2, B = 0.4 }
        [budget]
        yearly = 1300
        from = 2015""",
        model,
    ).budget
    assert found.levels == pytest.approx({"a": 50, "b": 20}, rel=2e-3)
    assert 1295 < found.dearest_year <= 1300


def test_draws_of_an_assumption_still_give_the_data():
    """Only beta * C is seen, so doubt about C must not become doubt about the number of infections."""
    Path("d.csv").write_text("year,cases\n" + "".join(f"{2015 + i},100000\n" for i in range(5)))
    found = run(
        """horizon = 2019
        [uncertainty]
        C = { within = 3 }
        [data.cases]
        file = "d.csv"
        noise = "poisson"
        [fit]
        estimate = ["beta"]
        draws = 200""",
        cohort(delta=0, beta=50),
    ).scenarios["baseline"]
    assert found.final["C"].high / found.final["C"].low == pytest.approx(3 ** (2 - 2 * math.sqrt(0.05)), rel=0.06)
    assert (found.totals["f2"].low, found.totals["f2"].high) == pytest.approx((498_614, 501_386), rel=1e-3)


def test_a_history_is_followed_and_then_handed_over():
    found = run(
        """horizon = 2024
        [history]
        tau = { 2016 = 0.1, 2020 = 0.3 }
        [scenarios.a]
        changes = [{ parameter = "tau", to = 0, from = 2022 }]""",
        cohort(delta=0),
    ).scenarios
    assert found["baseline"].final["C"].median == pytest.approx(1000 * math.exp(-0.1 - 0.8 - 1.5))
    assert found["a"].final["C"].median == pytest.approx(1000 * math.exp(-0.1 - 0.8 - 0.6))


def test_what_is_observed_follows_a_history_too():
    Path("d.csv").write_text("year,cases\n2015,25\n2016,75\n2017,100\n")
    text = """[parameters]
        seen = 1
        [history]
        seen = { 2015 = 0, 2017 = 1 }
        [data.cases]
        file = "d.csv"
        observe = "seen * f2"
        noise = "poisson"
        [fit]
        estimate = ["beta"]"""
    assert run(text, cohort(delta=0, beta=1)).fit.fitted["cases"] == pytest.approx([25, 75, 100], rel=1e-4)


def plan(changes):
    return f"{TARGETS}[scenarios.a]\nchanges = [{changes}]\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (plan('{ parameter = "cover", to = 90 }'), "cannot reach 90"),
        (plan('{ parameter = "cover", to = 0.6 }, { parameter = "cover", times = 2, from = 2020 }'), "reach 1.2"),
        (plan('{ flow = "f0", reach = 1.5 }'), "share of 1.5"),
        (plan('{ flow = "f0", per_year = -1 }'), "0 or more"),
        (plan('{ flow = "f2", per_year = 1 }'), "from no compartment"),
        (plan('{ flow = "f0", per_year = 1, from = 2031 }'), "outside the run"),
        (plan('{ flow = "f0", reach = 0.5, from = 2030.5 }'), "wholly inside"),
        (plan('{ flow = "f0", per_year = 1 }, { flow = "f0", per_year = 2, from = 2020 }'), "overlap"),
        (plan('{ flow = "f0", per_year = 1 }, { parameter = "tau", to = 2, from = 2020 }'), "conflict"),
        (plan('{ parameter = "tau", to = 1, from = 2020, until = 2022, over = 5 }'), "fully reached"),
        (plan('{ parameter = "tau", per_year = 1 }'), "one of to and times"),
        (plan('{ lever = "cure", to = 1 }'), "no lever"),
        (
            plan('{ parameter = "tau", to = 1 }')
            + '[scenarios.b]\ninclude = ["a"]\nchanges = [{ parameter = "tau", to = 2 }]',
            "overlap",
        ),
        (TARGETS + '[scenarios]\na.include = ["b"]\nb.include = ["a"]', "includes itself"),
        ("[history]\ntau = { 2020 = 0.1 }\n" + plan('{ parameter = "tau", to = 1 }'), "conflicts with"),
        ("[targets]", '"virus" is missing'),
        (SEARCH + "levers = { cover = 1.2 }", "cannot reach 1.2"),
        (SEARCH + 'levers = ["tau"]', "no limit"),
        (f'{TARGETS}[search]\ntargets = ["needles"]', "cannot be assessed"),
        (f"[uncertainty]\ncover = [0.5, 2]\n{TARGETS}", "is a share"),
        (f'[uncertainty]\ntau = "range"\n{TARGETS}', "no range"),
        (f"{TARGETS}[costs]\neach = {{ C = 5 }}", "not a flow"),
        (f"{TARGETS}[costs]\nyearly = {{ f0 = 5 }}", "is a flow"),
        (f"{TARGETS}[costs]", "no unit costs"),
    ],
)
def test_bad_plans_get_a_message(text, words):
    with pytest.raises(hp.InputError, match=words) as raised:
        run(text)
    assert "s.toml" in raised.value.place


@pytest.mark.parametrize("name", ["hcv", "hbv"])
def test_a_planning_model_is_sourced_and_keeps_count_of_its_people(name):
    model = hp.load_model(name)
    assert not model.warnings
    assert all(each.range and each.source and each.about for each in model.parameters.values())
    found = hp.simulate(model, [0, 30], {"screening_rate": 0.1})
    assert found["N"] == pytest.approx(found.states.sum(axis=1))
    assert found["N"][0] == pytest.approx(1e6)


def test_transmission_among_injectors_holds_their_stated_prevalence():
    quiet = {"diagnosis_rate": 0, "treatment_rate": 0, "to_decompensation": 0, "to_cancer": 0, "beta_other": 0}
    found = hp.simulate(hp.load_model("hcv"), [40], quiet | {"prevalence[injecting]": 0.25, "birth_rate": 0.013})
    assert found["(I[injecting] - A[injecting]) / P[injecting]"] == pytest.approx([0.25], rel=0.01)


def test_infection_at_birth_follows_its_stated_risks():
    found = hp.simulate(hp.load_model("hbv"), [0], {"prevalence": 0.1, "birth_dose": 0.5})
    assert found["infected_births"] == pytest.approx([16_000 * 0.1 * 0.357 * 0.9 * (1 - 0.5 * 0.86)], rel=0.05)


@pytest.mark.parametrize(("name", "first"), [("hcv", 2018), ("hbv", 2010)])
def test_a_new_study_runs_with_its_suggestions_switched_on(name, first):
    Path("d.csv").write_text("year,cases\n" + "".join(f"{first + i},{900 + 50 * i}\n" for i in range(6)))
    text = hp.new_study("d.csv", model=name, population=5e6, out="s.toml").path.read_text(encoding="utf-8")
    assert "GUESSED" in text
    head, plans = text.replace("[fit]", "[fit]\ndraws = 60").split("# [scenarios.our_plan]")
    plans = plans.partition("# To find")[0].replace("\n# ", "\n")
    Path("s.toml").write_text(f"{head}[scenarios.our_plan]{plans}", encoding="utf-8")
    results = hp.run_study("s.toml", only="targets")
    assert results.fit.fitted["cases"] == pytest.approx(900 + 50 * np.arange(6), rel=0.06)
    assert results.impact["our_plan"]["deaths_averted"].low > 0
    assert results.targets["baseline"]["incidence_reduction"].verdict == "missed"
    assert {"prevalence_guessed", "local_facts_assumed"} <= codes(results)


def test_regions_whose_searches_end_differently_share_a_table():
    """A hundred cures a year clear the thousand carriers of the small region, and hardly touch the large one."""
    Path("d.csv").write_text("year,place,cases\n2015,small,20\n2016,small,19\n2015,large,2000\n2016,large,1900\n")
    Path("p.csv").write_text("place,population\nsmall,100000\nlarge,10000000\n")
    data = 'population = "p.csv"\n[data.c]\nfile = "d.csv"\nby = "place"\nobserve = "f1"\n'
    results = run(data + '[levers.cure]\nflow = "f0"\nlimit = 100\n' + SEARCH)
    assert {name: each.search.found for name, each in results.regions.items()} == {"small": True, "large": False}
    blocks = (block for section in sections_of(results) for block in section.blocks)
    table = next(block for block in blocks if getattr(block, "name", "") == "regions-new_infections")
    assert {row[0]: row[2:].count(None) for row in table.rows} == {"small": 1, "large": 1}


def test_a_course_through_many_points_is_followed_exactly():
    times = np.linspace(0, 10, 301)
    rates = 0.1 + 0.05 * np.sin(times**2)
    decay = parse_model(model_text({"C": 1000}, {"tau": 0}, ["C ->: tau * C"]))
    changing = with_changes(decay, through_points("tau", list(zip(times, rates, strict=True))))
    assert hp.simulate(changing, [12])["C"] == pytest.approx([1000 * math.exp(-np.trapezoid(rates, times))])
