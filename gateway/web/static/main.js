// Joins the address, the feeds and the buttons to the view that is open.

import { account, shutOut, takeLinkedToken } from "./actions/account.js";
import { chargers } from "./actions/chargers.js";
import { energy } from "./actions/energy.js";
import { fleet } from "./actions/fleet.js";
import { overrides } from "./actions/overrides.js";
import { closeDialog, explain, toast } from "./dialog.js";
import { draw, h } from "./dom.js";
import { STALE_AFTER_S, follow, listenToFeeds, refresh, silentS, state } from "./feeds.js";
import { span, useSite } from "./format.js";
import { drawFrame } from "./frame.js";
import { remember } from "./panels/live.js";
import { here, route } from "./route.js";
import * as alarmsView from "./views/alarms.js";
import * as chargersView from "./views/chargers.js";
import * as dispatchView from "./views/dispatch.js";
import * as driverView from "./views/driver.js";
import * as energyView from "./views/energy.js";
import * as nowView from "./views/now.js";

// A view has a `title`, the `feeds` that it needs, `render`, and `plot` if it has a chart.
const VIEWS = new Map(Object.entries({
  now: nowView, dispatch: dispatchView, chargers: chargersView, energy: energyView, alarms: alarmsView, driver: driverView,
}));
const ACTIONS = { ...account, ...overrides, ...fleet, ...chargers, ...energy, refresh, dismiss: () => toast() };
const TYPING_MS = 200;
let drawing, typing;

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
  drawing = null;
  const { name: asked, params } = route();
  const name = VIEWS.has(asked) ? asked : "now";
  const view = VIEWS.get(name);
  follow({ status: ["status", 1], caller: ["caller", 30], ...view.feeds(params) });
  state.stale = trouble();
  document.body.className = `${name}${state.stale ? " stale" : ""}`;
  drawFrame(name, view.title);
  draw("view", state.status && h("div.view", { id: `${name}-view` }, view.render(params)));
  if (state.status) view.plot?.(params);
}

/** Answers that come together are drawn once. */
const redrawSoon = () => (drawing ??= setTimeout(redraw, 20));

listenToFeeds({
  answer(name, arrived) {
    if (name === "status" && arrived) {
      state.locked = false;
      useSite(state.status);
      remember(state.status);
    }
    redrawSoon();
  },
  shutOut: () => (shutOut(), redrawSoon()),
});

document.addEventListener("click", async ({ target }) => {
  const { action, subject } = target.closest("[data-action]")?.dataset ?? {};
  if (target.closest("dialog a")) closeDialog();
  try {
    if (action) await ACTIONS[action](JSON.parse(subject));
  } catch (error) {
    toast(explain(error));
  }
});

document.addEventListener("input", ({ target }) => {
  if (!target.dataset.param || !target.checkValidity()) return;
  history.replaceState(null, "", here({ [target.dataset.param]: target.value, from: null, before: null }));
  clearTimeout(typing);
  typing = setTimeout(redraw, TYPING_MS);
});

addEventListener("hashchange", async ({ oldURL }) => {
  await takeLinkedToken();
  if (oldURL.split("?")[0] !== location.href.split("?")[0]) scrollTo(0, 0);
  redraw();
});

await takeLinkedToken();
redraw();
addEventListener("resize", redrawSoon);
addEventListener("plotlyloaded", redrawSoon);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redrawSoon);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
// A request that hangs draws nothing, so age is looked at on a clock of its own.
setInterval(() => silentS("status") > 2 && redraw(), 1000);
