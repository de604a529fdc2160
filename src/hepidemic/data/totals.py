"""Adding the rows that share a period, without counting any total twice."""

import numpy as np
import pandas as pd

from hepidemic.data.facts import LABEL
from hepidemic.data.options import as_flag
from hepidemic.data.words import is_total, means
from hepidemic.errors import Notice, listing

_MINOR = 0.02  # a missing part that is usually a smaller share than this does not void the sum


def distinguishing(frame: pd.DataFrame, labels: list[str]) -> dict[str, list[str]]:
    """The labels that tell rows apart, finest first, each with the coarser ones that follow from it."""
    sizes = {name: frame[name].nunique() for name in labels}
    distinct: dict[str, list[str]] = {}
    for name in sorted((name for name in labels if sizes[name] > 1), key=lambda name: -sizes[name]):
        finer = next((other for other in distinct if len(frame[[other, name]].drop_duplicates()) == sizes[other]), None)
        distinct.setdefault(finer or name, []).append(name)
    return distinct


def totals_among(frame: pd.DataFrame, name: str, aliases: list[str], keys: list[str]) -> set[str]:
    """The labels that are totals: by their wording, or because they equal the sum of all the others."""
    pairs = frame[list(dict.fromkeys([name, *aliases]))].drop_duplicates()
    worded = {row[0] for row in pairs.itertuples(index=False) if any(map(is_total, row))}
    if worded and len(worded) < pairs[name].nunique():
        return worded
    sums = frame.groupby([*keys, name])["value"].sum()
    halves = sums[(sums * 2 == sums.groupby(level=keys).transform("sum")) & (sums > 0)]
    parts = (sums > 0).groupby(level=keys).sum()
    telling = int((parts > 2).sum())  # with one other part, equality would only mean a tie
    for label, matched in halves[(sums > 0).groupby(level=keys).transform("sum")[halves.index] > 2].groupby(level=name):
        if len(matched) >= 0.9 * telling and matched.sum() >= (200 if telling < 3 else 10):
            return {str(label)}
    return set()


def why_not_added(frame: pd.DataFrame, labels: list[str]) -> str:
    """What speaks against adding a series' rows, if anything. Estimated numbers of cases have decimals too."""
    if (frame["role"] == "rate").any():
        return "is a rate"
    if not ((frame["value"].dropna() % 1 != 0).mean() > 0.9 and distinguishing(frame, labels)):
        return ""
    units = [
        frame[label].unique()
        for label in ["measure", *(name for name in labels if means(name[len(LABEL) :], "measure"))]
    ]
    counted = any(all(means(text, "count") and not means(text, "deaths") for text in texts) for texts in units)
    return "" if counted else "has decimals and is not called a number of cases, so it may be a rate"


def add_up(frame: pd.DataFrame, labels: list[str], name: str, notices: list[Notice]) -> pd.DataFrame:
    """One row for each start, with its value and its first row in the file."""
    distinct = distinguishing(frame, labels)
    keys = ["start", *distinct]
    repeated = frame.duplicated(keys)
    if repeated.any():
        rows = listing(frame["row"][repeated].unique(), 5)
        message = (
            f"In {name}, a period is repeated (row {rows}), and its rows are added. If one is a copy or a "
            "correction, remove it."
        )
        notices.append(Notice("repeated_period", message))
    flags = {
        label: totals_among(frame, label, aliases, [key for key in keys if key != label])
        for label, aliases in distinct.items()
    }
    frame = frame.groupby(keys, as_index=False).agg(
        value=("value", "sum"), known=("value", "count"), size=("value", "size"), row=("row", "min")
    )
    frame["value"] = frame["value"].where(frame["known"] == frame["size"])
    for label in distinct:
        keys.remove(label)
        frame = _collapse(frame, label, keys, flags[label], name, notices)
    return frame


def _collapse(
    frame: pd.DataFrame, label: str, keys: list[str], totals: set[str], name: str, notices: list[Notice]
) -> pd.DataFrame:
    is_sum = frame[label].isin(totals)
    typical = frame["value"].where(~is_sum).groupby(frame[label]).transform("mean")
    share = (typical / max(typical.groupby(frame[label]).first().sum(), 1e-300)).fillna(0)
    parts = frame.assign(
        part=frame["value"].where(~is_sum),
        whole=frame["value"].where(is_sum),
        lost=share.where(frame["value"].isna() & ~is_sum),
    )
    sums = parts.groupby(keys, as_index=False).agg(
        part=("part", "sum"),
        known=("part", "count"),
        whole=("whole", "max"),
        lost=("lost", "sum"),
        gaps=("lost", "count"),
        row=("row", "min"),
    )
    part, whole = sums["part"].where(sums["known"] > 0), sums["whole"]
    complete = (sums["gaps"] == 0) & part.notna()
    title = label.removeprefix(LABEL)
    compared = complete & whole.notna()
    wrong = compared & ~np.isclose(part, whole)
    # A total stands in for missing parts, unless it is known to cover more than they do.
    fallback = whole if wrong.sum() <= 0.5 * compared.sum() else whole * np.nan
    sums["value"] = part.where(complete | (fallback.isna() & (sums["lost"] < _MINOR)), fallback)
    if wrong.any() and (part[wrong] > whole[wrong]).mean() > 0.5 and wrong.sum() > 0.5 * compared.sum():
        sums["value"] = whole.where(whole.notna(), sums["value"])
        message = (
            f"The rows of {title} add up to more than the file's total for {name}, so they overlap. The total is used."
        )
        notices.append(Notice("total_mismatch", message))
    elif wrong.any():
        message = (
            f"In {name}, the rows of {title} do not add up to the file's total in {wrong.sum()} of "
            f"{compared.sum()} places (near row "
            f"{sums['row'][wrong].iloc[0]}: {part[wrong].iloc[0]:,.10g} against {whole[wrong].iloc[0]:,.10g}). "
            "The sum of the rows is used; "
            f"for the total, add {as_flag('where', title + '=' + min(totals))}."
        )
        notices.append(Notice("total_mismatch", message))
    if (partial := (sums["gaps"] > 0) & fallback.isna() & sums["value"].notna()).any():
        message = (
            f"In {partial.sum()} sums for {name}, a small part ({title}) is missing and is left out, so they may be "
            "slightly low."
        )
        notices.append(Notice("partial_sum", message))
    aside = f" {listing(sorted(totals), 3)} is a total, and is set aside." if totals else ""
    added = (
        f"Rows that differ in {title} are added.{aside} Use {as_flag('where')} or {as_flag('by')} to keep them apart."
    )
    notices.append(Notice("rows_added", f"The series are added.{aside}" if title == "column" else added))
    return sums[[*keys, "value", "row"]]
