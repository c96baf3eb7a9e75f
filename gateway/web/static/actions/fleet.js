// The dispatcher's controls: ramp holds, vehicles and duties.

import { api } from "../api.js";
import { ask, choice, field, moment, propose } from "../dialog.js";
import { button, h } from "../dom.js";
import { state } from "../feeds.js";
import { HOUR_MS, now, number, percent, period, span, words } from "../format.js";
import { dutyLine, dutyTitle, orderText, vehicleChips } from "../panels/vehicles.js";
import { isOperator, link, rows, terms } from "../parts.js";
import { href, withQuery } from "../route.js";

const given = (text) => text.trim() || undefined;

/** A vehicle's id, with those of that kind that the page knows on offer. */
function vehicleField(label, kind, value) {
  const known = (state.timeline?.rows ?? []).filter((row) => row.kind && (!kind || row.kind === kind));
  return [field(label, "vehicle", { list: "vehicle-ids", value }), h("datalist", { id: "vehicle-ids" }, known.map((row) => h("option", { value: row.id })))];
}

function dutyButtons({ id, flight, kind, vehicle, pinned, started }) {
  const subject = { id, flight, kind, vehicle };
  return isOperator() && !started && h(
    "span.buttons",
    button(".small", "Pin", "pin", subject),
    pinned && button(".small", "Unpin", "unpin", subject),
    button(".small", "Cancel duty", "cancelDuty", subject),
  );
}

function vehicleButtons({ id, kind, charger, in_service }) {
  return h(
    "div.buttons.first",
    charger && [button("", "Charge now", "chargeNow", { target: id }), button("", "Departure", "departure", { target: id })],
    kind && state.timeline?.kinds.includes(kind) && button("", "Add a duty", "addDuty", { vehicle: id, kind }),
    kind && (in_service ? button("", "Take out of service", "takeOut", { vehicle: id }) : button("", "Return to service", "returnToService", { vehicle: id })),
  );
}

export const fleet = {
  async vehicle({ id }) {
    const [row] = (await api(withQuery("timeline", { vehicle: id, hours: 24 }))).rows;
    ask(row.kind ? `${id}, ${words(row.kind)}` : id, [
      h("p", vehicleChips(row), " ", row.out_reason ?? row.note),
      terms([
        ["Charge", row.soc === null ? null : percent(row.soc)],
        ["Charger", row.charger ? [link(row.charger, href("chargers", { id: row.charger })), row.kw !== null && `, ${number(row.kw, 1)} kW`] : "Not plugged in"],
        row.kind && ["Driver", [row.order && `${orderText(row.order)} `, link("Open the driver's page", href("driver", { vehicle: id }))]],
      ]),
      isOperator() && vehicleButtons(row),
      rows(row.duties.map((duty) => h("li.spread", dutyLine(duty), dutyButtons(duty))), "It has no duty in the next 24 hours."),
    ]);
  },
  duty: (duty) =>
    ask(dutyTitle(duty), [
      terms([
        ["Vehicle", duty.vehicle ? `${duty.vehicle}${duty.pinned ? ", pinned" : ""}` : `No ${words(duty.kind)} has it`],
        ["When", `${period(duty.start, duty.end)}${duty.late_minutes >= 1 ? `, ${number(duty.late_minutes)} min late` : ""}`],
        duty.why_unassigned && ["Why not", duty.why_unassigned],
        duty.stand && ["Stand", duty.stand],
        ["Energy", `${number(duty.energy_kwh, 1)} kWh`],
        ["Id", duty.id],
      ]),
      dutyButtons(duty),
    ]),
  hold: () =>
    propose("Call a ramp hold?", choice("For how long", "minutes", [[0, "Until it is lifted"], ...[15, 30, 60, 120].map((m) => [m, span(60 * m)])], 0),
      "Call the hold", ({ minutes }) => ({ path: "holds", body: { minutes: Number(minutes) || undefined } }), ".danger"),
  liftHold: () => propose("Lift the ramp hold?", null, "Lift the hold", () => ({ method: "DELETE", path: "holds" })),
  takeOut: ({ vehicle }) =>
    propose(`Take ${vehicle} out of service?`, field("Why (optional)", "reason"), "Take it out",
      ({ reason }) => ({ path: "out-of-service", body: { vehicle, reason: given(reason) } })),
  returnToService: ({ vehicle }) =>
    propose(`Return ${vehicle} to service?`, null, "Return to service", () => ({ path: "return-to-service", body: { vehicle } })),
  addDuty({ vehicle: chosen, kind: usual }) {
    const amount = (label, name, value) => field(label, name, { type: "number", min: 0, step: "any", required: true, value });
    const fields = h(
      "div.fields",
      choice("Kind of vehicle", "kind", state.timeline.kinds.map((kind) => [kind, words(kind)]), usual),
      moment("Starts", "start", now() + HOUR_MS / 2),
      amount("Minutes", "minutes", 30),
      amount("Energy in kWh", "energy_kwh", 5),
      field("Flight (optional)", "flight"),
      field("Stand (optional)", "stand"),
      vehicleField("Pin to vehicle (optional)", usual, chosen),
    );
    propose("Add a duty", fields, "Add the duty", ({ kind, start, minutes, energy_kwh, flight, stand, vehicle }) => ({
      path: "duties",
      body: { kind, start, minutes: Number(minutes), energy_kwh: Number(energy_kwh), flight: given(flight), stand: given(stand), vehicle: given(vehicle) },
    }));
  },
  pin: (duty) =>
    propose(`Pin ${dutyTitle(duty)}`, vehicleField("To vehicle", duty.kind, duty.vehicle), "Pin",
      ({ vehicle }) => ({ path: "duties/pin", body: { id: duty.id, vehicle: given(vehicle) ?? null } })),
  unpin: (duty) => propose(`Unpin ${dutyTitle(duty)}?`, null, "Unpin", () => ({ path: "duties/pin", body: { id: duty.id, vehicle: null } })),
  cancelDuty: (duty) =>
    propose(`Cancel ${dutyTitle(duty)}?`, null, "Cancel the duty", () => ({ method: "DELETE", path: "duties", query: { id: duty.id } }), ".danger"),
};
