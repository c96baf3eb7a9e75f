// Any past day or billing month: power, peaks, vehicles, sessions, events and exports.

import { button, h } from "../dom.js";
import { isBehind, state } from "../feeds.js";
import { cash, count, days, firstDay, kw, metered, now, number, percent, period } from "../format.js";
import { eventItem, standDownItem } from "../panels/events.js";
import { money } from "../panels/money.js";
import { chart, legend, plotPeriod } from "../panels/power_chart.js";
import { PAGE, heading, isOperator, link, offset, pager, panel, rows, search, table } from "../parts.js";
import { href, withQuery } from "../route.js";

const EXPORTS = ["intervals", "transactions", "vehicles", "events", "actions"];
const MOST_CAUSES = 5;
// The two are worked out at different moments, so showing both would show two bills.
const TOLD_BY_HISTORY = ["bill_so_far", "wear"];

/** With neither a day nor a month in the address, it is the billing period in progress. */
const chosen = ({ day, month }) => (day ? { day } : { month: month ?? state.money?.month });
const listsSessions = (params) => params.list === "sessions";

export const title = "Energy";
export function feeds(params) {
  const asked = chosen(params);
  return {
    money: ["money", 15],
    events: ["events", 5],
    history: (asked.day ?? asked.month) && [withQuery("history", { ...asked, find: params.find?.trim(), offset: offset(), limit: PAGE }), 60],
  };
}

function toolbar(params) {
  const [[kind, value]] = Object.entries(chosen(params));
  const shown = state.history;
  const to = (label, given) => (given && !isBehind("history") ? link(label, href("energy", { [kind]: given })) : h("span.quiet", label));
  const tab = (label, name, given) => h("a", { href: href("energy", { [name]: given }), "aria-current": name === kind && "true" }, label);
  const day = kind === "day" ? value : firstDay(shown ? Math.min(now(), Date.parse(shown.end) - 1) : now());
  return h("div.toolbar", heading(
    "Energy",
    h("span.switch", tab("Day", "day", day), tab("Month", "month", kind === "day" ? value.slice(0, 7) : value)),
    h("span.buttons", to("Earlier", shown?.previous), h("input", { id: kind, type: kind === "day" ? "date" : "month", "data-param": kind, "aria-label": `Which ${kind}`, required: true, value }), to("Later", shown?.next)),
    shown && h("span.buttons", h("span.quiet", "Export as CSV:"), EXPORTS.map((name) => button(".small", name, "download", { name, start: shown.start, end: shown.end }))),
  ));
}

/** The bill is to the cent, so that its lines add up and it can be held against the utility's. */
function totals(data) {
  const { bill } = data;
  const kwh = (value) => (value === null ? number(value) : `${number(value)} kWh`);
  const figures = [
    bill && [[Date.parse(data.end) > now() ? "Bill so far" : "Bill", cash(bill.total, 2)], ["For energy", cash(bill.energy, 2)], ["For demand", cash(bill.demand - bill.coincident, 2)], ["Fixed", cash(bill.fixed, 2)]],
    bill?.coincident && [["For the grid's peaks", cash(bill.coincident, 2)]],
    bill?.minimum_topup && [["Up to the minimum", cash(bill.minimum_topup, 2)]],
    bill?.tax && [["Taxes", cash(bill.tax, 2)]],
    [["Site", kwh(data.site_kwh)], ["Charged", kwh(data.charged_kwh)], ["Discharged", kwh(data.discharged_kwh)], ["Battery wear", cash(data.wear, 2)]],
  ];
  return [
    heading(days(data.start, data.end), h("span.quiet.small", metered(data.metered_share)), legend()),
    h("dl.figures", figures.filter(Boolean).flat().map(([name, text]) => h("div", h("dt", name), h("dd", text)))),
    data.steps.some((step) => step.site_kw !== null) ? chart("Site power by quarter hour") : h("p.quiet", data.site_kwh ? "Too little was metered to draw a quarter hour." : "Nothing was metered."),
  ];
}

function peaks(data) {
  const cause = ({ vehicle, charger, kw: power }) => `${vehicle ? `${vehicle} at ` : ""}${charger}${power === null ? "" : ` ${kw(power)}`}`;
  const item = (peak) =>
    h(
      "li",
      h("div.spread", h("span", h("b", kw(peak.kw)), ` ${peak.name}${peak.cost === null ? "" : `, ${cash(peak.cost, 2)}`}`), peak.start && link(period(peak.start, peak.end), href("energy", { day: firstDay(peak.start) }))),
      h("p.small", peak.text),
      h("p.quiet.small", peak.vehicles.slice(0, MOST_CAUSES).map(cause).join(", "), peak.vehicle_count > MOST_CAUSES && `, and ${number(peak.vehicle_count - MOST_CAUSES)} more`),
    );
  return [heading("Peaks, and what set them"), rows(data.peaks.map(item), "None was metered.")];
}

function usage(data, params) {
  const energy = [["Charged, kWh", ".number", (row) => number(row.charged_kwh, 1)], ["Discharged, kWh", ".number", (row) => number(row.discharged_kwh, 1)]];
  const sessionsOf = (vehicle) => href("energy", { ...chosen(params), list: "sessions", find: vehicle });
  const [total, columns, items] = listsSessions(params)
    ? [data.session_count, [
      ["Vehicle", ".id", (row) => row.vehicle ?? "Unlisted"],
      ["Charger", "", (row) => row.charger],
      ["When", "", (row) => period(row.start, row.end)],
      ["Charge", "", (row) => (row.start_soc ?? row.end_soc) !== null && `${percent(row.start_soc)} to ${percent(row.end_soc)}`],
      ...energy,
    ], data.sessions]
    : [data.vehicle_count, [
      ["Vehicle", ".id", (row) => (row.vehicle ? link(row.vehicle, sessionsOf(row.vehicle)) : "Unlisted")],
      ["Sessions", ".number", (row) => number(row.sessions)],
      ...energy,
      ["Energy cost", ".number", (row) => cash(row.energy_cost, 2)],
      ["Wear", ".number", (row) => cash(row.wear, 2)],
    ], data.vehicles];
  const tab = (label, list) => h("a", { href: href("energy", { ...chosen(params), list, find: params.find }), "aria-current": Boolean(list) === listsSessions(params) && "true" }, label);
  return [
    heading("Charging", h("span.switch", tab(count(data.vehicle_count, "vehicle")), tab(count(data.session_count, "session"), "sessions")), search("Find a vehicle or charger")),
    table(columns, items, "None."),
    pager(total),
  ];
}

function events({ stand_downs }) {
  // The status is the fresher source for those that have not ended.
  const open = state.status.events;
  const over = (state.history?.events ?? []).filter((event) => !open.some(({ id, source }) => id === event.id && source === event.source));
  return [
    heading("Utility events", button(".small", "Programs", "programs"), isOperator() && button(".small", "Stand down", "standDown")),
    rows([...stand_downs.map(standDownItem), ...[...open, ...over].map(eventItem)], "None in this period."),
  ];
}

export const render = (params) => [
  toolbar(params),
  h(
    "div.columns",
    h("div.column", panel("period", "history", totals), state.history && panel("usage", "history", (data) => usage(data, params))),
    h("div.column", state.history && panel("peaks", "history", peaks), panel("money", "money", (data) => money(data, TOLD_BY_HISTORY)), panel("events", "events", events)),
  ),
];

export const plot = () => state.history && plotPeriod(state.history);
