"""The building blocks of every chart, as Vega-Lite.

Colours are Okabe and Ito's, which colour-blind readers can tell apart.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hepidemic import calendar
from hepidemic.arrays import Array, plain
from hepidemic.calendar import Clock
from hepidemic.data import Series
from hepidemic.report.typeset import glyphs

Spec = dict[str, Any]
BLUE, ORANGE, GREEN, GREY, INK = "#0072B2", "#D55E00", "#009E73", "#6b7785", "#1f2a37"
PALETTE = [BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8c6d31"]
WIDTH = 680

_FONT = "Helvetica, Arial, Liberation Sans, sans-serif"
_TEXT = {
    "labelFontSize": 11.5,
    "titleFontSize": 12,
    "labelColor": "#46525f",
    "titleColor": "#46525f",
    "titleFontWeight": "normal",
}
_CONFIG = {
    "aria": False,  # Vega-Lite would paste axis titles into expressions. A figure's caption describes it instead.
    "font": _FONT,
    "view": {"stroke": None},
    "axis": {
        **_TEXT,
        "gridColor": "#e8ecf0",
        "domainColor": "#aab3bd",
        "tickColor": "#aab3bd",
        "labelLimit": 220,
    },
    "axisY": {"domain": False, "ticks": False, "labelPadding": 6, "titlePadding": 12, "tickCount": 5},
    "axisX": {"grid": False, "tickCount": 8},
    "legend": {
        **_TEXT,
        "orient": "top",
        "labelLimit": 260,
        "symbolOpacity": 1,
        "columnPadding": 28,
        "columns": 4,
    },
    "title": {"fontSize": 12, "fontWeight": "normal", "anchor": "start", "color": INK},
}


def scenario_colour(position: int) -> str:
    """The colour of the scenario in some position. The baseline comes first, and is grey."""
    return PALETTE[(position - 1) % len(PALETTE)] if position else GREY


def finish(spec: Spec) -> Spec:
    """A whole Vega-Lite chart, with the settings that all charts share."""
    return {
        "$schema": "https://vega.github.io/schema/vega-lite/v5.json",
        **spec,
        "config": _CONFIG,
        "background": "white",
    }


def rows(**columns: Any) -> Spec:
    """Inline data from columns of equal length. A single value fills its column."""
    count = max(len(c) for c in columns.values() if not np.isscalar(c))
    filled = [
        [c] * count if np.isscalar(c) else plain(c if isinstance(c, np.ndarray) else list(c)) for c in columns.values()
    ]
    return {"values": [dict(zip(columns, row, strict=True)) for row in zip(*filled, strict=True)]}


_NUMBER = (
    "datum.value == 0 ? '0' : abs(datum.value) < 1e-3 || abs(datum.value) >= 1e13 ? format(datum.value, '.3~e') : "
    "abs(datum.value) >= 1e9 ? format(datum.value / 1e9, '~g') + ' bn' : "
    "abs(datum.value) >= 1e6 ? format(datum.value / 1e6, '~g') + ' m' : format(datum.value, ',~g')"
)


def quantity(
    title: str | None, *, zero: bool = False, log: bool = False, ticks: int | None = None, **scale: Any
) -> Spec:
    """An axis of numbers."""
    label = f"datum.label == '' ? '' : {_NUMBER}"
    return {
        "type": "quantitative",
        "title": title,
        "scale": {**({"type": "log"} if log else {"zero": zero}), **scale},
        "axis": {"labelExpr": label, **({"tickCount": ticks} if ticks else {})},
    }


class Timeline:
    """A calendar axis: years over a long span, and dates over a short one."""

    def __init__(self, first: float, last: float, *, elapsed: bool = False) -> None:
        self.dated = last - first < 48 and not elapsed and first > 12 * 1000
        years = {"format": "d", "tickMinStep": 1} if not elapsed else {}
        self.axis: Spec = {
            "type": "quantitative",
            "title": None,
            "scale": {"zero": False, "nice": False},
            "axis": years,
        }
        if self.dated:
            self.axis = {
                "type": "temporal",
                "title": None,
                "scale": {"type": "utc"},
                "axis": {"format": "%b %Y" if last - first > 6 else "%d %b %Y"},
            }

    def __call__(self, instants: ArrayLike) -> Any:
        return calendar.to_days(instants) * 86_400_000 if self.dated else np.asarray(instants) / 12


def middles(series: Series) -> Array:
    """Where a period's value is drawn. A calendar year's stands on its own tick."""
    on_ticks = series.period == "year" and not (series.starts % 12).any()
    return series.starts if on_ticks or series.kind == "prevalence" else (series.starts + series.ends) / 2


def model_time(times: Array, unit: str, clock: Clock | None) -> tuple[Spec, Any]:
    """An axis for model times, and their positions on it. It is a calendar where the study has one."""
    if not clock:
        return quantity(f"{unit}s since the start", nice=False), times
    instants = [clock.instant(time) for time in times]
    line = Timeline(instants[0], instants[-1])
    return line.axis, line(instants)


class Plot:
    """Layers on one pair of axes. Layers that are given a label share a legend. See `called` for the others."""

    def __init__(self, x: Spec, y: Spec, *, height: int = 260, width: int = WIDTH, title: str | None = None) -> None:
        self.x, self.y = {"field": "x", **x}, {"field": "y", **y}
        self.layers: list[Spec] = []
        self.frame: Spec = {"width": width, "height": height, **({"title": title} if title else {})}
        self.colours: dict[str, str] = {}

    def _add(self, mark: Spec, colour: str, label: str | None, encoding: Spec | None = None, **columns: Any) -> "Plot":
        encoding = {"x": self.x, "y": self.y, **(encoding or {})}
        if label:
            self.colours.setdefault(label, colour)
            columns["label"], encoding["color"] = label, {"field": "label", "type": "nominal"}
        layer = {
            "data": rows(**columns),
            "mark": {**mark, "color": colour, "clip": "domain" in self.y.get("scale", {})},
        }
        self.layers.append(layer | {"encoding": {key: value for key, value in encoding.items() if value}})
        return self

    def line(self, x: ArrayLike, y: ArrayLike, colour: str = BLUE, label: str | None = None, **mark: Any) -> "Plot":
        order = {"order": {"field": "step"}}
        return self._add(
            {"type": "line", "strokeWidth": 2, **mark},
            colour,
            label,
            order,
            x=x,
            y=y,
            step=np.arange(np.size(x)),
        )

    def points(self, x: ArrayLike, y: ArrayLike, colour: str = INK, label: str | None = None, **mark: Any) -> "Plot":
        return self._add(
            {"type": "circle", "size": 14 if np.size(x) > 60 else 40, "opacity": 0.8, **mark},
            colour,
            label,
            x=x,
            y=y,
        )

    def band(
        self,
        x: ArrayLike,
        low: ArrayLike,
        high: ArrayLike,
        colour: str,
        label: str | None = None,
        opacity: float = 1,
    ) -> "Plot":
        mark = (
            {"type": "area", "opacity": opacity}
            if np.size(x) > 1
            else {"type": "rule", "strokeWidth": 10, "opacity": opacity}
        )
        return self._add(mark, colour, label, {"y2": {"field": "high"}}, x=x, y=low, high=high)

    def whiskers(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str = BLUE) -> "Plot":
        return self._add(
            {"type": "rule", "strokeWidth": 1.5},
            colour,
            None,
            {"y2": {"field": "high"}},
            x=x,
            y=low,
            high=high,
        )

    def level(self, y: float) -> "Plot":
        return self._add({"type": "rule", "strokeDash": [4, 4]}, GREY, None, {"x": None}, y=[y])

    def labels(self, x: ArrayLike, y: ArrayLike, texts: Sequence[str]) -> "Plot":
        mark = {"type": "text", "align": "left", "dx": 7, "dy": -9, "fontSize": 11.5}
        return self._add(mark, INK, None, {"text": {"field": "text"}}, x=x, y=y, text=texts)

    def called(self, name: str) -> "Plot":
        """Name the last layer, for where its values are read off. The name is not drawn."""
        self.layers[-1]["description"] = name
        return self

    def spec(self) -> Spec:
        scale = {"domain": list(self.colours), "range": list(self.colours.values())}
        lines = all(layer["mark"]["type"] == "line" for layer in self.layers if "color" in layer["encoding"])
        symbols = (
            {"symbolType": "stroke", "symbolStrokeWidth": 3}
            if lines
            else {"symbolType": "circle", "symbolStrokeWidth": 0, "columns": 5}
        )
        for layer in self.layers:
            if "color" in layer["encoding"]:
                layer["encoding"]["color"] |= {
                    "scale": scale,
                    "title": None,
                    "legend": symbols,
                }
        return {**self.frame, "layer": self.layers}


def panels(plots: Sequence[Plot], columns: int = 2) -> Spec:
    """One chart with some plots in a grid."""
    return finish({"concat": [plot.spec() for plot in plots], "columns": columns, "spacing": 24})


def tornado(
    values: Mapping[str, float],
    title: str,
    intervals: Mapping[str, tuple[float, float]] | None = None,
    most: int = 15,
) -> Spec:
    """Bars in order of size, with the positive and the negative in different colours."""
    names = sorted((name for name in values if np.isfinite(values[name])), key=lambda name: -abs(values[name]))[:most]
    y = {"field": "name", "type": "nominal", "sort": None, "title": None}
    x = {"field": "value", **quantity(title, zero=True), "axis": {"grid": True}}
    colour = {"condition": {"test": "datum.value > 0", "value": ORANGE}, "value": BLUE}
    low, high = ([(intervals or {}).get(name, (None, None))[side] for name in names] for side in (0, 1))
    layers = [
        {"mark": {"type": "bar", "height": 13}, "encoding": {"x": x, "y": y, "color": colour}},
        {
            "mark": {"type": "rule", "color": INK},
            "encoding": {"x": x | {"field": "low"}, "x2": {"field": "high"}, "y": y},
        },
    ]
    data = rows(
        name=list(map(glyphs, names)) if len(set(map(glyphs, names))) == len(names) else names,
        value=[values[name] for name in names],
        low=low,
        high=high,
    )
    return finish({"data": data, "layer": layers[: 2 if intervals else 1], "width": WIDTH - 60, "height": {"step": 21}})


def bars(names: Sequence[str], groups: Mapping[str, Array], title: str) -> Spec:
    """For each name, one bar from each group."""
    values = [row for label, own in groups.items() for row in rows(name=names, label=label, value=own)["values"]]
    colours = {"domain": list(groups), "range": [GREY, *PALETTE]}
    encoding = {
        "x": {"field": "value", **quantity(title, zero=True), "axis": {"grid": True}},
        "y": {"field": "name", "type": "nominal", "sort": None, "title": None},
        "yOffset": {"field": "label", "sort": None},
        "color": {"field": "label", "type": "nominal", "title": None, "scale": colours},
    }
    frame = {"width": WIDTH - 60, "height": len(names) * (9 * len(groups) + 10)}
    return finish({"data": {"values": values}, "mark": "bar", "encoding": encoding, **frame})


def heat_map(values: Mapping[str, Mapping[int, float]], title: str, middle: float | None = None) -> Spec:
    """Regions down and years across, on a log scale. With a `middle`, the colours diverge from it."""
    cells = [(region, year, value) for region, own in values.items() for year, value in own.items() if value > 0]
    regions, years, sizes = zip(*cells, strict=True) if cells else ((), (), ())
    reach = max((max(size / middle, middle / size) for size in sizes), default=2) if middle else 0
    scale = {"scheme": "blueorange", "domain": [middle / reach, middle * reach]} if middle else {"scheme": "viridis"}
    encoding = {
        "x": {"field": "year", "type": "ordinal", "title": None, "axis": {"labelAngle": 0, "labelOverlap": True}},
        "y": {
            "field": "region",
            "type": "nominal",
            "title": None,
            "sort": {"op": "median", "field": "value", "order": "descending"},
        },
        "color": {
            "field": "value",
            "type": "quantitative",
            "title": title,
            "scale": {"type": "log", **scale},
            "legend": {"format": "~g", "gradientLength": 300},
        },
    }
    data = rows(region=regions, year=years, value=sizes)
    return finish(
        {
            "data": data,
            "mark": {"type": "rect", "stroke": "white"},
            "encoding": encoding,
            "width": WIDTH - 80,
            "height": {"step": 16},
        }
    )
