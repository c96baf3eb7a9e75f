// The pieces that every view is made of.

import { h } from "./dom.js";
import { isStale, refusal, state } from "./feeds.js";
import { UNKNOWN, number, percent } from "./format.js";
import { here, route } from "./route.js";

export const PAGE = 50;
export const IDLE_KW = 0.05;
export const OUTLOOKS = { ready: ["good", "Ready"], on_track: ["good", "On track"], at_risk: ["bad", "At risk"], unknown: ["warn", "Not known"] };

export const isOperator = () => state.caller?.role === "operator";
export const chip = (tone, text) => h(`span.chip.${tone}`, text);
export const link = (text, href) => h("a", { href }, text);
export const heading = (title, ...rest) => h("div.heading", h("h2", title), ...rest);
export const rows = (items, none) => (items.length ? h("ul.rows", items) : h("p.quiet", none));
export const terms = (pairs) => h("dl.terms", pairs.filter(Boolean).map(([term, text]) => h("div", h("dt", term), h("dd", text ?? "Not known"))));
export const flow = (kw) => (kw > IDLE_KW ? "charge" : kw < -IDLE_KW ? "discharge" : "idle");

/** The top of a chart's scale. A limit that is over twice the power is left off it, or all else would be flat. */
export const scaleTop = (highestKw, limitKw = 0) => (highestKw > 0 && limitKw > 2 * highestKw ? 1.15 * highestKw : Math.max(highestKw, limitKw));

/** A section on one feed. It says so while that has not answered, is refused or is out of date. */
export function panel(id, feed, render) {
  const content = state[feed] ? render(state[feed]) : h(refusal(feed) ? "p.toned.bad" : "p.quiet", refusal(feed) ?? "Loading…");
  return h(isStale(feed) && state[feed] ? "section.outdated" : "section", { id }, content);
}

export function battery(soc, target, tone) {
  if (soc === null) return h("span.quiet", UNKNOWN);
  const mark = typeof target === "number" && h("b", { style: `left:${100 * target}%`, title: `Target ${percent(target)}` });
  return h("span.level", h(`span.battery.${tone}`, h("i", { style: `width:${percent(soc)}` }), mark), percent(soc));
}

/** What is typed goes into the address, as the parameter `find`. */
export const search = (label) =>
  h("input", { id: "find", type: "search", "data-param": "find", placeholder: label, "aria-label": label, value: route().params.find ?? "" });

export const hits = (sought, ...texts) => !sought || texts.join(" ").toLowerCase().includes(sought.trim().toLowerCase());

/** The first row of the page that the address names, within a list of that length. */
export function offset(total = Infinity, param = "from") {
  const given = Math.max(0, Math.floor(Number(route().params[param])) || 0);
  return given < total ? given : 0;
}

export function pager(total, param = "from") {
  const first = offset(Infinity, param);
  if (total <= PAGE && !first) return null;
  const shown = offset(total, param);
  return h(
    "p.pager",
    h("span.quiet", `${number(Math.min(total, shown + 1))} to ${number(Math.min(total, shown + PAGE))} of ${number(total)}`),
    first > 0 && link("Previous", here({ [param]: Math.max(0, shown - PAGE) || null })),
    shown + PAGE < total && link("Next", here({ [param]: shown + PAGE })),
  );
}

/** `columns` are [heading, classes, cell]. On a phone each row is a card, and its cells carry their headings. */
export function table(columns, items, none, classes = () => "") {
  if (!items.length) return h("p.quiet", none);
  const used = columns.filter(Boolean);
  return h(
    "table",
    h("thead", h("tr", used.map(([name, kind]) => h(`th${kind}`, { scope: "col" }, h("span", name))))),
    h("tbody", items.map((item) => h(`tr${classes(item)}`, used.map(([name, kind, cell]) => h(`td${kind}`, { "data-label": name }, [cell(item)]))))),
  );
}
