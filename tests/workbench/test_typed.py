"""What people type into the page's fields, and the words in which the page answers."""

import datetime
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from serving import FILES, YEARLY, words, zipped
from support import MODEL_M

import hepidemic as hp

pytest.importorskip("uvicorn", reason="the workbench extra is not installed")

from hepidemic.files.numbers import typed_number
from hepidemic.files.toml import parse_toml
from hepidemic.workbench.problems import reworded
from hepidemic.workbench.typed import typed_amount, typed_period, typed_times, typed_value

HCV_STUDY = """model = "hcv"
population = 1000000
starting_infections = "data"
[data.cases]
file = "cases.csv"
observe = "reports"
[analysis]
algebra_seconds = 0
"""


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("February 2020; 2019", ["2020-02", 2019]),
        ("February, 2020 and 03/2021", ["2020-02", "2021-03"]),
        ("2020 Feb, 2021 Mar", ["2020-02", "2021-03"]),
        ("February 3, 2020, 13/02/2020", ["2020-02-03", "2020-02-13"]),
        ("February to June 2020", [{"from": "2020-02", "until": "2020-06"}]),
        ("Nov 2019 - Feb 2020", [{"from": "2019-11", "until": "2020-02"}]),
        ("2019-2020", [{"from": 2019, "until": 2020}]),
        ("Q2 2020", [{"from": "2020-04", "until": "2020-06"}]),
    ],
)
def test_periods_are_read_as_people_write_them(text, expected):
    assert typed_times(text) == expected


@given(st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)), st.sampled_from(["%B %Y", "%b-%Y", "%m/%Y"]))
def test_any_month_is_read_back(day, form):
    assert typed_period(day.strftime(form), "When") == (day.isoformat()[:7],) * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("01/02/2020", "could mean 2020-01-02 or 2020-02-01"),
        ("2021 to 2019", "ends before it begins"),
        ("February", "not a calendar time"),
        ("2019/20", "not a calendar time"),
        ("2020-02-30", "not a date"),
    ],
)
def test_a_period_in_doubt_is_refused(text, message):
    with pytest.raises(hp.InputError, match=message):
        typed_times(text)


@pytest.mark.parametrize("text", ["50%", "50 per cent", "5 per 1,000"])
def test_a_share_is_not_an_amount(text):
    model = hp.load_model("hcv")
    for read in (lambda: typed_amount(text, "Years"), lambda: typed_value(text, "people", model)):
        with pytest.raises(hp.InputError, match="is a share"):
            read()


def test_a_rate_may_be_typed_with_its_base():
    typed = ["13 per 1,000", "13/1,000", "13‰", "1.3 percent", "1300 per 100 000"]
    assert [typed_number(text, "rate") for text in typed] == pytest.approx([0.013] * 5)


def test_slips_of_units_are_questioned(tab):
    tab.upload("b.zip", zipped({"study.toml": HCV_STUDY, "cases.csv": YEARLY}))
    for action in ("set_value", "try_value"):
        assert "5.4%?" in words(tab.do(action, name="prevalence[other]", value="5.4"))
        assert "13 per 1,000?" in words(tab.do(action, name="birth_rate", value="13"))
    plan = {"key": "", "title": "Half", "from": "2025", "over": "", "last": "", "lever-treatment": "50%"}
    assert "is a share" in tab.do("save_scenario", **plan)
    assert not {"set", "scenarios"} & tab.study.keys()
    refusal = words(tab.do("edit_study", step="fit", text=HCV_STUDY + '[set]\n"prevalence[other]" = 5.4\n'))
    assert "5.4%?" in refusal and "signed" not in refusal


@pytest.mark.parametrize(
    ("line", "mended"),
    [
        ("mu = 1/50  # a year", 'mu = "1/50"'),
        ("mu = { value = 1/(50 * 365), range = [0, 1] }", 'value = "1/(50 * 365)"'),
        ('f = { from = "S", per_capita = b * max(I, 1) }', 'per_capita = "b * max(I, 1)"'),
    ],
)
def test_missing_quotes_are_shown(line, mended):
    with pytest.raises(hp.InputError) as refusal:
        parse_toml(line, "m.toml")
    assert refusal.value.hint.endswith(mended)
    assert parse_toml(line.replace(mended.replace('"', ""), mended), "m.toml")


def test_keeping_the_sliders_gives_what_was_previewed(tab):
    def shown(page):
        return re.findall(r'id="(?:r0|infected)">([^<]*)', page)

    tab.upload("b.zip", zipped({"study.toml": HCV_STUDY, "cases.csv": YEARLY}))
    guess = tab.space.revision.study.model.parameters["injecting_share"].value
    assert guess != 0.0015
    page = tab.do("set_value", step="model", name="diagnosis_rate", value="0.02")
    assert f"injecting_share went from {guess:g} to" in words(page)
    tab.do("undo")
    previewed = shown(tab.call("slide", {"prevalence[other]": 0.02}))
    page = tab.do("keep_sliders", step="explore")
    assert shown(page) == previewed and len(previewed) == 2
    assert tab.study["set"] == {"prevalence[other]": 0.02, "injecting_share": guess}
    assert f"guessed from the counts: injecting_share = {guess:g}" in words(page)


def test_a_refusal_names_the_field_and_an_editor_names_the_key(tab):
    tab.upload("b.zip", zipped(FILES | {"m.toml": MODEL_M}))
    refusal = words(tab.do("set_horizon", value="March 2012"))
    assert "Forecast to the end of" in refusal and "forecast.until" not in refusal and "study.toml" not in refusal
    tab.do("set_horizon", value="June 2019")
    assert tab.study["forecast"]["until"] == "2019-06"
    page = tab.do("edit_study", step="fit", text=FILES["study.toml"] + "[forecast]\nuntil = 2012\n")
    assert "study.toml, forecast.until" in words(page)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Set horizon = 2030.", "Set “Run to the end of” to 2030."),
        ("Add start = 2015 at the top.", "Set “Start” to 2015."),
        ("Add [forecast] with until = 2030.", "Set “Forecast to the end of” to 2030."),
        ("Raise starts under [fit].", "Raise “Starting points”."),
        ("Give your own under [costs] before quoting.", "Give your own under “Prices” before quoting."),
        ("S[fit] and start = 3 are the user's, as is [other].", "S[fit] and start = 3 are the user's, as is [other]."),
    ],
)
def test_advice_names_the_fields_of_the_page(text, expected):
    assert reworded(text) == expected
