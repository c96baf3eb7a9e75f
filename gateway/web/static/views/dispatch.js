// A timeline with a row for each vehicle: its duties, its charging and the charge that it is expected to have.

import { button, h } from "../dom.js";
import { isBehind, state } from "../feeds.js";
import { HOUR_MS, count, local, number, percent, period, spoken, words } from "../format.js";
import { dutyLine, dutyTitle, flag, isLate, orderText } from "../panels/vehicles.js";
import { PAGE, chip, flow, heading, isOperator, offset, pager, panel, search } from "../parts.js";
import { here, withQuery } from "../route.js";

const SPANS_H = [4, 8, 24];
const MOST_LISTED = 8;
const narrow = matchMedia("(max-width: 700px)");
const hoursOf = (params) => SPANS_H.find((hours) => hours === Number(params.hours)) ?? (narrow.matches ? 4 : 8);

export const title = "Dispatch";
export const feeds = (params) => ({
  timeline: [withQuery("timeline", { find: params.find?.trim(), offset: offset(), limit: PAGE, hours: hoursOf(params) }), 2],
});

/** Where a time lies on the timeline, in percent. */
function scaleOf({ start, end }) {
  const [first, last] = [Date.parse(start), Date.parse(end)];
  const at = (time) => (100 * ((typeof time === "number" ? time : Date.parse(time)) - first)) / (last - first);
  const within = (time) => Math.min(100, Math.max(0, at(time)));
  const extent = (item) => [item.start ? within(item.start) : 0, item.end ? within(item.end) : 100];
  return {
    first, last, at,
    shows: (item) => extent(item)[1] > extent(item)[0],
    place: (item) => `left:${extent(item)[0].toFixed(2)}%;width:${(extent(item)[1] - extent(item)[0]).toFixed(2)}%`,
  };
}

function hourMarks({ first, last }) {
  const everyHours = Math.ceil((last - first) / HOUR_MS / (narrow.matches ? 5 : 13));
  const marks = [];
  for (let ms = first - (first % (HOUR_MS / 4)) + HOUR_MS / 4; ms < last; ms += HOUR_MS / 4) {
    const { hour, minute } = local(ms);
    if (minute === "00" && hour % everyHours === 0) marks.push([ms, `${hour}:00`]);
  }
  return marks;
}

// The keyboard reaches a duty through its vehicle, which spares it hundreds of stops.
function dutyBar(duty, scale) {
  const late = isLate(duty) ? `, ${number(duty.late_minutes)} min late` : "";
  const label = `${dutyTitle(duty)}, ${period(duty.start, duty.end)}${late}${duty.pinned ? ", pinned" : ""}`;
  const classes = `.duty${late ? ".late" : ""}${duty.pinned ? ".pinned" : ""}${duty.matches ? ".found" : ""}`;
  return button(classes, dutyTitle(duty), "duty", duty, { style: scale.place(duty), title: label, "aria-label": label, tabindex: -1 });
}

function lane({ duties, charging, expected_soc }, scale, backdrop) {
  const points = expected_soc.map(({ time, soc }) => `${scale.at(time).toFixed(2)} ${(1 - soc).toFixed(3)}`);
  const spell = (item) => `${number(item.kw)} kW${item.charger ? ` at ${item.charger}` : ""}, ${period(item.start, item.end)}`;
  return h(
    "div.lane",
    h(
      "svg",
      { viewBox: "0 0 100 1", preserveAspectRatio: "none", "aria-hidden": "true" },
      points.length > 1 && h("path.level", { d: `M${points.join("L")}V1H${points[0].split(" ")[0]}z` }),
      backdrop(),
    ),
    charging.filter(scale.shows).map((item) => h(`span.spell.${flow(item.kw)}`, { style: scale.place(item), title: spell(item) })),
    duties.filter(scale.shows).map((duty) => dutyBar(duty, scale)),
  );
}

function vehicleRow(row, scale, backdrop) {
  const flagged = flag(row);
  const said = (flagged && (row.out_reason ?? spoken(row.note))) || orderText(row.order) || row.note || (row.charger && `Plugged in at ${row.charger}.`);
  return h(
    "li.track",
    button(".name", row.id, "vehicle", { id: row.id }, { title: words(row.kind) }),
    h("span.number", percent(row.soc)),
    h(`span.number.toned.${flow(row.kw)}`, flow(row.kw) !== "idle" && `${number(row.kw)} kW`),
    h("span.said", { title: said }, flagged && chip(...flagged), " ", said),
    lane(row, scale, backdrop),
  );
}

function timeline(data) {
  const scale = scaleOf(data);
  const marks = hourMarks(scale);
  const lines = (times) => times.map((time) => `M${scale.at(time).toFixed(2)} 0v1`).join("");
  const holds = data.holds.filter(scale.shows).map(({ start, end }) => `M${start ? scale.at(start) : 0} 0H${end ? scale.at(end) : 100}V1H${start ? scale.at(start) : 0}z`);
  const backdrop = () => [h("path.hold", { d: holds.join("") }), h("path.hours", { d: lines(marks.map(([ms]) => ms)) }), h("path.present", { d: lines([data.time]) })];
  const axis = h("div.axis", marks.filter(([ms]) => scale.at(ms) < 97).map(([ms, label]) => h("span", { style: `left:${scale.at(ms).toFixed(2)}%` }, label)));
  return [
    h("div.track.headings", { "aria-hidden": "true" }, h("span", "Vehicle"), h("span.number", "Charge"), h("span.number", "Power"), h("span.said", "Now"), axis),
    h("ul.tracks", { style: `--rows:${data.rows.length}` }, data.rows.map((row) => vehicleRow(row, scale, backdrop))),
  ];
}

function dutyList(name, tone, duties, total) {
  const item = (duty) => h("li", dutyLine(duty), h("span.quiet", duty.vehicle ?? words(duty.kind)), button(".small", "Open", "duty", duty, { "aria-label": `Open ${dutyTitle(duty)}` }));
  return total > 0 && h(
    `div.listed.${tone}`,
    h("h3", name),
    [...new Set(duties.slice(0, MOST_LISTED).map((duty) => duty.why_unassigned))].filter(Boolean).map((why) => h("p.quiet", why)),
    h("ul", duties.slice(0, MOST_LISTED).map(item), total > MOST_LISTED && h("li.quiet", `And ${number(total - MOST_LISTED)} more. Search to narrow them.`)),
  );
}

function board(data) {
  const found = data.rows.flatMap((row) => row.duties).filter((duty) => duty.matches).sort((a, b) => Date.parse(a.start) - Date.parse(b.start));
  return [
    dutyList("Duties that no vehicle has", "bad", data.unassigned, data.unassigned_count),
    dutyList("Duties found", "info", found, found.length),
    data.rows.length ? timeline(data) : h("p.quiet", isBehind("timeline") ? "Loading…" : "No vehicle to show."),
    pager(data.total),
  ];
}

export function render(params) {
  const data = state.timeline;
  const spans = SPANS_H.map((hours) => h("a", { href: here({ hours }), "aria-current": hours === hoursOf(params) && "true" }, `${hours} h`));
  const keys = [["on-time", "Duty"], ["late", "Late"], ["charge", "Charging"], ["discharge", "V2G"], ["other", "Expected charge"]];
  return [
    h("div.toolbar", heading(
      "Dispatch",
      search("Find a flight, vehicle or charger"),
      h("span.switch", spans),
      data && h("span.quiet", `${count(data.total, "vehicle")}, ${count(data.duty_count, "duty", "duties")}${data.scheduling ? "; scheduling…" : ""}`),
      h("span.legend", keys.map(([tone, name]) => h(`span.key.${tone}`, name))),
      isOperator() && h("span.buttons", data?.kinds.length > 0 && button(".small", "Add a duty", "addDuty"), button(".small", "Call a ramp hold", "hold")),
    )),
    panel("timeline", "timeline", board),
  ];
}
