// Asks the API again and again for what the open view needs, and knows how old each answer is.

import { api } from "./api.js";

export const STALE_AFTER_S = 5;
const SHORTEST_REST_S = 0.3;

/** Each feed's latest answer, under the feed's name. */
export const state = {};
const feeds = new Map();
const listeners = { answer() {}, shutOut() {} };
// The screen's clock may be wrong, so ages are never measured against the gateway's.
const seconds = () => Date.now() / 1000;

export const listenToFeeds = (given) => Object.assign(listeners, given);
export const silentS = (name) => (feeds.has(name) ? Math.abs(seconds() - feeds.get(name).heard) : 0);
export const isStale = (name) => silentS(name) > 2 * feeds.get(name)?.everyS + STALE_AFTER_S;

/** Why the gateway refused the last request, if it did. */
export const refusal = (name) => feeds.get(name)?.refusal;

/** Whether what is held answers an earlier question, such as the search before this one. */
export const isBehind = (name) => feeds.get(name)?.answered === false;

/** `wanted` has each feed's name with [path, seconds between requests]. All others are dropped. */
export function follow(wanted) {
  for (const [name, feed] of feeds) {
    if (wanted[name]?.[0] === feed.path) continue;
    clearTimeout(feed.timer);
    feeds.delete(name);
    if (!wanted[name]) delete state[name];
  }
  for (const [name, given] of Object.entries(wanted)) {
    if (!given || feeds.has(name)) continue;
    feeds.set(name, { path: given[0], everyS: given[1], heard: seconds(), asked: 0, answered: false });
    poll(name);
  }
}

export function refresh() {
  for (const name of feeds.keys()) poll(name);
}

async function poll(name) {
  const feed = feeds.get(name);
  const [began, asked] = [seconds(), ++feed.asked];
  clearTimeout(feed.timer);
  const [answer, error] = await api(feed.path).then((value) => [value], (fault) => [null, fault]);
  if (feeds.get(name) !== feed || feed.asked !== asked) return;
  feed.timer = setTimeout(poll, 1000 * Math.min(feed.everyS, Math.max(SHORTEST_REST_S, began + feed.everyS - seconds())), name);
  // A request that got no answer at all shows as age.
  feed.refusal = error?.status ? error.message : null;
  if (error?.status === 401) {
    clearTimeout(feed.timer);
    return listeners.shutOut();
  }
  if (!error) {
    state[name] = answer;
    Object.assign(feed, { heard: seconds(), answered: true });
  } else if (!feed.answered) {
    delete state[name];
  }
  listeners.answer(name, !error);
}
