// What a pointer, a finger and the arrow keys do on a panel: show the nearest values, or pick a stretch to zoom into.

import { hasCategories } from "./chart-panels.js";
import { element, hasTime, swatch } from "./chart-values.js";

const LEAST_DRAG = 12; // pixels
const tip = element("div", { id: "chart-tip", role: "status", hidden: true });
const guide = element("div", { className: "guide" });
document.body.append(tip);

export function hideValues() {
  if (tip.hidden) return;
  tip.hidden = true;
  guide.remove();
}

addEventListener("scroll", hideValues, true);
document.addEventListener("pointerdown", hideValues, true);

const nearest = (items, distance) => items.reduce((best, each) => (distance(each) < distance(best) ? each : best), items[0]);
const middle = (scale, value) => scale(value) + (scale.bandwidth?.() ?? 0) / 2;

// `plot` has the panel, its Vega `view`, its `holder` in the page and its `values()`.
export function listen(plot, zoomTo) {
  const { holder } = plot;
  let [start, current] = [null, null];

  const corner = () => {
    const [padding, origin] = [plot.view.padding(), plot.view.origin()];
    return [padding.left + origin[0], padding.top + origin[1]];
  };
  const placeOf = (event) => {
    const [box, [left, top]] = [holder.getBoundingClientRect(), corner()];
    return [Math.max(0, Math.min(plot.view.width(), event.clientX - box.left - left)), event.clientY - box.top - top];
  };
  const xAt = (pixel) => {
    const x = plot.view.scale("x");
    return x.bandwidth ? nearest(x.domain(), (value) => Math.abs(middle(x, value) - pixel)) : +x.invert(pixel);
  };
  const inView = () => {
    const [x, { rows }] = [plot.view.scale("x"), plot.values()];
    return hasCategories(plot.panel) ? rows : rows.filter(({ at }) => x(at) > -1 && x(at) < plot.view.width() + 1);
  };

  function mark(x, y, width, height) {
    const [left, top] = corner();
    Object.assign(guide.style, { left: `${left + x}px`, top: `${top + y}px`, width: `${width}px`, height: `${height}px` });
    holder.append(guide);
  }

  function rowAt([across, down]) {
    const [x, y] = [plot.view.scale("x"), plot.view.scale("y")];
    if (hasCategories(plot.panel)) return nearest(inView(), ({ at }) => Math.abs(middle(y, at) - down));
    const gap = ({ cells }) => Math.min(...[...cells.values()].map(({ value }) => Math.abs(y(value) - down)));
    const weight = hasTime(plot.panel) ? 0.001 : 1;
    return nearest(inView(), (row) => Math.hypot(x(row.at) - across, weight * gap(row)));
  }

  function show(row, pointer) {
    if (!(current = row)) return;
    const { view, panel } = plot;
    const { heading, columns } = plot.values();
    const only = pointer && panel.x.type === "ordinal" ? xAt(pointer[0]) : undefined;
    const lines = [...row.cells].filter(([name]) => only === undefined || name === only);
    const title = heading && !hasTime(panel) ? `${heading}: ${row.title}` : row.title;
    const line = ([name, { text }]) => element("div", {}, swatch(columns.get(name)), element("span", {}, name), element("b", {}, text));
    tip.replaceChildren(element("strong", {}, title), ...lines.map(line));
    tip.hidden = false;
    if (hasCategories(panel)) {
      mark(0, view.scale("y")(row.at), view.width(), view.scale("y").bandwidth());
    } else {
      mark(view.scale("x")(row.at), 0, 1, view.height());
      plot.focus = row.at;
    }
    const [box, [left, top]] = [holder.getBoundingClientRect(), corner()];
    const x = box.left + left + (pointer?.[0] ?? guide.offsetLeft - left);
    const y = box.top + top + (pointer?.[1] ?? guide.offsetTop - top);
    const fitsRight = x + 14 + tip.offsetWidth < document.documentElement.clientWidth;
    tip.style.left = `${Math.max(4, fitsRight ? x + 14 : x - 14 - tip.offsetWidth)}px`;
    tip.style.top = `${Math.max(4, Math.min(y - tip.offsetHeight - 10, innerHeight - tip.offsetHeight - 4))}px`;
  }

  const point = (event) => show(rowAt(placeOf(event)), placeOf(event));
  const dragged = (event) => start !== null && Math.abs(placeOf(event)[0] - start) >= LEAST_DRAG;

  holder.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    holder.setPointerCapture(event.pointerId);
    [start] = placeOf(event);
    point(event);
  });
  holder.addEventListener("pointermove", (event) => {
    point(event);
    const [end] = placeOf(event);
    if (dragged(event)) mark(Math.min(start, end), 0, Math.abs(end - start), plot.view.height());
  });
  holder.addEventListener("pointerup", (event) => {
    if (dragged(event)) zoomTo([start, placeOf(event)[0]].map(xAt).sort((a, b) => a - b));
    start = null;
  });
  holder.addEventListener("pointercancel", () => {
    start = null;
    hideValues();
  });
  holder.addEventListener("pointerleave", ({ pointerType }) => pointerType === "touch" || hideValues());
  holder.addEventListener("dblclick", () => zoomTo(undefined));
  holder.addEventListener("blur", hideValues);
  holder.addEventListener("keydown", (event) => {
    const rows = inView();
    const at = rows.indexOf(current);
    const wanted = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: rows.length - 1 }[event.key];
    if (event.key === "Escape") hideValues();
    if (wanted === undefined || event.altKey) return;
    event.preventDefault();
    show(rows[Math.max(0, Math.min(rows.length - 1, wanted))]);
  });
}
