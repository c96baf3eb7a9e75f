// Active and past alarms, the links, and who did what.

import { h } from "../dom.js";
import { state } from "../feeds.js";
import { count, number, period, span, when, words } from "../format.js";
import { acknowledgement, severity } from "../panels/alarms.js";
import { PAGE, chip, heading, hits, link, offset, pager, panel, rows, search, table } from "../parts.js";
import { here, withQuery } from "../route.js";

export const title = "Alarms";
export const feeds = ({ find, before }) => ({ past: [withQuery("alarms", { find: find?.trim(), before, limit: PAGE }), 5], log: ["log", 3] });

const COLUMNS = [["Severity", ".bare", severity], ["What is wrong, and what to do", ".text", (alarm) => alarm.message]];

function active({ find }) {
  const found = state.status.alarms.filter((alarm) => hits(find, alarm.kind, words(alarm.kind), alarm.subject, alarm.severity, alarm.message));
  const first = offset(found.length);
  const columns = [...COLUMNS, ["Since", "", (alarm) => when(alarm.since)], ["Acknowledged", "", acknowledgement]];
  return h("section", { id: "active" }, heading("Active"), table(columns, found.slice(first, first + PAGE), find ? "Nothing matches." : "None."), pager(found.length));
}

function past({ alarms, more }, { before }) {
  const columns = [...COLUMNS, ["When", "", (alarm) => period(alarm.since, alarm.cleared)], ["Acknowledged", "", (alarm) => alarm.acknowledged && acknowledgement(alarm)]];
  return [
    heading("Past"),
    table(columns, alarms, "None."),
    h("p.pager", before && link("Newest", here({ before: null })), more && link("Older", here({ before: alarms.at(-1).since }))),
  ];
}

function links() {
  const { links: all, chargers, alarms, plan_age_seconds: planAge } = state.status;
  const item = (name, word, note, detail) =>
    h("li.spread", h("span", chip(word === "Up" ? "good" : "bad", word), " ", h("b", name), detail && ` ${detail}`), h("span.quiet", note));
  const online = chargers.filter((charger) => charger.online).length;
  const planning = planAge !== null && !alarms.some((alarm) => alarm.kind === "planner");
  return h("section", { id: "links" }, heading("Links"), h(
    "ul.rows",
    all.map(({ name, up, since, detail }) => item(name, up ? "Up" : "Down", `since ${when(since)}`, detail)),
    item("Chargers", online === chargers.length ? "Up" : online ? "Partly" : "Down", `${number(online)} of ${number(chargers.length)} online`),
    item("Planner", planning ? "Up" : "Down", planAge === null ? "no plan yet" : `planned ${span(planAge)} ago`),
  ));
}

const log = ({ actions }) => [
  heading("Who did what"),
  rows(actions.map(({ by, text, time }) => h("li.spread", h("span", h("b", by), `: ${text}`), h("span.quiet", when(time)))), "Nobody has changed anything."),
];

export const render = (params) => [
  h("div.toolbar", heading("Alarms", search("Find an alarm"), h("span.quiet", `${count(state.status.alarms.length, "alarm")} active`))),
  h(
    "div.columns",
    h("div.column", active(params), panel("past", "past", (data) => past(data, params))),
    h("div.column", links(), panel("log", "log", log)),
  ),
];
