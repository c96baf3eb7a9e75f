// How vehicles and duties are shown, wherever they appear.

import { button, h } from "../dom.js";
import { dutyName, number, percent, period, spoken, when } from "../format.js";
import { OUTLOOKS, chip, flow, heading, link, rows } from "../parts.js";
import { href } from "../route.js";

const MOST_MOVES = 6;

export const dutyTitle = (duty) => dutyName(duty.flight ?? duty.id);
/** What its driver is to do now. The next duty is shown apart. */
export const orderText = (order) => spoken(order?.text.replace(/ Next duty: .*/, ""));
export const isLate = (duty) => duty.late_minutes >= 1;

/** What stands out about a vehicle, as [tone, words], if anything does. */
export function flag({ in_service, outlook }) {
  if (!in_service) return ["idle", "Out of service"];
  return ["at_risk", "unknown"].includes(outlook) ? OUTLOOKS[outlook] : null;
}

export function vehicleChips(row) {
  const shown = flag(row) ?? OUTLOOKS[row.outlook];
  return shown && chip(...shown);
}

export const dutyLine = (duty) =>
  h(
    "span",
    h("b", dutyTitle(duty)),
    ` ${period(duty.start, duty.end)}${duty.stand ? `, stand ${duty.stand}` : ""} `,
    isLate(duty) && chip("bad", `${number(duty.late_minutes)} min late`),
    duty.pinned && chip("info", "Pinned"),
  );

function doing({ kw, charger, order, soc }) {
  if (flow(kw) !== "idle") return `${number(kw)} kW`;
  if (charger) return "Plugged in";
  return ["work", "finish"].includes(order?.action) ? "Working" : soc === null ? "No report" : "Parked";
}

function tile(row) {
  const [tone, word] = flag(row) ?? [];
  const content = [
    h("span.spread", h("b", row.id), h("span", percent(row.soc))),
    h(`span.battery.${flow(row.kw)}`, h("i", { style: `width:${100 * row.soc}%` })),
    h(word ? "span.toned" : "span.quiet", word ?? doing(row)),
  ];
  return h("li", button(tone ? `.tile.flagged.${tone}` : ".tile", content, "vehicle", { id: row.id }));
}

export const tiles = ({ rows: listed, total }) => [
  heading("Vehicles", link(total > listed.length ? `All ${number(total)} in Dispatch` : "Timeline", href("dispatch"))),
  listed.length ? h("ul.tiles", listed.map(tile)) : h("p.quiet", "None is plugged in, and the site file lists none."),
];

export function moves({ vehicles, weather }) {
  const all = vehicles.filter((vehicle) => ["plug", "unplug"].includes(vehicle.order?.action));
  const items = all.slice(0, MOST_MOVES).map(({ id, soc, charger, order }) =>
    h(
      "li.spread",
      order.action === "plug" ? h("span", h("b", id), " plugs in at ", h("b", order.charger)) : h("span", h("b", id), " unplugs from ", h("b", charger)),
      h("span.quiet", `${percent(soc)}${order.duty ? `, duty ${when(order.duty_start)}` : ""}`),
    ));
  const scheduled = vehicles.some((vehicle) => vehicle.order);
  return [
    heading("Who should move now", weather !== "clear" && chip("warn", weather), all.length > items.length && link(`All ${number(all.length)}`, href("dispatch"))),
    rows(items, scheduled ? "Nobody." : "No flights or duties are known, so drivers choose."),
  ];
}
