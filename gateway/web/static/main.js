// Keeps the page's data fresh, and shows it when it is not.

import { actionsOn, listen } from "./actions.js";
import { drawAnswers, drawBanners, drawHeader } from "./answers.js";
import { api, hasToken, keepToken, recallToken } from "./api.js";
import { drawDay, loadPlotly } from "./day.js";
import { drawDepot, drawMoves } from "./depot.js";
import { draw } from "./dom.js";
import { span, useSite } from "./format.js";
import { drawLive, remember } from "./live.js";
import { drawEvents, drawHealth, drawLog, drawMoney } from "./panels.js";

const EVERY_S = { status: 1, fleet: 2, events: 5, log: 5, power: 10, money: 15, caller: 30 };
const STALE_AFTER_S = 5;

const state = { statuses: [], expanded: new Set(), pages: 1, locked: false };
const heard = {};
const wakers = {};
// The screen's clock may be wrong, so ages are never measured against the gateway's.
const seconds = () => Date.now() / 1000;
const opened = seconds();
let refreshes = 0;

const silentS = (feed) => Math.abs(seconds() - (heard[feed] ?? opened));

function trouble() {
  if (state.locked) return "Sign in to see this depot.";
  if (silentS("status") > STALE_AFTER_S) {
    const shown = state.status ? " What is shown is old." : "";
    return `No contact with the gateway for ${span(silentS("status"))}.${shown}`;
  }
  const stalledS = state.status?.cycle_age_seconds;
  return stalledS > STALE_AFTER_S && `Control has stood still for ${span(stalledS)}. What is shown is old.`;
}

function redraw() {
  const stale = trouble();
  document.body.classList.toggle("stale", Boolean(stale));
  document.body.classList.toggle("empty", !state.status);
  draw("contact", stale);
  drawHeader(state, stale);
  if (!state.status) return draw("banners");
  for (const panel of document.querySelectorAll("[data-feed]")) {
    const { feed } = panel.dataset;
    panel.classList.toggle("stale", silentS(feed) > 2 * EVERY_S[feed] + STALE_AFTER_S);
  }
  const alarms = state.status.alarms.length;
  document.title = `${stale ? "(not live) " : alarms ? `(${alarms}) ` : ""}${state.status.name}`;
  drawAnswers(state, stale);
  for (const part of [drawBanners, drawLive, drawDepot, drawMoves, drawMoney, drawEvents, drawHealth, drawLog]) {
    part(state);
  }
}

function refresh() {
  refreshes += 1;
  for (const wake of Object.values(wakers)) wake();
}

const actions = actionsOn(state, { refresh, redraw });

/** A token that was withdrawn is dropped. On loopback the page then goes on without one. */
function shutOut() {
  state.caller = null;
  if (hasToken()) {
    keepToken(null);
    refresh();
  } else if (!state.locked) {
    Object.assign(state, { locked: true, status: null });
    actions.signIn();
  }
}

async function poll(feed) {
  const first = !state[feed];
  state[feed] = await api(feed);
  heard[feed] = seconds();
  if (feed === "status") {
    state.locked = false;
    useSite(state.status);
    remember(state);
  }
  return first;
}

async function follow(feed) {
  for (;;) {
    const [began, asked] = [seconds(), refreshes];
    let first = false;
    try {
      first = await poll(feed);
    } catch (error) {
      // Any other failure shows as age.
      if (error.status === 401 && asked === refreshes) shutOut();
    }
    // Drawn apart, so that a fault in drawing cannot end the polling.
    if (first || feed === "status") setTimeout(redraw);
    if (first || feed === "power") setTimeout(() => drawDay(state));
    if (asked !== refreshes) continue;
    await new Promise((wake) => {
      wakers[feed] = wake;
      if (!state.locked) setTimeout(wake, 1000 * Math.min(EVERY_S[feed], Math.max(0.3, began + EVERY_S[feed] - seconds())));
    });
  }
}

recallToken();
listen(actions);
addEventListener("hashchange", () => (recallToken(), refresh()));
document.addEventListener("visibilitychange", () => document.hidden || refresh());
document.getElementById("filter").addEventListener("input", redraw);
new ResizeObserver(() => drawDay(state)).observe(document.getElementById("day"));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => drawDay(state));
// A request that hangs draws nothing, so age is looked at on a clock of its own.
setInterval(() => (silentS("status") > 2 || state.locked) && redraw(), 1000);
Object.keys(EVERY_S).forEach(follow);
loadPlotly(() => drawDay(state));
