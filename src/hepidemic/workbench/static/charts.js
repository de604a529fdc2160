// Draws the Vega-Lite charts that the server sends, at the page's width, with buttons for zoom and for the table.
// If only a chart's numbers change, it is not built again.

import { definitionOf, panelsOf, wholeOf } from "./chart-panels.js";
import { hideValues, listen } from "./chart-pointer.js";
import { element, swatch, tableOf, valuesOf } from "./chart-values.js";

const GAP = 12; // pixels between panels
const DEEPEST = 500; // times that a chart can be magnified
// Vega looks labels up in plain objects, so one named like a method of those gets a space.
const INHERITED = new RegExp(`"(${Object.getOwnPropertyNames(Object.prototype).join("|")})"`, "g");
const library = new Promise((resolve, reject) => {
  document.head.append(element("script", { src: "/assets/vega.js", onload: resolve, onerror: reject }));
});
const drawn = new Map();

const resizes = new ResizeObserver((entries) => {
  for (const { target, contentRect } of entries) {
    const chart = drawn.get(target);
    if (!chart || !contentRect.width || Math.floor(contentRect.width) === chart.width) continue;
    chart.width = Math.floor(contentRect.width);
    chart.redraw();
  }
});

// One panel in the page. `shown` is the stretch of x that it is zoomed to, if any.
class Plot {
  constructor(chart) {
    this.chart = chart;
    this.holder = element("div", { className: "plot", tabIndex: 0, role: "img" });
    this.holder.ariaLabel = "Chart. The left and right arrow keys read its values.";
    listen(this, (stretch) => {
      this.zoomTo(stretch);
      chart.redraw();
    });
  }

  take(panel, opening) {
    const subject = JSON.stringify([panel.title, panel.x, panel.y?.title, panel.extent]);
    if (subject !== this.subject) Object.assign(this, { opening, shown: opening, focus: undefined });
    Object.assign(this, { panel, subject, known: undefined });
  }

  values() {
    return (this.known ??= valuesOf(this.panel, this.chart.plots.map(({ panel }) => panel)));
  }

  zoomTo(stretch) {
    const [first, last] = wholeOf(this.panel);
    if (!stretch || (stretch[0] <= first && stretch[1] >= last)) this.shown = undefined;
    else if (this.isLog || this.panel.x.type === "ordinal" || stretch[1] - stretch[0] > (last - first) / DEEPEST) this.shown = stretch;
  }

  get isLog() {
    return this.panel.x?.scale?.type === "log";
  }

  // Stretches the view by a factor, about the value last pointed at, and then shifts it by a share of its width.
  move(factor, shift) {
    const [to, from] = this.isLog ? [Math.log, Math.exp] : [Number, Number];
    const [first, last] = wholeOf(this.panel).map(to);
    const [low, high] = this.shown?.map(to) ?? [first, last];
    const [span, focus] = [(high - low) * factor, to(this.focus)];
    if (!(span > 0) || (this.panel.x.type === "ordinal" && span < 1)) return;
    const centre = factor < 1 && focus >= low && focus <= high ? focus : (low + high) / 2;
    const begin = Math.max(first, Math.min(last - span, centre + (shift - 0.5) * span));
    this.zoomTo(span >= last - first ? undefined : [from(begin), from(begin + span)]);
  }

  async draw(config, width) {
    const { frame, tables } = definitionOf(this.panel, config, width, this.shown, this.shown === this.opening);
    const contents = tables.map((rows) => JSON.stringify(rows));
    if (frame === this.frame) {
      tables.forEach((rows, i) => contents[i] === this.contents[i] || this.view.data(`table${i}`, rows));
      await this.view.runAsync();
    } else {
      const datasets = Object.fromEntries(tables.map((rows, i) => [`table${i}`, rows]));
      const canvas = element("div", {});
      // With `ast`, expressions are interpreted, so the page never needs to turn text into code.
      const plain = { actions: false, tooltip: false, hover: false, defaultStyle: false, config: { aria: false } };
      const options = { mode: "vega-lite", renderer: "svg", ast: true, ...plain };
      const { view } = await vegaEmbed(canvas, { ...JSON.parse(frame), datasets }, options);
      this.view?.finalize();
      this.view = view;
      this.holder.replaceChildren(canvas);
    }
    Object.assign(this, { frame, contents });
  }
}

class Chart {
  constructor(place) {
    Object.assign(this, { place, width: place.clientWidth, plots: [] });
    const button = (text, name, act) => element("button", { type: "button", title: name, ariaLabel: name, onclick: act }, text);
    const change = (act) => () => {
      this.plots.forEach(act);
      this.redraw();
    };
    this.whileZoomed = [
      button("Show all", "Show all", change((plot) => plot.zoomTo(undefined))),
      button("‹", "Move left", change((plot) => plot.move(1, -0.5))),
      button("›", "Move right", change((plot) => plot.move(1, 0.5))),
      button("Zoom out", "Zoom out", change((plot) => plot.move(2, 0))),
    ];
    this.zoomIn = button("Zoom in", "Zoom in", change((plot) => plot.move(0.5, 0)));
    this.zoomIn.title = "Zoom in, or drag across the chart";
    this.toggle = button("Table", "Table", () => {
      this.numbers.hidden = !this.numbers.hidden;
      this.showNumbers();
    });
    this.legend = element("div", { className: "key" });
    this.grid = element("div", { className: "plots" });
    this.numbers = element("div", { className: "numbers", hidden: true, tabIndex: 0, role: "group", ariaLabel: "The chart’s numbers" });
    const tools = element("div", { className: "tools" }, ...this.whileZoomed, this.zoomIn, this.toggle);
    this.parts = [element("div", { className: "above" }, this.legend, tools), this.grid, this.numbers];
  }

  async take(text) {
    this.definition = JSON.parse(text.replace(INHERITED, '"$1 "'));
    const panels = panelsOf(this.definition);
    for (const { view, holder } of this.plots.splice(panels.length)) {
      view?.finalize();
      holder.remove();
    }
    panels.forEach((panel, i) => (this.plots[i] ??= new Plot(this)).take(panel, this.definition.usermeta?.opening));
    await this.draw();
    this.showLegend();
    this.showNumbers();
    if (this.place.firstChild !== this.parts[0]) this.place.replaceChildren(...this.parts);
    this.text = text;
  }

  redraw() {
    drawing = drawing.then(() => this.draw()).catch(console.error);
  }

  async draw() {
    hideValues();
    const fitting = Math.floor(this.width / (0.9 * this.plots[0]?.panel.width + 40));
    const columns = Math.max(1, Math.min(fitting, this.plots.length, this.definition.columns ?? 1));
    const width = Math.max(160, Math.floor((this.width - GAP * (columns - 1)) / columns));
    for (const plot of this.plots) {
      await plot.draw(this.definition.config, width);
      if (!plot.holder.parentNode) this.grid.append(plot.holder);
    }
    this.grid.style.gridTemplateColumns = `repeat(${columns}, minmax(0, 1fr))`;
    const isWhole = this.plots.every(({ shown }) => !shown);
    if (isWhole && this.whileZoomed.includes(document.activeElement)) this.zoomIn.focus();
    for (const button of this.whileZoomed) if (button.hidden !== isWhole) button.hidden = isWhole;
  }

  showLegend() {
    const entries = new Map();
    for (const { name, mark, inLegend } of this.plots.flatMap(({ panel }) => panel.layers)) {
      const key = `${mark.color} ${name}`;
      if (inLegend && !entries.has(key)) entries.set(key, element("span", {}, swatch(mark.color, mark.type), name));
    }
    const listed = [...entries.keys()].join("\n");
    if (listed !== this.listed) this.legend.replaceChildren(...entries.values());
    this.listed = listed;
  }

  showNumbers() {
    const isOpen = String(!this.numbers.hidden);
    if (this.toggle.ariaExpanded !== isOpen) this.toggle.ariaExpanded = isOpen;
    if (!this.numbers.hidden) this.numbers.replaceChildren(...this.plots.map((plot) => tableOf(plot.panel, plot.values())));
  }
}

function forget(place) {
  for (const { view } of drawn.get(place)?.plots ?? []) view?.finalize();
  drawn.delete(place);
  resizes.unobserve(place);
}

async function draw(place) {
  const text = place.dataset.chart;
  if (!text || (drawn.get(place)?.text === text && place.firstChild)) return;
  if (!drawn.has(place)) {
    drawn.set(place, new Chart(place));
    resizes.observe(place);
  }
  await drawn.get(place).take(text);
}

let drawing = Promise.resolve();

// Charts in closed sections wait until those are opened.
export function drawCharts() {
  drawing = drawing.then(async () => {
    for (const place of drawn.keys()) if (!place.isConnected || !place.matches(".chart")) forget(place);
    for (const place of document.querySelectorAll(".chart")) {
      if (place.closest("details:not([open])")) continue;
      try {
        await library;
        await draw(place);
      } catch (error) {
        console.error(error);
        forget(place);
        place.textContent = "This chart could not be drawn. Its numbers are in the workbook.";
      }
    }
  });
  return drawing;
}

document.addEventListener("toggle", drawCharts, true);
