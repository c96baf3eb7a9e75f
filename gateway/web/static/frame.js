// What stands above every view: the header, and a banner for whatever is in force.

import { button, draw, h } from "./dom.js";
import { state } from "./feeds.js";
import { count, kw, now, number, period, when } from "./format.js";
import { chip, isOperator } from "./parts.js";
import { href } from "./route.js";

const TABS = { now: "Now", dispatch: "Dispatch", chargers: "Chargers", energy: "Energy", alarms: "Alarms" };
const MOST_BANNERS = 2;
const FLOWING_KW = 0.5;

// What sticks below the header has to know how tall it is.
new ResizeObserver(([{ target }]) => document.documentElement.style.setProperty("--header", `${target.offsetHeight}px`))
  .observe(document.querySelector("header"));

const unacknowledged = () => (state.status?.alarms ?? []).filter((alarm) => !alarm.acknowledged);

function tabs(open) {
  const alarms = unacknowledged();
  const tone = alarms.some((alarm) => alarm.severity === "critical") ? "bad" : "warn";
  return h(
    "nav",
    { "aria-label": "Views" },
    Object.entries(TABS).map(([name, title]) =>
      h("a", { href: href(name), "aria-current": name === open && "page" }, title, name === "alarms" && alarms.length > 0 && [" ", chip(tone, number(alarms.length))])),
  );
}

function header(open) {
  const { status, caller, stale } = state;
  const paused = status?.overrides.some((override) => override.kind === "pause_v2g" && !override.from_ems);
  const event = status?.events.find((e) => e.state === "active" && e.decision === "opt_in");
  return [
    h("h1", status?.name ?? "depot-gateway"),
    tabs(open),
    h(
      "div.signs",
      status && (stale ? chip("bad", "Not live") : h("span.live", chip("good", "● Live"))),
      status?.mode === "fail-safe" && chip("bad", "Fail-safe"),
      event && chip("warn", `Utility event${event.end ? ` until ${when(event.end)}` : ""}`),
      status?.notice && h("span.notice", chip("info", status.notice)),
    ),
    h(
      "div.tools",
      status && h(stale ? "time.quiet" : "time", status.time.slice(11, 19)),
      status && isOperator() && !paused && button(".pause", "Pause V2G", "pause"),
      status && button(".danger", ["Stop", h("span.wider", " everything")], "stop", {}, { "aria-label": "Stop everything" }),
      caller?.name ? button(".account", caller.name, "signOut") : button("", "Sign in", "signIn"),
    ),
  ];
}

function overrideText({ kind, target, departure, kw: power }) {
  return {
    stop: "Everything is stopped.",
    pause_v2g: "V2G is paused.",
    curtail: `The chargers are held to ${kw(power)}.`,
    offset: `The chargers follow an offset of ${kw(power)}.`,
    charge_now: `${target} is to charge now.`,
    departure: `${target} leaves at ${when(departure)}.`,
  }[kind] ?? kind;
}

/** A stop only sends setpoints, and must not be taken for more than it has achieved. */
function stopCaveat({ shadow, chargers }) {
  if (shadow) return " In shadow mode no charger is told.";
  const offline = chargers.filter((row) => !row.online).length;
  const running = chargers.filter((row) => Math.abs(row.kw) > FLOWING_KW).length;
  return [
    running > 0 && ` Power still flows at ${count(running, "connector")}.`,
    offline > 0 && ` ${count(offline, "offline connector")} cannot be told, and may still run.`,
  ];
}

function overrideBanner(override) {
  const { kind, target, by, expires, from_ems } = override;
  const undo = kind === "stop"
    ? button(".small", "Resume", "resume")
    : isOperator() && button(".small", target ? "Undo" : "Resume V2G", "withdraw", { kind, target });
  return h(
    `div.banner.${kind === "stop" ? "bad" : target ? "info" : "warn"}`,
    h("span", h("b", overrideText(override)), ` Set by ${by}; expires ${when(expires)}.`, kind === "stop" && h("b", stopCaveat(state.status))),
    !from_ems && undo,
  );
}

function holdBanner({ start, end }) {
  const begun = !start || Date.parse(start) <= now();
  const text = begun ? `Nobody works on the ramp ${end ? `until ${when(end)}` : "until it is lifted"}.` : `One is called for ${period(start, end)}.`;
  return h("div.banner.warn", h("span", h("b", "Ramp hold. "), text), isOperator() && button(".small", "Lift", "liftHold"));
}

function banners(overrides) {
  const [forAll, forOne] = [overrides.filter((given) => !given.target), overrides.filter((given) => given.target)];
  const shadow = "The gateway decides and records, but sends no setpoint to any charger.";
  return [
    state.status.shadow && h("div.banner.info", h("span", h("b", "Shadow mode. "), shadow)),
    forAll.map(overrideBanner),
    forOne.length > MOST_BANNERS
      ? h("details", { id: "overrides" }, h("summary", `${count(forOne.length, "override")} for single vehicles`), forOne.map(overrideBanner))
      : forOne.map(overrideBanner),
  ];
}

export function drawFrame(open, title) {
  const { status, stale } = state;
  const alarms = unacknowledged().length;
  document.title = `${stale ? "(not live) " : alarms ? `(${alarms}) ` : ""}${title}, ${status?.name ?? "depot-gateway"}`;
  draw("header", header(open));
  draw("contact", stale);
  // These stay on the screen while the page scrolls.
  draw("stopped", status && [status.overrides.filter((given) => given.kind === "stop").map(overrideBanner), status.holds.slice(0, MOST_BANNERS).map(holdBanner)]);
  draw("banners", status && banners(status.overrides.filter((given) => given.kind !== "stop")));
}
