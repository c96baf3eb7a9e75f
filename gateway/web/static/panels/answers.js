// The three questions.

import { h } from "../dom.js";
import { state } from "../feeds.js";
import { cash, count, kw, number, span, when } from "../format.js";

const WORST_FIRST = ["over", "unknown", "planned_rise", "near", "below", "not_billed"];
const TROUBLES = { short: "a vehicle is at risk", late: "a duty is at risk", silent: "a vehicle is silent" };

function readiness({ readiness: { verdict, summary, vehicles } }) {
  return {
    yes: ["good", "Yes", [summary]],
    no: ["bad", vehicles.at_risk ? `No: ${count(vehicles.at_risk, "vehicle")} at risk` : "No", [summary]],
    unknown: ["warn", vehicles.unknown ? `Not known for ${count(vehicles.unknown, "vehicle")}` : "Not known", [summary]],
    no_work: ["idle", "None is needed yet", [summary]],
  }[verdict];
}

function peak({ demand }) {
  const rank = (charge) => WORST_FIRST.indexOf(charge.state);
  const [d] = demand.toSorted((a, b) => rank(a) - rank(b));
  if (!d) return ["idle", "No demand charge", ["The tariff bills no peak in this period."]];
  const name = demand.length > 1 ? ` (${d.name})` : "";
  const month = d.billed_kw ? `The month's peak${name} is ${kw(d.billed_kw)}.` : "The month has no peak yet.";
  const heading = `Heading for ${kw(d.projected_kw)} by ${when(d.window_end)}.`;
  const adds = `That adds ${cash(d.added_cost, 0)}.`;
  return {
    below: ["good", `No: ${kw(d.billed_kw - d.projected_kw)} to spare`, [heading, month]],
    near: ["info", "Close to it", [heading, month]],
    planned_rise: ["info", "Yes, as planned", [`${heading} ${adds}`, `${month} The plan expects ${kw(d.planned_peak_kw ?? d.target_kw)}.`]],
    over: ["bad", `Yes: ${kw(d.projected_kw - d.billed_kw)} over`, [`${heading} ${adds}`, month]],
    not_billed: ["good", "No: not billed now", ["No demand charge applies at this hour.", month]],
    unknown: ["warn", "Not known", [state.status.site_kw === null ? "The site's load is not known." : "The first plan is being made.", month]],
  }[d.state];
}

function health({ chargers, alarms, links, mode, shadow, site_kw, import_limit_kw, readiness: { concerns }, plan_age_seconds: planAge }) {
  const offline = chargers.filter((row) => !row.online).length;
  const down = links.filter((link) => !link.up).map((link) => link.name);
  const linked = down.length ? ` Down: ${down.join(", ")}.` : links.length && !offline ? " Every link is up." : "";
  const online = `${number(chargers.length - offline)} of ${count(chargers.length, "connector")} online.${linked}`;
  const critical = alarms.filter((alarm) => alarm.severity === "critical").length;
  const waiting = alarms.filter((alarm) => !alarm.acknowledged).length;
  const failSafe = mode === "fail-safe" && "Site load is unknown: the chargers share the fallback, and none discharges.";
  const tally = `${critical ? `${number(critical)} critical` : "None is critical"}; ${waiting ? `${number(waiting)} not acknowledged` : "all acknowledged"}.`;
  if (shadow && site_kw > import_limit_kw) {
    const over = `The site draws ${kw(site_kw)} of ${kw(import_limit_kw)}, and in shadow mode the gateway slows nothing.`;
    return ["bad", "Yes: over the site's limit", [over, alarms.length ? `${count(alarms.length, "alarm")}. ${tally}` : online]];
  }
  if (alarms.length) return [critical || failSafe ? "bad" : "warn", `Yes: ${count(alarms.length, "alarm")}`, [failSafe || tally, online]];
  if (failSafe) return ["bad", "Yes: fail-safe", [failSafe]];
  // These become alarms only once they have lasted.
  const concern = concerns.find(({ kind }) => kind in TROUBLES);
  if (concern) return ["warn", `Yes: ${TROUBLES[concern.kind]}`, ["It raises an alarm if it lasts.", online]];
  if (offline || down.length) return ["warn", offline ? `${number(offline)} offline` : "A link is down", [online]];
  return ["good", "No", [online, planAge === null ? "No plan yet." : `The plan is ${span(planAge)} old.`]];
}

export function answers() {
  const questions = [
    ["ready", "Will every vehicle be ready?", readiness],
    ["peak", "Are we about to set a peak?", peak],
    ["wrong", "Is anything wrong?", health],
  ];
  return questions.map(([id, question, answer]) => {
    const [tone, verdict, lines] = state.stale ? ["idle", "Not known", ["There is no live data."]] : answer(state.status);
    return h(`section.answer.${tone}`, { id }, h("h2", question), h("p.verdict", verdict), lines.map((line) => h("p.detail", line)));
  });
}
