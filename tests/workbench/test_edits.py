"""What new data, another model or a stray file does to a study, and that no row about a patient is kept."""

import gzip
import io
import zipfile

import pytest
import xlsxwriter
from serving import FILES, STUDY, YEARLY, Tab, serving, words, zipped
from support import MODEL_M

import hepidemic as hp
from hepidemic.report.sections.fit_findings import fit_findings

pytest.importorskip("uvicorn", reason="the workbench extra is not installed")

REGIONS = "year,North,South\n" + "".join(f"{2010 + i},{100 + i},{30 + i}\n" for i in range(5))
PEOPLE = [
    [
        f"Zebedee {i:03}",
        f"{2018 + i % 3}-{i * 7 % 12 + 1:02}-{i % 28 + 1:02}",
        "FM"[i % 2],
        "South" if i % 3 else "North",
    ]
    for i in range(60)
]
LIST = [["name", "onset date", "sex", "district"], *PEOPLE]
SUMMARY = [["year", "cases"], [2018, 20], [2019, 20], [2020, 20]]
SIZES = [["region", "population"], ["North", 900_000], ["South", 200_000]]
SCENARIO = '\n[scenarios.cure]\nabout = "More cures"\nchanges = [{ parameter = "tau", to = 0.3, from = 2020 }]\n'


def csv(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def workbook(**sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(i, 0, row)
    return buffer.getvalue()


def asking(tab, name, content):
    """An upload as the page makes it."""
    return tab.call("upload", content.encode(), name=name, ask="1")


def choose(tab, key, value, **more):
    return tab.do("read_as", table="cases", key=key, value=value, **more)


def southern(tab):
    """A study of one region, with work of the user's in it."""
    tab.upload("export.csv", REGIONS)
    choose(tab, "value", "South")
    tab.do("set_population", value="200000")
    tab.upload("m.toml", MODEL_M)
    tab.view("model")
    tab.do("edit_study", text=f"# Checked by the team.\n{tab.space.revision.text}{SCENARIO}")
    tab.do("set_value", name="tau", value="0.125")
    tab.do("set_excluded", table="cases", value="2011")


def values(tab):
    return tab.space.readings.of(tab.space.revision, "cases").reading.only().values.tolist()


def holds_a_name(content):
    if zipfile.is_zipfile(io.BytesIO(content)):
        archive = zipfile.ZipFile(io.BytesIO(content))
        return b"Zebedee" in archive.comment or any(holds_a_name(archive.read(name)) for name in archive.namelist())
    return b"Zebedee" in (gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content)


def names_on_disk(tab):
    folders = [tab.space.folder, *([tab.space.kept.path] if tab.space.kept else [])]
    return [p.name for folder in folders for p in folder.rglob("*") if p.is_file() and holds_a_name(p.read_bytes())]


def test_the_next_export_keeps_every_choice_and_says_what_changed(tab):
    southern(tab)
    page = words(asking(tab, "export (1).csv", REGIONS.replace(",34\n", ",44\n") + "2015,105,35\n"))
    assert "It adds 1 period (2015). It revises 1 period (2014). The total goes from 160 to 205." in page
    tab.view("model")
    study, table = tab.study, tab.study["data"]["cases"]
    assert (table["file"], table["value"], table["exclude"]) == ("export (1).csv", "South", [2011])
    assert (study["population"], study["set"]["tau"], list(study["scenarios"])) == (200_000, 0.125, ["cure"])
    assert study["title"] == "South, 2010 to 2015"
    assert "# Checked by the team." in tab.space.revision.text


def test_a_chosen_title_follows_the_periods_used_and_the_users_own_stays(tab):
    southern(tab)
    tab.do("set_excluded", table="cases", value="2010")
    assert tab.study["title"] == "South, 2011 to 2014"
    choose(tab, "until", "2013")
    tab.view("model")
    assert tab.study["title"] == "South, 2011 to 2013"
    tab.do("set_title", value="Ours, 2010")
    choose(tab, "until", "")
    tab.view("model")
    assert tab.study["title"] == "Ours, 2010"


def test_data_without_the_chosen_series_wait_and_then_ask(tab):
    southern(tab)
    before = tab.space.revision
    assert "is not in use yet" in asking(tab, "other.csv", REGIONS.replace("South", "East"))
    tab.call("do/read_as", {"table": "cases", "key": "value", "value": "East"}, ask="1")
    assert (tab.status, tab.space.revision) == (409, before)
    page = words(choose(tab, "value", "East"))
    assert "the choice “Series: South” and the population of 200,000" in page
    assert (values(tab), list(tab.study["scenarios"])) == ([30, 31, 32, 33, 34], ["cure"])


def test_a_file_that_lacks_periods_asks_first(tab):
    tab.upload("b.zip", zipped(FILES))
    asking(tab, "2018.csv", "year,cases\n2017,55\n2018,60\n")
    assert (tab.status, tab.space.revision.text) == (409, STUDY)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("bulletin.pdf", b"%PDF-1.7", "a PDF"),
        ("letter.docx", zipped({"word/document.xml": "<w/>", "[Content_Types].xml": ""}), "a Word document"),
        ("scan", b"\x89PNG\r\n", "a picture"),
    ],
    ids=["pdf", "docx", "png"],
)
def test_a_file_that_cannot_be_used_is_named_and_changes_nothing(tab, name, content, kind):
    tab.upload("b.zip", zipped(FILES))
    for purpose in ("data", "population", "model"):
        assert f"This is {kind}" in tab.upload(name, content, purpose)
    assert (tab.space.revision.text, tab.space.drafts) == (STUDY, {})


@pytest.mark.parametrize("order", [1, -1])
def test_cases_and_populations_dropped_together_both_land(tab, order):
    for name, text in [("a.csv", REGIONS), ("b.csv", csv(SIZES))][::order]:
        asking(tab, name, text)
    assert "200,000, from b.csv" in choose(tab, "value", "South")


@pytest.mark.parametrize("more", [{}, {"patients": LIST[:3]}])
def test_a_workbook_of_cases_and_populations_gives_both(tab, more):
    cases = [["year", "North", "South"], *([2010 + i, 100 + i, 30 + i] for i in range(9))]
    tab.upload("book.xlsx", workbook(cases=cases, population=SIZES, **more))
    if more:
        choose(tab, "sheet", "cases")
    assert "200,000, from book" in choose(tab, "value", "South")
    assert (values(tab), names_on_disk(tab)) == (list(range(30, 39)), [])


@pytest.mark.parametrize("by_hand", [False, True])
def test_another_region_needs_its_own_population(tab, by_hand):
    study = STUDY.replace('"cases.csv"', '"cases.csv"\nvalue = "South"')
    tab.upload("b.zip", zipped(FILES | {"study.toml": study, "cases.csv": REGIONS})) if by_hand else southern(tab)
    assert "Give their population" in choose(tab, "value", "North")
    assert "population is needed" in tab.view("fit")
    tab.do("set_population", value="900000")
    tab.view("fit")
    assert tab.space.revision.study.population == 900_000
    assert ("forecast" in tab.study) != by_hand


def test_values_given_before_the_first_data_stay_and_the_same_model_does_nothing(tab):
    tab.do("choose_model", name="shen2015")
    tab.view("model")
    tab.do("set_value", name="mu", value="0.05")
    before = tab.space.revision
    tab.do("choose_model", name="shen2015")
    assert tab.space.revision is before
    tab.upload("cases.csv", YEARLY)
    assert tab.study["set"] == {"mu": 0.05}


def test_another_model_keeps_what_it_can_use_and_asks_about_the_rest(tab):
    southern(tab)
    tab.do("set_value", name="delta", value="0.02")
    other = MODEL_M.replace("tau", "cure")
    asking(tab, "other.toml", other)
    assert (tab.status, tab.study["model"]) == (409, "m.toml")
    page = words(tab.upload("other.toml", other))
    assert "your value of tau and the scenario “More cures”" in page
    tab.view("model")
    assert (tab.study["set"]["delta"], tab.study["data"]["cases"]["exclude"]) == (0.02, [2011])
    assert "scenarios" not in tab.study
    assert tab.space.revision.study.model.parameters["delta"].value == 0.02


def test_an_edit_to_a_hand_written_study_touches_nothing_else(tab):
    study = f"{STUDY}[forecast]\n{SCENARIO}"
    tab.upload("b.zip", zipped(FILES | {"study.toml": study}))
    tab.do("edit_model", text=MODEL_M.replace("0.49", "0.5"))
    asking(tab, "more.csv", YEARLY + "2018,60\n")
    assert tab.space.revision.text == study.replace("cases.csv", "more.csv")
    for action in ("set_up_afresh", "start_again"):
        tab.call(f"do/{action}", {}, ask="1")
        assert tab.status == 409


ONES = [[*LIST[0], "cases"], *([*row, 1] for row in PEOPLE)]
HOLDING_PEOPLE = {
    "list.csv": csv(LIST),
    "ones.csv": csv(ONES),
    "summary.xlsx": workbook(summary=SUMMARY, patients=LIST),
    "names.xlsx": workbook(summary=SUMMARY, contacts=[["Zebedee A", "Leeds"], ["Zebedee B", "York"]]),
    "beside.csv": csv([[*SUMMARY[0], "first patient"], *([*row, f"Zebedee {row[0]}"] for row in SUMMARY[1:])]),
    "list.csv.gz": gzip.compress(csv(LIST).encode()),
    "folder.zip": zipped(FILES | {"cases.csv": csv(LIST), "spare.csv": csv(LIST)}),
}


@pytest.mark.parametrize("name", HOLDING_PEOPLE)
def test_only_counts_are_stored_or_bundled(tab, name):
    page = tab.upload(name, HOLDING_PEOPLE[name])
    assert "only its counts are saved" in page
    assert "Zebedee 0" not in page
    assert (sum(values(tab)), names_on_disk(tab)) == (60, [])
    tab.upload("b.toml", f'model = "wang2020"\n{tab.space.revision.text[tab.space.revision.text.index("[data") :]}')
    assert not holds_a_name(tab.call("download/bundle"))
    assert tab.status == 200


def test_an_ambiguous_list_is_held_in_memory_until_it_is_settled(tab):
    rows = [[f"Zebedee {i}", f"{i % 12 + 1:02}/{i * 5 % 11 + 1:02}/2020", "FM"[i % 2]] for i in range(40)]
    assert "One thing to settle" in tab.upload("list.csv", csv([["name", "onset", "sex"], *rows]))
    assert ("data" in tab.study, names_on_disk(tab)) == (False, [])
    choose(tab, "dates", "day-first")
    assert (sum(values(tab)), names_on_disk(tab)) == (40, [])


def test_cases_are_regrouped_while_the_list_is_held_and_after_it_is_dropped_again(tmp_path):
    with serving(tmp_path) as workbench:
        tab = Tab(workbench)
        tab.upload("list.csv", csv(LIST))
        choose(tab, "period", "year")
        choose(tab, "where", "South", column="district")
        assert values(tab) == [0, 20, 20]
        assert hp.read(tab.space.kept.path / "list-counts.xlsx").only().values.tolist() == [0, 20, 20]
    with serving(tmp_path) as workbench:
        tab = Tab(workbench, tab.key)
        assert "drop it here again" in tab.view("data")
        assert "Drop list.csv here again" in choose(tab, "period", "month")
        tab.upload("newer.csv", csv([*LIST, ["Zebedee", "2020-05-05", "F", "South"]]))
        assert (values(tab), names_on_disk(tab)) == ([0, 20, 21], [])


def test_a_list_is_not_taken_for_populations_or_a_model(tab):
    tab.upload("cases.csv", YEARLY)
    for purpose in ("population", "model", "targets"):
        tab.upload("ones.csv", csv(ONES), purpose)
        assert (tab.status, names_on_disk(tab)) == (422, [])


def test_a_total_that_omits_a_period_says_so(tab):
    tab.upload("b.zip", zipped(FILES))
    tab.do("set_excluded", table="cases", value="2013")
    tab.run()
    finding = str(next(fit_findings(tab.space.outcome.results.fit)))
    assert "cases reported, less the periods left out" in finding
    assert "293" in finding  # the file's 334, less 41


def with_figures(header, figure):
    return [["Name", "Year", "District", header], *([row[0], row[1][:4], row[3], figure(row)] for row in PEOPLE)]


@pytest.mark.parametrize("purpose", ["data", "population"])
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", csv(with_figures("District population", lambda row: 50_000 if row[3] == "North" else 80_000))),
        ("b.csv", csv(with_figures("Key population", lambda row: 1 + (row[2] == "F")))),
        ("c.csv", csv(SUMMARY) + '\n"Deaths in 2020: Zebedee 001 (born 1961-03-04) and one other"\n'),
        ("d.xlsx", workbook(Summary=SUMMARY, More=[["Case", 2018, 2019], *([row[0], 900, 40] for row in PEOPLE)])),
    ],
    ids=["populations", "codes", "footnote", "second sheet"],
)
def test_names_beside_populations_in_notes_or_on_another_sheet_are_not_stored(tab, name, content, purpose):
    tab.upload(name, content, purpose)
    if name.endswith("xlsx"):
        choose(tab, "sheet", "Summary")
    assert not names_on_disk(tab)


def test_a_name_that_means_something_else_in_another_model_is_not_carried_over(tab):
    tab.upload("study.zip", zipped(FILES | {"study.toml": "horizon = 2030\n" + STUDY + SCENARIO}))
    assert "cure" in tab.study["scenarios"]
    page = tab.upload("other.toml", MODEL_M.replace("treatment rate", "emigration"), "model")
    assert "More cures" in words(page).partition("Dropped:")[2]
    assert not tab.study.get("scenarios")
