// The first screen: the three questions, then what needs attention.

import { button, h } from "../dom.js";
import { state } from "../feeds.js";
import { attention } from "../panels/alarms.js";
import { answers } from "../panels/answers.js";
import { eventItem, standDownItem } from "../panels/events.js";
import { live } from "../panels/live.js";
import { money } from "../panels/money.js";
import { chart, legend, plotAroundNow } from "../panels/power_chart.js";
import { moves, tiles } from "../panels/vehicles.js";
import { heading, isOperator, link, panel, rows } from "../parts.js";
import { href } from "../route.js";

const MOST_EVENTS = 3;

export const title = "Now";
export const feeds = () => ({
  timeline: ["timeline?limit=60&hours=1", 2], fleet: ["fleet", 3], events: ["events", 5], power: ["power", 10], money: ["money", 15],
});

function events({ stand_downs }) {
  const coming = state.status.events;
  return [
    heading("Utility events", link(coming.length > MOST_EVENTS ? `All ${coming.length}` : "Past events", href("energy")), isOperator() && button(".small", "Stand down", "standDown")),
    rows([...stand_downs.map(standDownItem), ...coming.slice(0, MOST_EVENTS).map(eventItem)], "None is announced."),
  ];
}

export const render = () => [
  h("div.answers", answers()),
  h(
    "div.columns",
    h(
      "div.column",
      attention(),
      panel("vehicles", "timeline", tiles),
      panel("power", "power", () => [heading("Site power, past and planned", legend()), chart("Site power for the past and the planned day")]),
    ),
    h("div.column", panel("moves", "fleet", moves), live(), panel("events", "events", events), panel("money", "money", money)),
  ),
];

export const plot = plotAroundNow;
