"""The population behind some counts: the right rows, in the right unit, shown with where it came from."""

import json
from pathlib import Path

import pytest
import xlsxwriter
from support import MODEL_M, codes

import hepidemic as hp
from hepidemic.cli import main
from hepidemic.data.coverage import Coverage
from hepidemic.data.denominators import population_of
from hepidemic.data.populations import Populations, multipliers
from hepidemic.study.load import Sources

pytestmark = pytest.mark.usefixtures("here")

COUNTS = {"North": [900, 940, 980], "Middle": [5200, 5380, 5560], "South": [310, 325, 340]}
WIDE = "year,North,Middle,South\n2010,900,5200,310\n2011,940,5380,325\n2012,980,5560,340\n"
ACROSS = "area,2010,2011,2012\n" + "".join(f"{name},{','.join(map(str, own))}\n" for name, own in COUNTS.items())
LONG = "year,province,cases\n" + "".join(
    f"{2010 + i},{name},{n}\n" for name, own in COUNTS.items() for i, n in enumerate(own)
)
SEXES = "year,region,sex,cases\n" + "".join(
    f"{2010 + i},{name},{sex},{n}\n" for name, own in COUNTS.items() for i, n in enumerate(own) for sex in "FM"
)
AGES = SEXES.replace("sex", "age").replace(",F,", ",0-39,").replace(",M,", ",40+,")
NATIONAL = "year,cases,deaths\n2010,6410,5\n2011,6645,6\n2012,6880,9\n"
PEOPLE = "region,population\nNorth,9000000\nMiddle,60000000\nSouth,2000000\n"
BOTH_SEXES = "region,sex,population\nNorth,Total,9000000\nSouth,Total,2000000\n"
SHEETS = {name: [["year", "cases"], *([2010 + i, n] for i, n in enumerate(own))] for name, own in COUNTS.items()}


def rows(text):
    return [[float(cell) if cell.isdigit() else cell for cell in line.split(",")] for line in text.splitlines()]


def save(name, content):
    if isinstance(content, str):
        Path(name).write_text(content, encoding="utf-8")
        return
    with xlsxwriter.Workbook(name) as book:
        for title, table in content.items():
            sheet = book.add_worksheet(title)
            for i, row in enumerate(table):
                sheet.write_row(i, 0, row)


def study(cases, people, keys="", top=""):
    save("cases", cases)
    save("people", people)
    save("m.toml", MODEL_M)
    save("s.toml", f'model = "m.toml"\npopulation = "people"\n{top}\n[data.c]\nfile = "cases"\n{keys}\n')
    return Sources.read(Path("s.toml"), {}).study()


@pytest.mark.parametrize(
    ("cases", "keys"),
    [
        (WIDE, 'value = "South"'),
        (WIDE.replace("South", "Cases South"), 'value = "south"'),
        (WIDE.replace("South", "3 South region"), 'value = "south"'),
        (ACROSS, 'value = "South"'),
        (ACROSS, 'where = { area = "South" }'),
        (LONG, 'where = { province = "south" }'),
        ("year,province,cases\n2010,South,310\n2011,South,325\n", ""),
        (SHEETS, 'sheet = "South"'),
        (SHEETS, "sheet = 3"),
        (SHEETS, 'value = "South"'),
        (SEXES, 'where = { region = "South" }'),
        ("onset,province,sex\n" + "2010-01-05,South,F\n2010-03-07,North,M\n" * 9, 'where = { province = "South" }'),
    ],
)
def test_one_region_gets_its_own_row(cases, keys):
    found = study(cases, PEOPLE, keys)
    assert (found.population, found.population_source.rows, found.population_source.labels) == (2e6, [4], ["South"])
    assert not any(code.startswith("population") for code in codes(found))


@pytest.mark.parametrize(
    "people",
    [
        "region,population (thousands)\nNorth,9000\nMiddle,60000\nSouth,2000\n",
        "region,population (thousands)\nSouth,2000\nNorth,9000\nMiddle,60000\n",
        'region,Population (\'000)\nNorth,"9,000"\nMiddle,"60,000"\nSouth,"2,000"\n',
        "region,pop_millions\nNorth,9.125\nMiddle,60.250\nSouth,2.000\n",
        "region,年末人口（万人）\nNorth,900\nMiddle,6000\nSouth,200\n",
        'region,"Population (10,000 persons)"\nNorth,900\nMiddle,6000\nSouth,200\n',
        "Resident population in 1000s\n\nregion,2010,2011\nNorth,9000,9100\nSouth,2000,2100\n",
        "region;Einwohner in Tsd.\nNorth;9.000\nMiddle;60.000\nSouth;2.000\n",
        "region,population\nNorth,9000\nSouth,2000\n\nFigures are in thousands.\n",
        "region,unit,value\nNorth,Thousand persons,9000\nSouth,Thousand persons,2000\n",
        'region,population\nNorth,"9,000,000"\nSouth,"2,000,000"\nRounded to the nearest thousand\n',
        "region,population,births per 1000\nNorth,9000000,12\nSouth,2000000,11\n",
        "year,North,Middle,South\n2010,9000000,60000000,2000000\n2011,9100000,61000000,2100000\n",
        "region,sex,population\nSouth,F,1100000\nSouth,M,900000\nSouth,Total,2000000\nNorth,Total,9000000\n",
        "region,male,female,total\nSouth,900000,1100000,2000000\nNorth,4000000,5000000,9000000\n",
        "region,year,population\nNorth,2010,9000000\nSouth,2005,1900000\nSouth,2015,2100000\n",
        "region,month,population\n" + "".join(f"South,2010-{m:02},2000000\n" for m in range(1, 13)),
        "region,disease,population\nSouth,B,2000000\nSouth,C,2000000\nNorth,B,9000000\nNorth,C,9000000\n",
        {"Cases": rows(WIDE), "People": rows(PEOPLE)},
        {"Cases": rows(WIDE), "Population": rows("year,North,South\n2010,9000000,2000000")},
        {name: [["year", "population"], [2010, size]] for name, size in (("North", 9e6), ("South", 2e6))},
    ],
)
def test_a_table_in_any_layout_or_unit_gives_the_same_people(people):
    assert study(WIDE, people, 'value = "South"').population == 2e6


@pytest.mark.parametrize(
    ("size", "texts"),
    [
        (
            1e3,
            [
                "000s",
                "pop (000)",
                "x 1,000",
                "pop_1000s",
                "pop_k",
                "(1 000)",
                "en miles",
                "тыс. человек",
                "千人",
                "THS",
            ],
        ),
        (1e4, ["单位:万", "10,000s", "10⁴", "in tens of thousands", "만명"]),
        (1e6, ["Mio.", "milhões", "百万人", "(m)"]),
        (
            None,
            ["per 1,000", "per thousand", "square miles", "万州区", "towns over 10,000", "Census 2000", "1990-2000"],
        ),
    ],
)
def test_units(size, texts):
    assert {text: multipliers(text) for text in texts} == {text: {size} - {None} for text in texts}


@pytest.mark.parametrize(
    ("cases", "people", "keys", "complaint"),
    [
        (WIDE, PEOPLE.replace("South", "Sud"), 'value = "South"', 'no population for "South"'),
        (WIDE, "region,population\nA,1000000\nB,2000000\n", 'value = "South"', 'no population for "South"'),
        (WIDE, "region,population\nNorth,9000000\n", 'value = "South"', 'no population for "South"'),
        (WIDE, PEOPLE.replace("South", "South East"), 'value = "South"', 'no population for "South"'),
        (WIDE, PEOPLE.replace("South,2000000", "South,n/a"), 'value = "South"', "no figure for South"),
        (WIDE, PEOPLE.replace("South,2000000\n", ""), 'value = "total"', 'no population for "South"'),
        (LONG, "region,population\nA,1000000\nB,2000000\n", 'where = { province = "South" }', '"South"'),
        (SHEETS, "region,population\nA,1000000\nB,2000000\n", 'sheet = "South"', '"South"'),
        (SEXES, "region,population\nA,1000000\nB,2000000\n", 'where = { sex = "F", region = "South" }', '"South"'),
        (SEXES, "region,sex,population\nSouth,M,1000000\n", 'where = { sex = "F", region = "South" }', '"F"'),
        (NATIONAL, "population\n1000000\n2000000\n", 'value = "cases"', "no label or year"),
        (NATIONAL, "variant,population\nLow,1000000\nHigh,2000000\n", 'value = "cases"', "not clear"),
        (WIDE, "region,population (millions)\nNorth,9\n".replace("9", '"1,412"'), 'value = "North"', "ambiguous"),
    ],
)
def test_what_cannot_be_matched_is_refused(cases, people, keys, complaint):
    with pytest.raises(hp.InputError, match=complaint):
        study(cases, people, keys)


@pytest.mark.parametrize(
    ("cases", "people", "keys", "size", "warnings"),
    [
        (WIDE, PEOPLE, 'value = "total"', 71e6, set()),
        (LONG, PEOPLE + "Total,71000000\n", "", 71e6, set()),
        (LONG, PEOPLE + "Freedonia,71000000\n", "", 71e6, set()),
        (NATIONAL, PEOPLE, 'value = "cases"', 71e6, {"population_summed"}),
        (NATIONAL, "year,population\n2000,1000000\n2020,3000000\n", 'value = "cases"', 2e6, set()),
        (WIDE, PEOPLE + "West,5000000\n", 'value = "total"', 71e6, {"population_partial"}),
        (SEXES, PEOPLE, 'where = { sex = "F" }', 71e6, {"population_unmatched"}),
        (SEXES, PEOPLE, 'where = { sex = "F", region = "South" }', 2e6, {"population_unmatched"}),
        (SEXES, BOTH_SEXES, 'where = { sex = "F", region = "South" }', 2e6, {"population_unmatched"}),
        (AGES, PEOPLE, 'where = { age = "0-39", region = "South" }', 2e6, {"population_unmatched"}),
    ],
)
def test_rows_are_added_for_counts_that_cover_them(cases, people, keys, size, warnings):
    found = study(cases, people, keys)
    assert (found.population, {code for code in codes(found) if code.startswith("population")}) == (size, warnings)


def test_sizes_that_contradict_the_population_are_flagged():
    assert "population_overridden" in codes(study(WIDE, PEOPLE, 'value = "South"', "[set]\nS = 7e7"))


def test_a_line_lists_rates_are_for_its_own_region():
    save("list.csv", "onset,province,sex\n" + "2010-01-05,South,F\n2010-12-27,North,M\n" * 10)
    save("people.csv", "region,population (thousands)\nNorth,9000\nSouth,2000\n")
    found = hp.read("list.csv", where={"province": "South"}, population="people.csv")
    assert found.description["all"]["all"].rate == pytest.approx(10 / 20)
    assert "2,000,000, from people.csv: South" in found.layout
    save(
        "status.csv",
        "onset,province,status\n" + "2010-01-05,South,sure\n2010-12-27,North,sure\n2010-05-01,North,no\n" * 11,
    )
    sure = hp.read("status.csv", where={"status": "sure"}, population="people.csv")
    assert sure.description["all"]["all"].rate == pytest.approx(22 / 110)
    assert "population_unmatched" in codes(hp.read("list.csv", where={"sex": "F"}, population="people.csv"))


def test_the_population_is_shown_from_new_to_the_report(capsys):
    save("book.xlsx", {"Cases": rows(WIDE), "People": rows("region,population (thousands)\nNorth,9000\nSouth,2000")})
    save("m.toml", MODEL_M)
    said = "2,000,000, from book.xlsx: South, row 3, multiplied by 1,000"
    assert main("new book.xlsx --value South --model m.toml --population book.xlsx --out s.toml".split()) == 0
    assert said in capsys.readouterr().out
    save(
        "s.toml",
        Path("s.toml").read_text(encoding="utf-8").partition("[fit]")[0]
        + "[analysis]\nalgebra_seconds = 0\n[report]\nfigures = []\n",
    )
    assert main("run s.toml --out out --workers 1".split()) == 0
    assert said in capsys.readouterr().out
    assert said in Path("out/report.html").read_text(encoding="utf-8")
    results = json.loads(Path("out/results.json").read_text(encoding="utf-8"))
    assert (results["population"], results["population_source"]["multiplier"]) == (2e6, 1000)


@pytest.mark.parametrize(("top", "said"), [("population = 5e4", "50,000, as typed"), ("", "1,000, the model's own")])
def test_a_typed_population_and_the_models_own_are_told_apart(top, said):
    save("m.toml", MODEL_M)
    save("s.toml", f'model = "m.toml"\n{top}')
    assert said in str(Sources.read(Path("s.toml"), {}).study().population_source)


def test_the_workbench_shows_the_row_or_why_there_is_none(tab):
    tab.upload("cases.csv", WIDE)
    tab.do("read_as", table="cases", key="value", value="South")
    tab.upload("people.csv", "region,population (thousands)\nNorth,9000\nSouth,2000\n", "population")
    assert "2,000,000, from people.csv: South, row 3, multiplied by 1,000" in tab.view("data")
    tab.do("read_as", table="cases", key="value", value="Middle")
    assert "no population for" in tab.view("data")


def test_a_stored_bundle_of_one_sex_opens_with_a_warning():
    counts = "year beginning,sex,cases\n2010-01-01,F,20\n2011-01-01,F,25\n2012-01-01,F,22\n"
    found = study(counts, PEOPLE, 'value = "cases"\nperiod = "year"\nwhere = { sex = "F" }')
    assert found.population == 71e6
    assert "population_unmatched" in codes(found)


def size_of(text):
    save("people.csv", text)
    return population_of(Populations.of("people.csv"), Coverage(), 2015).size


@pytest.mark.parametrize(
    "text",
    [
        "sex,population\nMale,980000\nFemale,1020000\nPersons,2000000\n",
        "region,SCALAR_FACTOR,VALUE\nNorth,thousands,1500\nSouth,thousands,500\n",
        "region,UNIT_MULT,OBS_VALUE\nNorth,3,1500\nSouth,3,500\n",
        "region,PopThousands\nNorth,1500\nSouth,500\n",
        "region,Population (10 thousand)\nNorth,150\nSouth,50\n",
        "age,population\nunder 15,400000\n0-4,90000\n15-64,1300000\n65+,300000\n80 and over,80000\n",
        "region,age,population\nA,0-64,900000\nA,65+,100000\nB,0-79,950000\nB,80+,50000\n",
    ],
)
def test_each_person_is_counted_once_in_the_stated_unit(text):
    assert size_of(text) == 2_000_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,population\n0-17,400000\n15-64,1300000\n65+,300000\n", "rows 2 and 3: the ages 0-17 and 15-64 overlap"),
        ("region,SCALAR_FACTOR,VALUE\nNorth,thousands,1500\nSouth,units,500000\n", "units of 1 or 1,000"),
    ],
)
def test_people_who_cannot_be_added_are_refused(text, message):
    with pytest.raises(hp.InputError, match=message):
        size_of(text)
