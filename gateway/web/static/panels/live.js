// Site power over the last minutes, second by second.

import { h } from "../dom.js";
import { state } from "../feeds.js";
import { UNKNOWN, kw, span } from "../format.js";
import { heading, scaleTop } from "../parts.js";

const SHORTEST_S = 60;
const LONGEST_S = 600;
const LONGEST_GAP_S = 4;
let statuses = [];

/** The gateway's samples, carried on to the present by the statuses that came after them. */
function samplesOf({ power }) {
  const stored = (power?.recent ?? []).map((s) => [Date.parse(s.time) / 1000, s.site_kw, s.other_kw]);
  return [...stored, ...statuses.filter(([time]) => !(time <= stored.at(-1)?.[0]))];
}

function area(tone, samples, from, to) {
  const pieces = samples.map(([time, site, other], i) => {
    if (site === null) return "";
    const gap = time - (samples[i - 1]?.[0] ?? -Infinity);
    const [x, width] = [time - samples.at(-1)[0], gap > LONGEST_GAP_S ? 1 : gap];
    const levels = [site, other ?? site];
    return `M${x} ${-from(...levels)}h${-width}V${-to(...levels)}h${width}z`;
  });
  return h(`path.${tone}`, { d: pieces.join("") });
}

export function live() {
  const { status } = state;
  const samples = samplesOf(state);
  const seconds = Math.min(LONGEST_S, Math.max(SHORTEST_S, samples.at(-1)[0] - samples[0][0]));
  const powers = samples.flatMap(([, site, other]) => [site ?? 0, other ?? 0]);
  const limit = status.import_limit_kw;
  const [top, bottom] = [1.04 * scaleTop(Math.max(0, ...powers), limit), Math.min(0, ...powers)];
  const age = status.site_kw_age_seconds;
  const meterLost = `Site load is unknown${age === null ? "" : `; last read ${span(age)} ago`}`;
  const offline = status.chargers.some((row) => !row.online) && status.site_kw !== null && status.other_kw !== null;
  const chargers = offline ? status.site_kw - status.other_kw : status.chargers_kw;
  return h(
    "section",
    { id: "live" },
    heading(
      "Site power now",
      status.site_kw === null && h("span.toned.bad", meterLost),
      h(
        "span",
        h(status.site_kw > limit ? "span.big.toned.bad" : "span.big", status.site_kw === null ? UNKNOWN : kw(status.site_kw)),
        h("span.quiet", ` of ${kw(limit)}`),
      ),
    ),
    h(
      "div.trace",
      h(
        "svg",
        { viewBox: `${-seconds} ${-top} ${seconds} ${top - bottom}`, preserveAspectRatio: "none", "aria-hidden": "true" },
        area("other", samples, () => 0, (site, rest) => rest),
        area("charge", samples, (site, rest) => rest, Math.max),
        area("discharge", samples, (site, rest) => rest, Math.min),
        h("line.bad", { x1: -seconds, x2: 0, y1: -limit, y2: -limit }),
      ),
    ),
    h(
      "div.spread",
      h("span.quiet.small", `Last ${span(seconds)}, up to ${kw(Math.max(0, ...powers))}`),
      h(
        "div.legend",
        h("span.key.other", `Base load ${kw(status.other_kw)}`),
        h(`span.key.${chargers < 0 ? "discharge" : "charge"}`, `Chargers ${offline ? "about " : ""}${kw(chargers)}`),
      ),
    ),
  );
}

export function remember({ time, site_kw, other_kw }) {
  statuses = [...statuses.slice(-60), [Date.parse(time) / 1000, site_kw, other_kw]];
}
