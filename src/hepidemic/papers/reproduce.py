"""`reproduce`: every claim of a paper, and then the rest of its report."""

import os
from collections.abc import Iterable, Mapping

from hepidemic.analysis.assumptions import r0_warnings
from hepidemic.errors import HepidemicError, InputError, Notice, listing, suggest
from hepidemic.papers.claims import judge, one_line
from hepidemic.papers.evaluation import fill_template, guard_arithmetic
from hepidemic.papers.exhibits import exhibit
from hepidemic.papers.folder import Folder
from hepidemic.papers.functions import lookups, models, sampling  # noqa: F401 - each adds its functions to the formulas
from hepidemic.papers.result import Exhibit, Explanation, Reproduction
from hepidemic.papers.setting import Setting
from hepidemic.parallel import Workers
from hepidemic.progress import stage


def reproduce(
    paper: str | os.PathLike[str],
    parameters: Mapping[str, float] | None = None,
    *,
    claims: Iterable[str] | None = None,
    workers: Workers = None,
) -> Reproduction:
    """Redo a published analysis. Nothing is written: see `write_report`.

    Args:
        paper: A packaged paper's name, or the path of a folder with a claims file.
        parameters: Values that replace the printed ones wherever they occur.
        claims: The claims wanted, or groups of them such as "table4". The tables, figures and refits are then left out.
        workers: A number of threads, or an executor. It does not change the result.

    Returns:
        A `Reproduction`.

    Examples:
        >>> import pathlib
        >>> import hepidemic as hp
        >>> _ = pathlib.Path("claims.toml").write_text('''
        ... title = "An example"
        ... model = "sunday_sacr"
        ... claims.r0 = { printed = 2.31, compute = "r0" }
        ... ''')
        >>> (claim,) = hp.reproduce(".").claims.values()
        >>> claim.verdict, round(claim.computed, 3)
        ('reproduces', 2.312)
    """
    folder = Folder.read(paper, parameters or {}, workers)
    file, base, chosen = folder.file, Setting.of(folder), _chosen(folder, claims)
    notices, judged, exhibits = [], {}, []
    if folder.overrides:
        changed = listing(f"{name} = {value:g}" for name, value in folder.overrides.items())
        notices.append(Notice("values_set", f"With {changed}, these numbers and verdicts are not those of the paper."))

    def words(template: str, key: str) -> str:
        try:
            with guard_arithmetic():
                return fill_template(template, base)
        except HepidemicError as error:
            notices.append(Notice("text_failed", f"The text of {key} is left out: {one_line(error)}"))
            return ""

    with stage("Checking the claims", len(chosen)) as advance:
        for name in chosen:
            claim, failure = judge(name, file.claims[name], base)
            judged[claim.id] = claim
            if failure:
                notices.append(Notice("claim_failed", f"The claim {name} cannot be computed: {failure}"))
            advance(1)
    report = file.report if claims is None else []
    with stage("Working out the tables and figures", len(file.report)) as advance:
        for number, table in enumerate(report, 1):
            try:
                exhibits.append(exhibit(table, base))
            except HepidemicError as error:
                exhibits.append(Exhibit(table.title, f"This part cannot be computed: {one_line(error)}"))
                notices.append(Notice("exhibit_failed", f"Item {number} of the report is left out: {one_line(error)}"))
            advance(1)
    explained = [claim for claim in judged.values() if claim.cause in ("demonstrated", "inferred")]
    readings = {
        name: Explanation(
            each.title,
            words(each.about, f"readings.{name}"),
            each.kind,
            each.inferred,
            [claim.id for claim in explained if name in claim.readings],
        )
        for name, each in file.readings.items()
        if claims is None or any(name in (*file.claims[id].case, *file.claims[id].readings) for id in chosen)
    }
    # The summary draws conclusions about the paper as printed, which other values need not bear out.
    summary = [words(text, "summary") for text in file.summary] if claims is None and not folder.overrides else []
    for name in sorted(folder.unfinished):
        message = (
            f"A refit was still improving when it had used the {file.ranges[name].steps} steps that the claims file "
            f"allows it in [ranges.{name}]. Its values are not an optimum."
        )
        notices.append(Notice("search_unfinished", message))
    for name, (missing, samples) in sorted(folder.incomplete.items()):
        message = (
            f"In [ranges.{name}], {missing:,} of {samples:,} samples give no value. PRCC describes the rest alone."
        )
        notices.append(Notice("samples_left_out", message))
    if "r0 function" in base.cache:
        doubts = r0_warnings(base.first, models.r0_of(base))
        notices += [each for each in doubts if each.code in ("new_infections_guessed", "assumption_fails")]
    return Reproduction(
        paper=folder.name,
        title=file.title or folder.name,
        citation=file.citation.strip(),
        about=file.about.strip(),
        model=base.first,
        sha256=folder.sha256,
        seed=file.seed,
        parameters=folder.overrides,
        claims=judged,
        readings=readings,
        summary=list(filter(None, summary)),
        exhibits=exhibits,
        studies=folder.studies,
        warnings=(*notices, *base.first.warnings),
    )


def _chosen(folder: Folder, wanted: Iterable[str] | None) -> list[str]:
    known = list(folder.file.claims)
    if wanted is None:
        return known
    chosen = []
    for text in [wanted] if isinstance(wanted, str) else wanted:
        name = text.strip() if text.strip() in known else text.strip().removeprefix(f"{folder.name}.")
        if not (found := [name] if name in known else [each for each in known if each.startswith(f"{name}.")]):
            near, hint = suggest(name, known), f"Its claims are {listing(known, len(known))}."
            raise InputError(f'{folder.name} has no claim "{text}"', hint=f"{near} {hint}" if "?" in near else hint)
        chosen += found
    return list(dict.fromkeys(chosen))
