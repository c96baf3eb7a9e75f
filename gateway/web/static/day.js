// The past and the planned day. plotly reads markup in its labels, so no outside text goes in.

import { draw, h } from "./dom.js";
import { cash, kw, local, when } from "./format.js";

const HOUR_MS = 3600e3;
const PLANNED_OPACITY = 0.5;

export function loadPlotly(then) {
  const script = h("script", { src: "static/plotly.min.js" });
  script.onload = then;
  script.onerror = () => setTimeout(() => (script.remove(), loadPlotly(then)), 10e3);
  document.head.append(script);
}

const ends = (step, last) => [Date.parse(step.start), step.end ? Date.parse(step.end) : last];

function bars(steps, colour, planned) {
  const times = steps.map((step) => ends(step));
  const fleet = steps.map((step) => step.site_kw - step.other_kw);
  const hovertext = steps.map(
    (step, i) =>
      `<b>${when(step.start)}: ${kw(step.site_kw)}${planned ? " planned" : ""}</b><br>` +
      `Base load ${kw(step.other_kw)}<br>Chargers ${kw(fleet[i])}`,
  );
  const common = {
    type: "bar",
    hovertext,
    hoverinfo: "text",
    x: times.map(([start, end]) => (start + end) / 2),
    width: times.map(([start, end]) => end - start),
    opacity: planned ? PLANNED_OPACITY : 1,
  };
  const marker = (color) => ({ color, line: { width: 0 } });
  return [
    { ...common, y: steps.map((s) => s.other_kw), marker: marker(colour("other")) },
    {
      ...common,
      base: steps.map((step) => step.other_kw),
      y: fleet,
      marker: marker(fleet.map((power) => colour(power < 0 ? "discharge" : "charge"))),
    },
  ];
}

function priceBand(prices, currency, colour) {
  const times = prices.map((price) => ends(price));
  const values = prices.map((price) => price.per_kwh);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const labels = values.map((value) => `${cash(value, currency.replace(/[<>&]/g, ""), 3)}/kWh`);
  return {
    type: "bar",
    yaxis: "y2",
    x: times.map(([start, end]) => (start + end) / 2),
    width: times.map(([start, end]) => end - start),
    y: values.map(() => 1),
    marker: { color: colour("accent"), opacity: values.map((v) => 0.1 + (0.4 * (v - low)) / (high - low || 1)), line: { width: 0 } },
    text: labels.map((label, i) => (times[i][1] - times[i][0] >= 5 * HOUR_MS ? label : "")),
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
function levels(status, colour) {
  const [demand] = status.demand.toSorted((a, b) => (a.state === "not_billed") - (b.state === "not_billed"));
  const found = [[status.import_limit_kw, "Limit", "bad", "solid", 0]];
  if (demand?.billed_kw) found.push([demand.billed_kw, "Month's peak", "text", "dash", 1]);
  if (demand?.target_kw > 1.02 * demand?.billed_kw) found.push([demand.target_kw, "Planned peak", "accent", "dot", 0.72]);
  return {
    shapes: found.map(([y, , tone, dash]) => ({
      type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: colour(tone), width: 1.5, dash },
    })),
    annotations: found.map(([y, name, tone, , x]) => ({
      text: `${name} ${kw(y)}`, xref: "paper", x, y, yanchor: "bottom", showarrow: false,
      font: { color: colour(tone) }, bgcolor: colour("panel"), borderpad: 0, yshift: 1,
    })),
  };
}

function eventShapes({ power, events }, [first, last], colour) {
  const accepted = (events?.events ?? []).filter((event) => event.decision === "opt_in");
  const bands = accepted.map((event) => ends(event, last)).filter(([x0, x1]) => x1 > first && x0 < last && x1 > x0);
  const bounds = power.asks.filter((ask) => ask.term.startsWith("site_") && ask.value !== null);
  return [
    ...bands.map(([x0, x1]) => ({
      type: "rect", yref: "y domain", x0, x1: Math.max(x1, x0 + HOUR_MS / 10), y0: 0, y1: 1,
      fillcolor: colour("event"), opacity: 0.25, line: { width: 0 }, layer: "below",
    })),
    ...bounds.map((ask) => {
      const [x0, x1] = ends(ask, last);
      return { type: "line", x0, x1, y0: ask.value, y1: ask.value, line: { color: colour("event"), width: 3 } };
    }),
  ];
}

function ticks([first, last], everyHours) {
  const tickvals = [];
  for (let ms = first - (first % (HOUR_MS / 4)); ms <= last; ms += HOUR_MS / 4) {
    const { hour, minute } = local(ms);
    if (minute === "00" && hour % everyHours === 0) tickvals.push(ms);
  }
  const ticktext = tickvals.map(local).map((t) => (t.hour === "00" ? `<b>${t.weekday}</b>` : `${t.hour}:00`));
  return { tickvals, ticktext };
}

export function drawDay(state) {
  const { status, power } = state;
  if (!window.Plotly || !status || !power) return;
  const element = document.getElementById("day");
  const style = getComputedStyle(document.documentElement);
  const colour = (name) => style.getPropertyValue(`--${name}`).trim();
  const rem = parseFloat(style.fontSize);
  const now = Date.parse(status.time);
  const range = [now - 24 * HOUR_MS, now + 24 * HOUR_MS];
  const lines = levels(status, colour);
  const powers = [...power.past, ...power.planned].flatMap((step) => [step.site_kw, step.other_kw]);
  const top = Math.max(...lines.shapes.map((shape) => shape.y0), ...powers);
  const bottom = Math.min(0, ...powers);
  const nowLine = { type: "line", yref: "y domain", x0: now, x1: now, y0: 0, y1: 1, line: { color: colour("text"), width: 1 } };
  const layout = {
    width: element.clientWidth,
    height: element.clientHeight,
    margin: { l: 4.4 * rem, r: 2, t: 2, b: 1.6 * rem },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { family: style.fontFamily, size: 0.87 * rem, color: colour("quiet") },
    barmode: "overlay",
    showlegend: false,
    dragmode: false,
    hovermode: "closest",
    hoverlabel: { bgcolor: colour("raised"), bordercolor: colour("line"), font: { color: colour("text") } },
    xaxis: {
      type: "linear", range, anchor: "y2", fixedrange: true, showgrid: false,
      ...ticks(range, element.clientWidth > 55 * rem ? 4 : element.clientWidth > 35 * rem ? 6 : 12),
    },
    yaxis: {
      domain: [0.13, 1], range: [1.1 * bottom, top + 0.13 * (top - bottom)], fixedrange: true, ticksuffix: " kW ", tickformat: ",", automargin: true,
      gridcolor: colour("line"), zerolinecolor: colour("quiet"), nticks: 6,
    },
    yaxis2: { domain: [0, 0.1], range: [0, 1], fixedrange: true, showgrid: false, zeroline: false, tickvals: [0.5], ticktext: ["Price "] },
    shapes: [...eventShapes(state, range, colour), ...lines.shapes, nowLine],
    annotations: [
      ...lines.annotations,
      { text: " Now", x: now, xanchor: "left", yref: "paper", y: 1, showarrow: false, font: { color: colour("text") } },
    ],
  };
  const traces = [...bars(power.past, colour, false), ...bars(power.planned, colour, true), priceBand(power.prices, status.currency, colour)];
  window.Plotly.react(element, traces, layout, { displayModeBar: false });
  const keys = [["other", "Base load"], ["charge", "Charging"], ["discharge", "Discharging"], ["event", "Utility event"]];
  draw("legend", keys.map(([tone, name]) => h(`span.key.${tone}`, name)));
}
