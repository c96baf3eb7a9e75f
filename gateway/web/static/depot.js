// Each charger and vehicle, who should plug in where, and the coming duties.

import { button, chip, draw, h, heading, rows } from "./dom.js";
import { UNKNOWN, count, dutyName, number, percent, period, span, when, words } from "./format.js";

const PAGE = 40;
const MOST_MOVES = 8;
const LEAST_LINES = 3;
const SOON_MS = 60e3;
const MOST_DUTIES = 30;
const OLD_READING_S = 30;

/** A line for every connector, then one for every vehicle that is not at one. */
function linesOf({ status, fleet }) {
  const vehicles = new Map((fleet?.vehicles ?? []).map((vehicle) => [vehicle.id, vehicle]));
  const lines = status.chargers.map((charger) => {
    const name = charger.session?.vehicle ?? null;
    const vehicle = vehicles.get(name);
    vehicles.delete(name);
    return { charger, session: charger.session, name, vehicle };
  });
  return lines.concat([...vehicles.values()].map((vehicle) => ({ name: vehicle.id, vehicle })));
}

function flag({ charger, session, vehicle }) {
  if (session?.outlook === "at_risk") return ["bad", "At risk"];
  if (charger?.status === "Faulted") return ["bad", "Fault"];
  if (charger && !charger.online) return ["warn", "Offline"];
  if (vehicle?.in_service === false) return ["warn", "Out of service"];
  return session?.outlook === "unknown" ? ["warn", "Need unknown"] : null;
}

const urgency = (line) => ({ bad: 0, warn: 1 })[flag(line)?.[0]] ?? 2;

function reason({ charger, session, vehicle }) {
  if (session) return session.reason;
  if (!charger && !vehicle.in_service) return "It gets no duties.";
  if (!charger) return vehicle.order?.text.replace(/ Next duty: .*/, "") ?? "Not plugged in.";
  if (!charger.online) return "Check its power and network.";
  return charger.status === "Available" ? "Free." : `No session (${charger.status ?? "no status yet"}).`;
}

function battery(soc, target, tone) {
  if (soc === null) return h("span.quiet", UNKNOWN);
  const mark = target !== null && h("b", { style: `left:${100 * target}%`, title: `Target ${percent(target)}` });
  return [h(`span.battery.${tone}`, h("i", { style: `width:${percent(soc)}` }), mark), percent(soc)];
}

const ESTIMATED_FROM = {
  vehicle_doubted: "What the vehicle states, corrected by how far that has been wrong",
  own_habits: "From this vehicle's earlier stays",
  site_habits: "From earlier stays at this depot",
  site_file: "Only the usual length of a stay",
};

function leaves({ session, vehicle }) {
  const order = vehicle?.order;
  if (order?.duty) return [when(order.duty_start), h("span.quiet.small.duty", { title: order.duty }, ` ${dutyName(order.duty).slice(0, 12)}`)];
  if (!session?.departure) return null;
  const guess = { title: ESTIMATED_FROM[session.departure_source] };
  return session.departure_known ? when(session.departure) : h("span.quiet", guess, `~${when(session.departure)}`);
}

function power({ kw, kw_age_seconds: age }, tone) {
  if (kw !== null && kw !== 0 && age > OLD_READING_S) {
    return h("span.quiet", number(kw, 1), h("span.small", ` (${span(age)} old)`));
  }
  return h(`span.toned.${tone}`, number(kw, 1));
}

function row(line, { status, caller }) {
  const { charger, session, name, vehicle } = line;
  const tone = charger?.kw > 0.05 ? "charge" : charger?.kw < -0.05 ? "discharge" : "idle";
  const subject = { target: name ?? charger.id };
  const occupied = session || !charger;
  const acts = caller?.role === "operator";
  return h(
    "tr",
    h("td.id", charger ? button(".name", charger.id, "charger", { id: charger.id }) : h("span.quiet", UNKNOWN)),
    h("td.id", name ? h("span", { title: words(vehicle?.kind ?? "") }, name) : session && h("span.quiet", "Unlisted")),
    h("td.level", occupied && battery(session?.soc ?? vehicle?.soc ?? null, session?.target_soc ?? null, tone)),
    h("td.number", charger && power(charger, tone)),
    status.shadow && h("td.number.quiet", session && number(charger.decided_kw, 1)),
    h("td.needed", leaves(line)),
    h(session ? "td.why" : "td.why.quiet", flag(line) && chip(...flag(line)), reason(line)),
    acts &&
      h("td.actions", session && [
        button(".small", "Charge now", "chargeNow", subject),
        button(".small", "Departure", "departure", subject),
      ], vehicle?.in_service === false && button(".small", "Back in service", "returnToService", subject)),
  );
}

export function drawDepot(state) {
  const { status, caller, pages } = state;
  const sought = document.getElementById("filter").value.trim().toLowerCase();
  const text = (line) => [line.charger?.id, line.name, words(line.vehicle?.kind ?? ""), flag(line)?.[1], reason(line)];
  const found = linesOf(state)
    .filter((line) => !sought || text(line).join(" ").toLowerCase().includes(sought))
    .sort((a, b) => urgency(a) - urgency(b));
  const listed = found.slice(0, pages * PAGE);
  const plugged = status.chargers.filter((charger) => charger.session).length;
  draw("depot-count", `${number(plugged)} of ${count(status.chargers.length, "connector")} in use`);
  const headings = [
    h("th.id", "Charger"),
    h("th.id", "Vehicle"),
    h("th.level", "Charge"),
    h("th.number", "kW"),
    status.shadow && h("th.number", "Would be"),
    h("th.needed", "Needed at"),
    h("th.why", status.shadow ? "What it would do" : "Why"),
    caller?.role === "operator" && h("th", { "aria-label": "Actions" }),
  ];
  draw(
    "depot",
    h("table", h("thead", h("tr", headings)), h("tbody", listed.map((line) => row(line, state)))),
    !found.length && h("p.quiet", "Nothing matches."),
    found.length > listed.length && button("", `Show more (${number(found.length - listed.length)} left)`, "page"),
  );
}

export function drawMoves({ status, fleet, expanded }) {
  if (!fleet) return;
  const moves = fleet.vehicles.filter((vehicle) => ["plug", "unplug"].includes(vehicle.order?.action));
  const listed = expanded.has("moves") ? moves : moves.slice(0, MOST_MOVES);
  const scheduled = fleet.vehicles.some((vehicle) => vehicle.order);
  const items = listed.map(({ id, soc, charger, order }) =>
    h(
      "li.spread",
      order.action === "plug"
        ? h("span", h("b", id), " → plug in at ", h("b", order.charger))
        : h("span", h("b", id), " → unplug from ", h("b", charger)),
      h("span.quiet", `${percent(soc)}${order.duty ? `, duty ${when(order.duty_start)}` : ""}`),
    ),
  );
  const now = Date.parse(status.time);
  const coming = fleet.stops.filter((stop) => Date.parse(stop.start) > now + SOON_MS && stop.energy_kwh > 0);
  const later = coming.slice(0, Math.max(0, LEAST_LINES - listed.length)).map((stop) =>
    h("li.spread.quiet", h("span", `${stop.vehicle} plugs in at ${when(stop.start)}`), h("span", `for ${number(stop.energy_kwh)} kWh`)),
  );
  const holds = fleet.holds.filter((hold) => !hold.end || Date.parse(hold.end) > now);
  draw(
    "moves",
    heading(
      "Who should plug in where",
      fleet.weather !== "clear" && chip("warn", fleet.weather),
      holds.map((hold) => chip("warn", `Ramp hold ${period(hold.start, hold.end)}`)),
    ),
    !items.length && h("p", scheduled ? "Nobody needs to move now." : "No flights or duties are known, so drivers choose."),
    h("ul.rows", items, later),
    moves.length > listed.length && button(".small", `Show all ${moves.length}`, "expand", { list: "moves" }),
  );
  const duties = fleet.duties.slice(0, MOST_DUTIES).map((duty) =>
    h(
      "li.spread",
      h("span", h("b", duty.vehicle), ` ${dutyName(duty.id)} `, duty.late_minutes >= 1 && chip("bad", `${number(duty.late_minutes)} min late`)),
      h("span.quiet", period(duty.start, duty.end)),
    ),
  );
  draw("duties", scheduled && [heading("Coming duties"), rows(duties, "None.")]);
}
