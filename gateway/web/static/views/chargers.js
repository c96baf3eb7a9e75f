// Every connector and its session, one charger in detail, and those that dialled in unknown.

import { button, h } from "../dom.js";
import { isBehind, state } from "../feeds.js";
import { UNKNOWN, count, kw, local, number, percent, span, when } from "../format.js";
import { OUTLOOKS, PAGE, battery, chip, flow, heading, hits, isOperator, link, offset, pager, panel, rows, search, table, terms } from "../parts.js";
import { here, withQuery } from "../route.js";

const OLD_READING_S = 30;
const ESTIMATED_FROM = {
  vehicle_doubted: "What the vehicle states, corrected by how far that has been wrong",
  own_habits: "From this vehicle's earlier stays",
  site_habits: "From earlier stays at this depot",
  site_file: "Only the usual length of a stay",
};

export const title = "Chargers";
export const feeds = ({ id }) => ({
  strangers: ["unknown-chargers", 5],
  details: id && [`chargers/${encodeURIComponent(id)}`, 5],
  // Seldom, or the log would move under its reader.
  messages: id && [withQuery("charger-messages", { charger: id }), 600],
});

function condition({ online, fault, status, session }) {
  if (fault) return ["bad", "Fault"];
  if (!online) return ["warn", "Offline"];
  if (session) return OUTLOOKS[session.outlook];
  return status === "Available" ? ["idle", "Free"] : ["idle", status ?? "No status yet"];
}

const urgency = (row) => ({ bad: 0, warn: 1 })[condition(row)[0]] ?? (row.session ? 2 : 3);

function why({ online, fault, session, upstream }) {
  const said = [fault && `Fault: ${fault.text}.`, session?.reason ?? (!online && "Check its power and network."), session?.remedy, upstream?.trouble];
  return [...new Set(said.filter(Boolean))].join(" ");
}

function neededAt({ session }) {
  if (!session?.departure) return null;
  return session.departure_known ? when(session.departure) : h("span.quiet", { title: ESTIMATED_FROM[session.departure_source] }, `~${when(session.departure)}`);
}

function power({ kw: metered, kw_age_seconds: age, session, online }) {
  if (online && !session && flow(metered) === "idle") return null;
  const old = metered !== null && metered !== 0 && age > OLD_READING_S;
  return old ? h("span.quiet", number(metered, 1), h("span.small", ` (${span(age)} old)`)) : h(`span.toned.${flow(metered)}`, number(metered, 1));
}

function connectors({ find, id: open }) {
  const { chargers, shadow } = state.status;
  const found = chargers.filter((row) => hits(find, row.id, row.session?.vehicle, condition(row)[1], why(row))).sort((a, b) => urgency(a) - urgency(b));
  const first = offset(found.length);
  const columns = [
    ["Charger", ".id", (row) => link(row.id, here({ id: row.id }))],
    ["State", ".bare", (row) => chip(...condition(row))],
    ["Vehicle", ".bare", ({ id, session }) => session && button(".name", session.vehicle ?? "Unlisted", "vehicle", { id: session.vehicle ?? id })],
    ["Charge", "", ({ session, kw: metered }) => session && battery(session.soc, session.needed_soc ?? session.target_soc, flow(metered))],
    ["Needs", ".number", ({ session }) => session && percent(session.needed_soc ?? session.target_soc)],
    ["kW", ".number", power],
    shadow && ["Would be", ".number", (row) => row.session && number(row.decided_kw, 1)],
    ["Needed at", "", neededAt],
    [shadow ? "What it would do" : "Why", ".text", why],
  ];
  return h("section", { id: "connectors" }, table(columns, found.slice(first, first + PAGE), "Nothing matches.", (row) => (row.id === open ? ".open" : "")), pager(found.length));
}

function commands({ id: connector, session }) {
  const target = session?.vehicle ?? connector;
  return h(
    "div.buttons.first",
    session
      ? [
        button(".small", "Charge now", "chargeNow", { target }),
        button(".small", "Departure", "departure", { target }),
        button(".small", "End the session", "endSession", { connector, session: session.id, vehicle: session.vehicle }),
      ]
      : button(".small", "Start a session", "startSession", { connector }),
    button(".small", "Reset", "reset", { connector }),
  );
}

function details(id, facts) {
  const row = state.status.chargers.find((charger) => charger.id === id);
  if (!row || isBehind("details")) return h("p.quiet", "Loading…");
  const { fault, upstream } = row;
  return [
    heading(id, chip(...condition(row)), link("Close", here({ id: null }))),
    isOperator() && commands(row),
    terms([
      fault && ["Error code", `${fault.error_code}, since ${when(fault.since)}`],
      fault?.vendor_error_code && ["Vendor's code", [fault.vendor_error_code, fault.vendor_id].filter(Boolean).join(", ")],
      fault?.info && ["It says", fault.info],
      ["Status", row.online ? row.status : "Offline"],
      ["Model", [facts.vendor, facts.model, facts.firmware].filter(Boolean).join(" ") || null],
      ["OCPP", facts.ocpp_version],
      ["Rating", `${kw(facts.max_kw)}; ${kw(facts.fallback_kw)} on its fallback`],
      facts.kinds && ["Plug fits", facts.kinds.join(", ")],
      ["Last order", row.setpoint_kw === null ? "None" : `${number(row.setpoint_kw, 1)} kW; ${count(facts.profile_writes_today, "profile")} written today`],
      ["Limits are in", facts.rate_units.join(" or ") || null],
      ["Meter interval", facts.meter_interval_seconds === null ? null : span(facts.meter_interval_seconds)],
      upstream && ["Back end", `${upstream.up ? "Up" : "Down"}; ${count(upstream.held, "message")} waiting`],
      facts.workarounds.length > 0 && ["Workarounds", facts.workarounds.join(" ")],
    ]),
    h("details", { id: "settings" }, h("summary", `Settings in force (${facts.settings.length})`), terms(facts.settings.map(({ name, value }) => [name, value ?? UNKNOWN]))),
  ];
}

function messages(log) {
  const item = ({ time, direction, kind, action, text }) => {
    const { hour, minute, second } = local(Date.parse(time));
    const name = `${direction === "in" ? "From it" : "To it"}: ${action ?? ""}${kind === "call" ? "" : ` ${kind}`}`;
    return h("li", h("div.spread", h(kind === "error" ? "b.toned.bad" : "b", name), h("span.quiet", `${hour}:${minute}:${second}`)), h("code", text));
  };
  return [
    heading("Recent OCPP messages", h("span.quiet.small", "Secrets are masked"), button(".small", "Refresh", "refresh")),
    h("div.scrolls", { tabindex: 0, role: "group", "aria-label": "Recent OCPP messages" }, rows(isBehind("messages") ? [] : log.messages.map(item), "None yet.")),
  ];
}

function strangers() {
  const all = state.strangers?.chargers ?? [];
  const item = ({ id, address, last_seen, attempts, ocpp_version, reason, lines }) =>
    h(
      "li",
      h("p", h("b", id), ` from ${address}${ocpp_version ? `, OCPP ${ocpp_version}` : ""}; ${count(attempts, "attempt")}, the last at ${when(last_seen)}. ${reason}`),
      lines && h("pre", lines),
    );
  return all.length > 0 && h("section", { id: "strangers" }, heading("Chargers that were turned away"), h("ul.rows", all.map(item)));
}

export function render(params) {
  const { chargers } = state.status;
  const tally = (test) => number(chargers.filter(test).length);
  const side = [params.id && [panel("charger", "details", (facts) => details(params.id, facts)), state.details && panel("messages", "messages", messages)], strangers()];
  return [
    h("div.toolbar", heading(
      "Chargers",
      search("Find a charger, vehicle or state"),
      h("span.quiet", `${count(chargers.length, "connector")}: ${tally((row) => row.session)} in use, ${tally((row) => row.fault)} at fault, ${tally((row) => !row.online)} offline`),
    )),
    h(side.some(Boolean) ? "div.columns" : "div", h("div.column", connectors(params)), h(params.id ? "div.column.chosen" : "div.column", side)),
  ];
}
