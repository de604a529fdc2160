"""Reports as a paper takes them."""

import shutil
import subprocess

import pytest
from support import MODEL_M, yearly

import hepidemic as hp
from hepidemic.model import parse_model
from hepidemic.report.document import Section, Symbol, Table
from hepidemic.report.latex import to_latex


def test_names_are_mathematics_in_sentences_but_words_are_not():
    names = Table("names", "Names.", ["Name"], [[Symbol("delta")], [Symbol("A")]])
    text = to_latex("", [Section("S", ['A "case" of hepatitis delta dies at delta, and R0 falls.', names])])
    assert r"A ``case'' of hepatitis delta dies at $\delta$, and ${R}_{0}$ falls." in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_wide_and_long_tables_fit_the_page_after_one_run(tmp_path):
    wide = Table("wide", "Wide.", [f"Column number {i}" for i in range(14)], [[-1234.5] * 14] * 100)
    wordy = Table("wordy", "Wordy.", ["Name", "Meaning", "Source"], [["x", "many words " * 15, "more " * 30]] * 40)
    (tmp_path / "r.tex").write_text(to_latex("", [Section("S", [wide, wordy])]), encoding="utf-8")
    log = subprocess.run(["pdflatex", "-halt-on-error", "r.tex"], cwd=tmp_path, capture_output=True, check=True).stdout
    assert b"Overfull" not in log


def test_a_fit_and_a_ranking_have_reports_of_their_own(tmp_path):
    model = parse_model(MODEL_M)
    fit = hp.fit(model, {"cases": hp.Observation(yearly([100] * 4), "recruitment", "poisson")}, ["pi"])
    assert fit.band("cases")[:, 0] == pytest.approx([100 - 1.96 * 5, 100 + 1.96 * 5], abs=1.5)
    for result, table in ((fit, "estimates"), (hp.analyse_sensitivity(model, samples=50), "sensitivity-r0")):
        assert (hp.write_report(result, tmp_path / table).parent / "tables" / f"{table}.csv").exists()
