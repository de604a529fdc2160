// The numbers behind a panel, as rows and columns. The values on hover and the table both come from these.

import { hasCategories, hasYears } from "./chart-panels.js";

const DAY = 86_400_000;

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function swatch(colour, shape = "") {
  const made = element("i", { className: `swatch ${shape}` });
  made.style.background = colour ?? "none";
  return made;
}

function written(value) {
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e15)) return value.toExponential(3);
  return value.toLocaleString("en-US", size >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 4 });
}

const capitalised = (text) => (/^[a-z]+( |,|$)/.test(text) && text.length > 7 ? text[0].toUpperCase() + text.slice(1) : text);
export const hasTime = (panel) => panel.x?.type === "temporal" || hasYears(panel);

// Each row has a `title`, its place `at` on the axis, and `cells` by column. A curve that turns back has several.
export function valuesOf(panel, others) {
  const [columns, rows] = [new Map(), new Map()];
  for (const layer of panel.layers) {
    const entries = (hasCategories(panel) ? barsOf : pointsOf)(layer, panel, others);
    for (const { at, title, column, value, high } of entries) {
      if (!Number.isFinite(value)) continue;
      const text = Number.isFinite(high) ? `${written(value)} to ${written(high)}` : written(value);
      if (!rows.has(at)) rows.set(at, []);
      let row = rows.get(at).find(({ cells }) => (cells.get(column)?.text ?? text) === text);
      if (!row) rows.get(at).push((row = { at, title, cells: new Map() }));
      row.cells.set(column, { text, value });
      if (!columns.has(column)) columns.set(column, layer.mark.color);
    }
  }
  const listed = [...rows.values()].flat();
  if (hasCategories(panel)) {
    const ordered = panel.x.type === "ordinal" ? new Map([...columns].sort(([a], [b]) => a - b)) : columns;
    return { heading: "", columns: ordered, rows: listed };
  }
  const heading = capitalised(panel.x?.title ?? (hasTime(panel) ? "When" : "Time"));
  return { heading, columns, rows: listed.sort((a, b) => a.at - b.at) };
}

function barsOf({ rows, encoding: { x, x2, y, color } }) {
  return rows.map((row) => {
    const place = { at: row[y.field], title: row[y.field] };
    if (x.type === "ordinal") return { ...place, column: row[x.field], value: row[color.field] };
    const column = row.label ?? (x2 ? "Interval" : capitalised(x.title ?? "Value"));
    return { ...place, column, value: row[x.field], high: row[x2?.field] };
  });
}

function pointsOf(layer, panel, others) {
  const { x, y, y2 } = layer.encoding;
  if (!x || !y || layer.mark.type === "text") return [];
  const rows = layer.rows.filter((row) => Number.isFinite(row[x.field]) && Number.isFinite(row[y.field]));
  const titleOf = hasTime(panel) ? periodNamer(rows.map((row) => row[x.field]), !hasYears(panel)) : written;
  const column = nameOf(layer, panel, others);
  return rows.map((row) => {
    const at = row[x.field];
    return { at, title: titleOf(at), column, value: row[y.field], high: row[y2?.field] };
  });
}

// A layer without a name is called after the legend's entry of its colour, or else after the axis.
function nameOf(layer, panel, others) {
  if (layer.name) return /^\d+%$/.test(layer.name) ? `${layer.name} band` : layer.name;
  const twin = [panel, ...others].flatMap(({ layers }) => layers).find((each) => each.inLegend && each.mark.color === layer.mark.color);
  if (layer.encoding.y2) return twin ? `${twin.name}, interval` : "Interval";
  return twin?.name ?? capitalised(panel.y.title ?? "Value");
}

// A period's value is drawn at its middle, so its name follows from where the values stand and how far apart.
function periodNamer(places, areDates) {
  const dateOf = (x) => {
    if (areDates) return x;
    const month = Math.floor(12 * x + 1e-7);
    const [first, next] = [month, month + 1].map((each) => Date.UTC(2000, each - 24_000));
    return first + (12 * x - month) * (next - first);
  };
  const day = (date) => new Date(Math.round(date / 1000) * 1000).toISOString().slice(0, 10);
  const monthOf = (date) => {
    const [year, month] = day(date).split("-").map(Number);
    const [first, next] = [month - 1, month].map((each) => Date.UTC(year, each));
    return 12 * year + month - 1 + (date - first) / (next - first);
  };
  const dates = places.map(dateOf);
  const months = dates.map(monthOf);
  const stand = (values, offset, step, slack = 1e-3) =>
    values.every((value) => Math.abs((value - offset) / step - Math.round((value - offset) / step)) * step < slack);
  const days = dates.map((date) => date / DAY);
  let name = day;
  if (stand(months, 0, 12)) name = (date) => day(date).slice(0, 4);
  else if (months.length > 1 && stand(months, 1.5, 3)) name = (date) => `${day(date).slice(0, 4)}-Q${Math.floor((monthOf(date) % 12) / 3) + 1}`;
  else if (stand(months, 0, 0.5)) name = (date) => day(date).slice(0, 7);
  else if (days.length > 1 && stand(days, days[0], 7, 0.4) && stand(days, 0.5, 1, 0.25)) name = (date) => `Week from ${day(date - 3 * DAY)}`;
  return (x) => name(dateOf(x));
}

export function tableOf(panel, { heading, columns, rows }) {
  const names = [...columns.keys()];
  const header = element("tr", {}, element("th", { scope: "col" }, heading));
  header.append(...names.map((name) => element("th", { scope: "col", className: "number" }, name)));
  const body = element("tbody", {});
  for (const { title, cells } of rows) {
    const numbers = names.map((name) => element("td", { className: "number" }, cells.get(name)?.text ?? ""));
    body.append(element("tr", {}, element("th", { scope: "row" }, title), ...numbers));
  }
  const caption = [panel.title, panel.y?.title, panel.layers[0].encoding.color?.title].filter(Boolean).join(": ");
  return element("table", {}, element("caption", {}, capitalised(caption)), element("thead", {}, header), body);
}
