// Stops, and the other overrides of the plan.

import { lasting, moment, propose, send } from "../dialog.js";
import { h } from "../dom.js";
import { state } from "../feeds.js";
import { HOUR_MS, now, when } from "../format.js";
import { asOperator } from "./account.js";

const override = (kind, target, as) => ({ minutes }) => ({ path: "overrides", body: { kind, target, minutes: Number(minutes) }, as });
const withdrawal = (kind, target, as) => ({ method: "DELETE", path: "overrides", query: { kind, target }, as });

export const overrides = {
  stop: () =>
    asOperator("Stopping needs one.", (as) => {
      const held = state.status.overrides.find((given) => given.kind === "stop" && !given.from_ems);
      const content = [
        held && h("p.warning", `${held.by} has already stopped everything until ${when(held.expires)}. A new stop replaces that one.`),
        lasting(60),
        h("p.quiet", "This is no safety device: it does not isolate anything."),
      ];
      propose(held ? "Replace the stop?" : "Stop everything?", content, held ? "Replace the stop" : "Stop now", override("stop", undefined, as), ".danger");
    }),
  resume: () => asOperator("Resuming needs one.", (as) => propose("Resume charging?", null, "Resume", () => withdrawal("stop", null, as))),
  pause: () => propose("Pause V2G?", lasting(240), "Pause", override("pause_v2g")),
  chargeNow: ({ target }) => propose(`Charge ${target} now?`, lasting(60), "Charge now", override("charge_now", target)),
  departure: ({ target }) =>
    propose(`When does ${target} leave?`, moment(`Time at the site (${state.status.timezone})`, "departure", now() + HOUR_MS), "Set departure",
      ({ departure }) => ({ path: "overrides", body: { kind: "departure", target, departure } })),
  withdraw: ({ kind, target }) => send(withdrawal(kind, target)),
  acknowledge: ({ kind, subject }) => send({ path: "alarms/acknowledge", body: { kind, subject } }),
};
