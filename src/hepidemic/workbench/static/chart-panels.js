// A report's Vega-Lite chart as separate panels, each of which can be given any width and any stretch of its x axis.

const LETTER = 6.3; // pixels, in a title

export function panelsOf(chart) {
  let parts = chart.concat ?? [chart];
  if (chart.facet) {
    const groups = Map.groupBy(chart.data.values, (row) => row[chart.facet.field]);
    parts = [...groups].map(([title, values]) => ({ ...chart.spec, title, height: 110, width: 190, data: { values } }));
  }
  return parts.map(({ width, height, title, padding, ...part }) => {
    const layers = (part.layer ?? [part]).map((layer) => layerOf(layer, part.data));
    const [x, y] = ["x", "y"].map((channel) => layers.find((layer) => layer.encoding[channel])?.encoding[channel]);
    return { width, height, title, padding, layers, x, y, extent: extentOf(layers.flatMap(xValues)) };
  });
}

// A layer of one colour gives up its legend, since the page draws one that can wrap.
function layerOf({ mark, encoding, data, description }, shared) {
  const rows = (data ?? shared).values;
  if (!mark.color || encoding.color?.field !== "label") {
    return { mark: mark.type ? mark : { type: mark }, encoding, rows, name: description };
  }
  const { color, ...rest } = encoding;
  return { mark, encoding: rest, rows, name: rows[0]?.label, inLegend: rows.length > 0 };
}

const valuesOf = (rows, ...channels) => channels.flatMap((each) => (each?.field ? rows.map((row) => row[each.field]) : []));
const xValues = ({ rows, encoding }) => valuesOf(rows, encoding.x, encoding.x2);

function extentOf(values) {
  const widen = ([low, high], value) => [Math.min(low, value), Math.max(high, value)];
  return values.filter(Number.isFinite).reduce(widen, [Infinity, -Infinity]);
}

export const hasCategories = (panel) => panel.y?.type === "nominal";
export const hasYears = (panel) => panel.x?.axis?.format === "d";

// What "Show all" shows. Bars begin at zero, whatever their lengths.
export function wholeOf(panel) {
  return panel.x?.scale?.zero ? extentOf([0, ...panel.extent]) : panel.extent;
}

// The panel as Vega-Lite without its numbers, and those numbers. `shown` is a stretch of x, or nothing for all of it.
export function definitionOf(panel, config, width, shown, keepsZero) {
  const isGrid = panel.x?.type === "ordinal";
  const within = (row) => row[panel.x.field] >= shown[0] && row[panel.x.field] <= shown[1];
  const tables = panel.layers.map(({ rows }) => (shown && isGrid ? rows.filter(within) : rows));
  const stretch = isGrid ? undefined : shown;
  const heights = stretch && !hasCategories(panel) ? heightsWithin(panel, stretch, keepsZero) : undefined;
  const ticks = ticksOf(panel, config, width, stretch);
  const layer = panel.layers.map(({ mark, encoding }, i) => {
    const { x, y, color } = encoding;
    const own = { ...encoding };
    if (x && !isGrid) own.x = { ...x, axis: { ...x.axis, ...ticks } };
    if (x && stretch) own.x.scale = { ...x.scale, domain: stretch, zero: false, nice: false, padding: 0 };
    if (y && heights) own.y = { ...y, scale: { ...y.scale, domain: heights, zero: false, nice: true } };
    if (color?.legend?.gradientLength) own.color = { ...color, legend: { ...color.legend, gradientLength: width / 2, labelExpr: "format(datum.value, '~g')" } };
    return { mark: stretch ? { ...mark, clip: true } : mark, encoding: own, data: { name: `table${i}` } };
  });
  const { padding, height } = panel;
  const size = padding
    ? { autosize: "none", padding, width: width - padding.left - padding.right }
    : { autosize: { type: "fit-x", contains: "padding" }, width };
  const title = panel.title && wrapped(panel.title, (width - 20) / LETTER);
  const axis = { ...config.axis, labelLimit: Math.min(config.axis.labelLimit, 0.4 * width) };
  return { frame: JSON.stringify({ ...size, height, title, layer, config: { ...config, axis } }), tables };
}

// The y axis fits what is in view, within any limits that the chart sets itself.
function heightsWithin(panel, [first, last], keepsZero) {
  const values = panel.layers.flatMap(({ rows, encoding: { x, y, y2 }, mark }) => {
    if (!x) return [];
    const side = (row) => (row[x.field] < first ? -1 : row[x.field] > last ? 1 : 0);
    const isCurve = ["line", "area"].includes(mark.type);
    const crosses = (row, i) => [rows[i - 1], rows[i + 1]].some((next) => next && side(next) !== side(row));
    return valuesOf(rows.filter((row, i) => !side(row) || (isCurve && crosses(row, i))), y, y2);
  });
  const { domain = [-Infinity, Infinity], zero, type } = panel.y.scale ?? {};
  const [low, high] = extentOf(zero && keepsZero ? [0, ...values] : values.filter((value) => type !== "log" || value > 0));
  const heights = [Math.max(low, domain[0]), Math.min(high, domain[1])];
  return heights[0] < heights[1] ? heights : undefined;
}

// As many ticks as there is room for. A short stretch of years is marked in months.
function ticksOf(panel, config, width, stretch) {
  const room = Math.max(2, Math.floor((width - 60) / 75));
  const tickCount = Math.min(panel.x?.axis?.tickCount ?? config.axisX.tickCount, room);
  const isYearly = () => panel.layers.flatMap(xValues).every(Number.isInteger);
  if (!stretch || !hasYears(panel) || stretch[1] - stretch[0] > 3.5 || isYearly()) return { tickCount };
  const [first, last] = stretch.map((year) => 12 * year);
  const step = [1, 2, 3, 6].find((months) => (last - first) / months <= room) ?? 12;
  const values = [];
  for (let month = Math.ceil(first / step) * step; month <= last; month += step) values.push(month / 12);
  return { values, tickCount: values.length + 1, tickMinStep: 0.01, labelExpr: "utcFormat(utc(2000, round(12 * datum.value) - 24000, 1), '%b %Y')" };
}

function wrapped(text, letters) {
  const lines = [];
  for (const word of String(text).split(" ")) {
    if (lines.length && lines.at(-1).length + word.length < letters) lines.push(`${lines.pop()} ${word}`);
    else lines.push(word);
  }
  return lines;
}
