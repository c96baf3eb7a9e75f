// Site power as a chart. plotly reads markup in its labels, so no outside text goes in.

import { h } from "../dom.js";
import { state } from "../feeds.js";
import { HOUR_MS, cash, firstDay, kw, local, now, when } from "../format.js";
import { scaleTop } from "../parts.js";
import { href } from "../route.js";

const PLANNED_OPACITY = 0.5;
const KEYS = [["other", "Base load"], ["charge", "Charging"], ["discharge", "Discharging"], ["event", "Utility event"]];
let script;

export const chart = (label) => h("div", { id: "chart", role: "img", "aria-label": label, "data-plotted": true });
export const legend = () => h("span.legend", KEYS.map(([tone, name]) => h(`span.key.${tone}`, name)));

/** It is some 5 MB, so only a view with a chart asks for it. */
function loadPlotly() {
  script = h("script", { src: "static/plotly.min.js" });
  script.onload = () => dispatchEvent(new Event("plotlyloaded"));
  script.onerror = () => setTimeout(() => (script.remove(), loadPlotly()), 10e3);
  document.head.append(script);
}

const style = () => getComputedStyle(document.documentElement);
const colour = (name) => style().getPropertyValue(`--${name}`).trim();
const rem = () => parseFloat(style().fontSize);
const ends = (step, last) => [Date.parse(step.start), step.end ? Date.parse(step.end) : last];

const fleetKw = (step) => (step.site_kw === null || step.other_kw === null ? null : step.site_kw - step.other_kw);

const hover = (step, planned) =>
  `<b>${when(step.start)}: ${kw(step.site_kw)}${planned ? " planned" : ""}</b><br>Base load ${kw(step.other_kw)}<br>Chargers ${kw(fleetKw(step))}`;

function bars(steps, planned) {
  const times = steps.map((step) => ends(step));
  const fleet = steps.map(fleetKw);
  const common = {
    type: "bar",
    hovertext: steps.map((step) => hover(step, planned)),
    hoverinfo: "text",
    x: times.map(([start, end]) => (start + end) / 2),
    width: times.map(([start, end]) => end - start),
    opacity: planned ? PLANNED_OPACITY : 1,
  };
  const [charge, discharge] = [colour("charge"), colour("discharge")];
  const marker = (color) => ({ color, line: { width: 0 } });
  return [
    { ...common, y: steps.map((s) => s.other_kw ?? s.site_kw), marker: marker(colour("other")) },
    {
      ...common,
      base: steps.map((step) => step.other_kw),
      y: fleet,
      marker: marker(fleet.map((power) => (power < 0 ? discharge : charge))),
    },
  ];
}

/** A month has too many quarter hours for bars. Each area covers the one before it, and falls to zero in a gap. */
function areas(steps) {
  const area = (tone, height) => {
    const points = steps.flatMap((step, i) => {
      const [start, end] = ends(step);
      const y = height(step.site_kw, step.other_kw ?? step.site_kw);
      return [...(steps[i - 1]?.end === step.start ? [] : [[start, 0]]), [start, y], [end, y], ...(steps[i + 1]?.start === step.end ? [] : [[end, 0]])];
    });
    return { x: points.map(([x]) => x), y: points.map(([, y]) => y), mode: "none", fill: "tozeroy", fillcolor: colour(tone), hoverinfo: "skip" };
  };
  const tops = { x: steps.map((step) => ends(step)[0]), y: steps.map((step) => step.site_kw), mode: "none", hovertext: steps.map((step) => hover(step)), hoverinfo: "text" };
  return [area("charge", Math.max), area("discharge", (site, other) => other), area("other", Math.min), tops];
}

function priceBand(prices, [first, last], width) {
  const times = prices.map((price) => ends(price, last)).map(([start, end]) => [Math.max(first, start), Math.min(last, end)]);
  const values = prices.map((price) => price.per_kwh);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const labels = values.map((value) => `${cash(value, 3).replace(/[<>&]/g, "")}/kWh`);
  const fits = (label, [start, end]) => (width * (end - start)) / (last - first) > 0.58 * rem() * label.length;
  return {
    type: "bar",
    yaxis: "y2",
    x: times.map(([start, end]) => (start + end) / 2),
    width: times.map(([start, end]) => end - start),
    y: values.map(() => 1),
    marker: { color: colour("accent"), opacity: values.map((v) => 0.1 + (0.4 * (v - low)) / (high - low || 1)), line: { width: 0 } },
    text: labels.map((label, i) => [label, label.replace("/kWh", "")].find((text) => fits(text, times[i])) ?? ""),
    textposition: "inside",
    insidetextanchor: "middle",
    textangle: 0,
    constraintext: "none",
    textfont: { color: colour("text") },
    hovertext: labels,
    hoverinfo: "text",
  };
}

/** Lines across the chart, each named at its own side so that close ones stay readable. */
function levels(given, top, width) {
  const found = given.filter(Boolean);
  // On a phone only the two sides have room, and the planned peak takes the month's.
  const named = width < 35 * rem() && found.length > 2 ? [found[0], found[2]] : found;
  return {
    shapes: found.filter(([y]) => y <= top).map(([y, , tone, dash]) => ({
      type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: colour(tone), width: 1.5, dash },
    })),
    annotations: named.map(([y, name, tone, , x]) => ({
      text: `${name} ${kw(y)}${y > top ? " ↑" : ""}`, xref: "paper", x: width < 35 * rem() ? Math.ceil(x) : x, y: Math.min(y, top), yanchor: "bottom", showarrow: false,
      font: { color: colour(tone) }, bgcolor: colour("panel"), borderpad: 0, yshift: 1,
    })),
  };
}

function eventBands(events, [first, last]) {
  const accepted = events.filter((event) => event.decision === "opt_in").map((event) => ends(event, last));
  return accepted.filter(([x0, x1]) => x1 > first && x0 < last && x1 > x0).map(([x0, x1]) => ({
    type: "rect", yref: "y domain", x0, x1: Math.max(x1, x0 + (last - first) / 500), y0: 0, y1: 1,
    fillcolor: colour("event"), opacity: 0.25, line: { width: 0 }, layer: "below",
  }));
}

const askedLevels = (asks, [, last]) =>
  asks.filter((ask) => ask.term.startsWith("site_") && ask.value !== null).map((ask) => {
    const [x0, x1] = ends(ask, last);
    return { type: "line", x0, x1, y0: ask.value, y1: ask.value, line: { color: colour("event"), width: 3 } };
  });

/** As many as have room, on the site's clock. */
function ticks([first, last], width) {
  const leastHours = ((last - first) / HOUR_MS) * ((4.5 * rem()) / width);
  const everyHours = [1, 2, 3, 4, 6, 12, 24, 48, 72, 120, 168].find((hours) => hours >= leastHours) ?? 240;
  const tickvals = [];
  for (let ms = first - (first % (HOUR_MS / 4)); ms <= last; ms += HOUR_MS / 4) {
    const { day, hour, minute } = local(ms);
    if (minute === "00" && (24 * (day - 1) + Number(hour)) % everyHours === 0 && !(ms - tickvals.at(-1) < 0.7 * everyHours * HOUR_MS)) tickvals.push(ms);
  }
  const label = ({ weekday, day, hour }) => (everyHours >= 24 ? `${weekday} ${Number(day)}` : hour === "00" ? `<b>${weekday}</b>` : `${hour}:00`);
  return { tickvals, ticktext: tickvals.map(local).map(label) };
}

/** Draws again only when `data`, the size or the theme has changed. */
function plot(data, describe) {
  const element = document.getElementById("chart");
  if (!script) loadPlotly();
  if (!window.Plotly || !element) return;
  const look = `${element.clientWidth} ${element.clientHeight} ${colour("text")}`;
  if (element.shown?.data === data && element.shown.look === look) return;
  const first = !element.shown;
  element.shown = { data, look };
  const width = element.clientWidth - 4.4 * rem();
  const { range, steps, traces, marks, limitKw, shapes, annotations = [], prices } = describe(width);
  const powers = steps.flatMap((step) => [step.site_kw, step.other_kw]);
  const top = scaleTop(Math.max(0, ...marks.filter(Boolean).map(([y]) => y), ...powers), limitKw);
  const lines = levels([limitKw && [limitKw, "Limit", "bad", "solid", 0], ...marks], top, width);
  const bottom = Math.min(0, ...powers);
  const band = (1.5 * rem()) / element.clientHeight;
  const layout = {
    width: element.clientWidth,
    height: element.clientHeight,
    margin: { l: 4.4 * rem(), r: 2, t: 2, b: 1.8 * rem() },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { family: style().fontFamily, size: 0.87 * rem(), color: colour("quiet") },
    barmode: "overlay",
    showlegend: false,
    dragmode: false,
    hovermode: "closest",
    hoverlabel: { bgcolor: colour("raised"), bordercolor: colour("line"), font: { color: colour("text") } },
    xaxis: { type: "linear", range, anchor: prices ? "y2" : "y", fixedrange: true, showgrid: false, ticklabelstandoff: prices ? 0 : 5, ...ticks(range, width) },
    yaxis: {
      domain: [prices ? 1.25 * band : 0, 1], range: [1.1 * bottom, top + 0.13 * (top - bottom)], fixedrange: true, ticksuffix: " kW ", tickformat: ",", automargin: true,
      gridcolor: colour("line"), zerolinecolor: colour("quiet"), nticks: 6,
    },
    yaxis2: { domain: [0, band], range: [0, 1], fixedrange: true, showgrid: false, zeroline: false, tickvals: [0.5], ticktext: ["Price "] },
    shapes: [...shapes, ...lines.shapes],
    annotations: [...lines.annotations, ...annotations],
  };
  window.Plotly.react(element, traces, layout, { displayModeBar: false });
  if (first) element.on("plotly_click", ({ points: [{ x }] }) => x < now() && location.assign(href("energy", { day: firstDay(x) })));
}

/** The past day and the planned one. */
export function plotAroundNow() {
  const { status, power, events } = state;
  plot(power, (width) => {
    const range = [now() - 24 * HOUR_MS, now() + 24 * HOUR_MS];
    const [demand] = status.demand.toSorted((a, b) => (a.state === "not_billed") - (b.state === "not_billed"));
    const nowLine = { type: "line", yref: "y domain", x0: now(), x1: now(), y0: 0, y1: 1, line: { color: colour("text"), width: 1 } };
    return {
      range,
      prices: true,
      steps: [...power.past, ...power.planned],
      traces: [...bars(power.past, false), ...bars(power.planned, true), priceBand(power.prices, range, width)],
      limitKw: status.import_limit_kw,
      marks: [
        demand?.billed_kw > 0 && [demand.billed_kw, "Month's peak", "text", "dash", 1],
        demand?.planned_peak_kw > 1.02 * demand?.billed_kw && [demand.planned_peak_kw, "Planned peak", "accent", "dot", 0.72],
      ],
      shapes: [...eventBands(events?.events ?? [], range), ...askedLevels(power.asks, range), nowLine],
      annotations: [{ text: " Now", x: now(), xanchor: "left", yref: "paper", y: 1, showarrow: false, font: { color: colour("text") } }],
    };
  });
}

/** A past day or month. */
export function plotPeriod(history) {
  plot(history, (width) => {
    const steps = history.steps.filter((step) => step.site_kw !== null);
    // A month shows only the part that was metered, and at least a day of it.
    const [first, last] = [ends(steps[0])[0], ends(steps.at(-1))[1]];
    const range = history.kind === "day" ? ends(history) : [Math.min(first, last - 24 * HOUR_MS), last];
    const peakKw = Math.max(0, ...history.peaks.map((peak) => peak.kw));
    return {
      range,
      steps,
      traces: range[1] - range[0] <= 48 * HOUR_MS ? bars(steps, false) : areas(steps),
      marks: [peakKw > 0 && [peakKw, "Peak", "text", "dash", 1]],
      shapes: eventBands(history.events, range),
    };
  });
}
