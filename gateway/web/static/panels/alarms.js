// How an alarm is shown, and the list of what needs attention.

import { button, h } from "../dom.js";
import { state } from "../feeds.js";
import { number, spoken, when } from "../format.js";
import { chip, heading, isOperator, link, rows } from "../parts.js";
import { href } from "../route.js";

const SEVERITIES = { critical: ["bad", "Critical"], warning: ["warn", "Warning"], info: ["info", "Note"] };
const CONCERNS = { short: "Short", late: "Late", silent: "Silent", unknown: "Not known" };
// Readiness tells of these itself, and sooner.
const TOLD_AS_CONCERNS = ["vehicle_short", "duty_late", "duty_at_risk", "vehicle_silent"];
const MOST_LISTED = 6;

export const severity = (alarm) => chip(...SEVERITIES[alarm.severity]);

export function acknowledgement({ kind, subject, acknowledged, acknowledged_by: by }) {
  if (acknowledged) return h("span.quiet", `${by}, ${when(acknowledged)}`);
  return isOperator() ? button(".small", "Acknowledge", "acknowledge", { kind, subject }) : h("span.quiet", "Not yet");
}

function alarmItem(alarm) {
  const atCharger = state.status.chargers.some((row) => row.id === alarm.subject);
  return h(
    "li",
    severity(alarm),
    h(alarm.acknowledged ? "span.quiet" : "span", alarm.message),
    h("span.buttons", atCharger && link("Charger", href("chargers", { id: alarm.subject })), (alarm.acknowledged || isOperator()) && acknowledgement(alarm)),
  );
}

function concernItem({ kind, outlook, text, remedy, vehicle, charger, duty }) {
  return h(
    "li",
    chip(outlook === "at_risk" ? "bad" : "warn", CONCERNS[kind] ?? "At risk"),
    h("span", h("b", spoken(text)), ` ${remedy}`),
    h("span.buttons", vehicle ?? charger ? button(".small", vehicle ?? charger, "vehicle", { id: vehicle ?? charger }) : link("Dispatch", href("dispatch", { find: duty }))),
  );
}

export function attention() {
  const { alarms: all, readiness: { concerns, concern_count } } = state.status;
  const alarms = all.filter((alarm) => !TOLD_AS_CONCERNS.includes(alarm.kind));
  const rank = (alarm) => (alarm.acknowledged ? 4 : alarm.severity === "critical" ? 0 : 2);
  const ranked = [
    ...alarms.map((alarm) => [rank(alarm), alarmItem, alarm]),
    ...concerns.map((concern) => [concern.outlook === "at_risk" ? 1 : 3, concernItem, concern]),
  ];
  const listed = ranked.sort((a, b) => a[0] - b[0]).slice(0, MOST_LISTED);
  const more = alarms.length + concern_count - listed.length;
  return h(
    "section",
    { id: "attention" },
    heading("Needs attention", more > 0 && h("span", `${number(more)} more in `, link("Alarms", href("alarms")), " and ", link("Dispatch", href("dispatch")))),
    rows(listed.map(([, item, subject]) => item(subject)), state.stale ? "Not known." : "Nothing."),
  );
}
