// Utility events, their money, and exports.

import { api, download, request } from "../api.js";
import { ask, field, moment, propose, send } from "../dialog.js";
import { h } from "../dom.js";
import { state } from "../feeds.js";
import { HOUR_MS, cash, firstDay, kw, lastDay, now } from "../format.js";
import { figureNames } from "../panels/money.js";
import { terms } from "../parts.js";
import { withQuery } from "../route.js";

const DECISIONS = { opt_out: ["Opt out of", "Opt out"], opt_in: ["Opt in to", "Opt in"], auto: ["Let the gateway decide on", "Hand back"] };
const dayAfter = (day) => new Date(Date.parse(day) + 24 * HOUR_MS).toISOString().slice(0, 10);

export const energy = {
  decide({ id, decision }) {
    const [title, label] = DECISIONS[decision];
    propose(`${title} ${id}?`, null, label, () => ({ path: "events/decision", body: { id, decision } }));
  },
  standDown: () =>
    propose("Decline voluntary events", [moment("From", "start", now()), moment("Until", "end", now() + 24 * HOUR_MS)], "Stand down",
      (body) => ({ path: "stand-downs", body })),
  standUp: ({ id }) => send({ method: "DELETE", path: `stand-downs/${encodeURIComponent(id)}` }),
  async statement(event) {
    const drawing = await (await request(withQuery("events/statement.svg", event))).text();
    const chart = new DOMParser().parseFromString(drawing, "image/svg+xml").documentElement;
    ask("Statement", h("div.statement", chart), "Download as CSV", () => download(withQuery("events/statement.csv", event), "statement.csv"));
  },
  async programs() {
    const { months, nominations } = await api("programs");
    const earned = (m) => m.event_payment + m.capacity_payment - m.event_penalty - m.capacity_penalty;
    const factor = (m) => (m.performance_factor === null ? "" : `, performance factor ${m.performance_factor.toFixed(2)}`);
    const pairs = [
      ...nominations.map((n) => [`${n.program}, ${n.month}`, `${n.kw === null ? "" : `Nominate ${kw(n.kw)}. `}${n.method}`]),
      ...months.toReversed().map((m) => [`${m.program}, ${m.month}`, `${cash(earned(m))}${m.final ? "" : " so far"}; events: ${m.events}${factor(m)}.`]),
    ];
    ask("Programs", pairs.length ? terms(pairs) : h("p", "No program has paid anything yet."));
  },
  methods: () => ask("How these are estimated", terms(Object.entries(figureNames()).map(([key, name]) => [name, state.money[key].method]))),
  download({ name, start, end }) {
    const day = (label, key, value) => field(label, key, { type: "date", required: true, value });
    ask(`Export ${name}`, [day("First day", "first", firstDay(start)), day("Last day", "last", lastDay(end))], "Download", ({ first, last }) => {
      // A billing period may turn during a day, so its own edges serve unless the days were changed.
      const times = { start: first === firstDay(start) ? start : `${first}T00:00`, end: last === lastDay(end) ? end : `${dayAfter(last)}T00:00` };
      return download(withQuery(`export/${name}.csv`, times), `${name}-${first}-${last}.csv`);
    });
  },
};
