// Signing in and out.

import { Refusal, api, hasToken, keepToken } from "../api.js";
import { ask, closeDialog, field, toast } from "../dialog.js";
import { h } from "../dom.js";
import { refresh, state } from "../feeds.js";
import { isOperator } from "../parts.js";
import { here } from "../route.js";

const otherTabs = new BroadcastChannel("depot-gateway-sign-out");
const tokenField = () => field("Token", "token", { type: "password", required: true, autocomplete: "current-password" });

async function take(token, lasting) {
  const caller = await api("caller", { as: token });
  if (caller.role === "feed") throw new Refusal(403, "That token is a feed's. Use a viewer's or an operator's.");
  keepToken(token, lasting);
  state.caller = caller;
  refresh();
}

function forget() {
  keepToken(null);
  state.caller = null;
  closeDialog();
  refresh();
}

otherTabs.onmessage = ({ data: name }) => name === state.caller?.name && forget();

/** A link may carry a token after its #, which browsers do not send. It is taken off the address. */
export async function takeLinkedToken() {
  const bare = location.hash.match(/^#token=(.*)/)?.[1];
  const linked = bare ?? location.hash.match(/[?&]token=([^&]*)/)?.[1];
  if (linked === undefined) return;
  history.replaceState(null, "", bare === undefined ? here({ token: null }) : location.pathname);
  let token = linked;
  try {
    token = decodeURIComponent(linked);
    await take(token);
  } catch (error) {
    if (error instanceof Refusal || error instanceof URIError) toast("The token in this link is not known.", ["Check the link, or sign in."]);
    else keepToken(token); // a wall screen may start before the gateway answers
  }
}

/** A token that was withdrawn is dropped. On loopback the page then goes on without one. */
export function shutOut() {
  if (hasToken()) {
    toast("You were signed out.", ["The gateway no longer knows your token."]);
    forget();
  } else if (!state.locked) {
    Object.assign(state, { locked: true, status: null, caller: null });
    account.signIn();
  }
}

/** Anyone else gives a token for this one action, so a wall screen never stays an operator's. */
export function asOperator(why, then) {
  if (isOperator()) return then(undefined);
  ask("An operator's token", [h("p", `${why} It is used this once, and not kept.`), tokenField()], "Continue", async ({ token }) => {
    const { role } = await api("caller", { as: token.trim() });
    if (role !== "operator") throw new Refusal(403, `That token is a ${role}'s. This needs an operator's.`);
    then(token.trim());
  });
}

export const account = {
  signIn() {
    const stays = h("label.tick", h("input", { name: "lasting", type: "checkbox" }), "Stay signed in on this device");
    ask("Sign in", [h("p", "Enter a token from the site file."), tokenField(), stays], "Sign in", ({ token, lasting }) =>
      take(token.trim(), Boolean(lasting)));
  },
  signOut: () =>
    ask(state.caller.name, h("p", `Signed in as ${state.caller.role}. Signing out ends that in every tab of this browser.`), "Sign out", () => {
      otherTabs.postMessage(state.caller.name);
      forget();
    }),
};
