// Utility events, with what they ask and what they earn.

import { button, h } from "../dom.js";
import { cash, kw, number, period, words } from "../format.js";
import { chip, isOperator } from "../parts.js";

const DECISIONS = { pending: ["warn", "Deciding"], opt_in: ["good", "Opted in"], opt_out: ["idle", "Opted out"] };
const STATES = { active: ["warn", "Running"], scheduled: ["info", "Coming"], cancelled: ["idle", "Cancelled"] };

function asked({ name, type, intervals }) {
  const values = intervals.map((interval) => interval.value).filter((value) => value !== null);
  const price = name.includes("PRICE") && type !== "priceMultiplier";
  const power = name === "LOAD_DISPATCH" && ["setpoint", "delta"].includes(type);
  const show = (value) => (price ? `${cash(value, 3)}/kWh` : power ? kw(value) : number(value, value % 1 ? 2 : 0));
  const range = values.length ? [...new Set([Math.min(...values), Math.max(...values)])].map(show).join(" to ") : "";
  return `${price || power || name === "SIMPLE" ? type : words(name.toLowerCase())} ${range}`;
}

function outcome({ settlement, lines, net }) {
  const shed = settlement && (settlement.delivered_kw === null ? settlement.note : `${kw(settlement.delivered_kw)} shed.`);
  const sums = [...lines, ...(lines.length && net !== null ? [{ label: "Net", amount: net }] : [])];
  if (!shed && !sums.length) return null;
  return h("p.small.outcome", h("b", settlement ? "Settled: " : "Expected: "), shed && `${shed} `, sums.map(({ label, amount }) => `${label} ${cash(amount, 2)}`).join("; "));
}

export function eventItem(event) {
  const open = ["scheduled", "active"].includes(event.state);
  const choose = (label, decision) => button(".small", label, "decide", { id: event.id, decision });
  return h(
    "li",
    h(
      "div.spread",
      h("span", h("b", period(event.start, event.end)), " ", event.signals.map(asked).join(", ")),
      h("span.buttons", event.test && chip("idle", "Test"), STATES[event.state] && chip(...STATES[event.state]), chip(...DECISIONS[event.decision])),
    ),
    h("p.quiet.small", [`${event.id}:`, event.reason, ...event.notes].join(" ")),
    outcome(event),
    h(
      "div.buttons.first",
      event.has_statement && button(".small", "Statement", "statement", { id: event.id, source: event.source }),
      open && isOperator() && [
        event.decision === "opt_out" ? choose("Opt in", "opt_in") : choose("Opt out", "opt_out"),
        event.decided_by && choose("Let the gateway decide", "auto"),
      ],
    ),
  );
}

export const standDownItem = ({ id, by, start, end }) =>
  h("li.spread", h("span", `${by} declines voluntary events ${period(start, end)}.`), isOperator() && button(".small", "Undo", "standUp", { id }));
