// One vehicle's next instruction, for its driver's phone.

import { h } from "../dom.js";
import { isBehind, isStale, state } from "../feeds.js";
import { now, percent, words } from "../format.js";
import { dutyLine, flag, orderText } from "../panels/vehicles.js";
import { PAGE, battery, chip, flow, heading, link, panel, rows, search } from "../parts.js";
import { href, withQuery } from "../route.js";

const MOST_DUTIES = 4;
const TONES = { plug: "charge", unplug: "warn", work: "info", finish: "info" };

export const title = "Driver";
export const feeds = ({ vehicle, find }) => ({
  timeline: [withQuery("timeline", vehicle ? { vehicle, hours: 12 } : { find: find?.trim(), limit: PAGE, hours: 1 }), 2],
});

function instruction(row) {
  if (state.stale || isStale("timeline")) return ["idle", "There is no live instruction. Ask the shift lead."];
  if (!row.in_service) return ["idle", "This vehicle is out of service."];
  if (!row.order) return ["idle", row.note ?? "No instruction now."];
  const held = state.status.holds.some(({ start }) => !start || Date.parse(start) <= now());
  return [held ? "bad" : TONES[row.order.action] ?? "idle", orderText(row.order)];
}

function vehicle({ rows: [row] }) {
  if (isBehind("timeline")) return h("p.quiet", "Loading…");
  const [tone, text] = instruction(row);
  return [
    heading(row.id, battery(row.soc, null, flow(row.kw))),
    h(`p.instruction.${tone}`, { role: "status" }, text),
    flag(row) && h("p", chip(...flag(row)), " ", row.out_reason ?? row.note),
    h("h3", "Next duties"),
    rows(row.duties.slice(0, MOST_DUTIES).map((duty) => h("li", dutyLine(duty))), "None in the next 12 hours."),
  ];
}

const choices = (data) =>
  rows(data.rows.filter((row) => row.kind).map((row) => h("li.spread", link(row.id, href("driver", { vehicle: row.id })), h("span.quiet", `${words(row.kind)}, ${percent(row.soc)}`))), "No vehicle to show.");

export const render = (params) =>
  params.vehicle
    ? [panel("driver", "timeline", vehicle), h("p", link("Another vehicle", href("driver")))]
    : [h("div.toolbar", heading("Which vehicle do you drive?", search("Find a vehicle"))), panel("drivers", "timeline", choices)];
