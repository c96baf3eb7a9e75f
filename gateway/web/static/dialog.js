// The dialog in which every change is previewed and confirmed, and the message that follows it.

import { Refusal, api } from "./api.js";
import { button, draw, h } from "./dom.js";
import { refresh } from "./feeds.js";
import { localInput, span, spoken } from "./format.js";
import { withQuery } from "./route.js";

const TOAST_MS = 8000;
const TYPING_MS = 400;
const dialog = document.getElementById("dialog");
let toastTimer;

const warningLines = (warnings) => warnings.map((warning) => h("p.warning", spoken(warning)));

/** One with warnings stays until it is dismissed. */
export function toast(message, warnings = []) {
  draw("toast", message && [h("p", spoken(message)), warningLines(warnings), warnings.length > 0 && button(".small", "Dismiss", "dismiss")]);
  clearTimeout(toastTimer);
  if (!warnings.length) toastTimer = setTimeout(() => draw("toast"), TOAST_MS);
}

export const explain = (error) =>
  error instanceof Refusal ? error.message : "The gateway does not answer, so this may not have taken effect.";

export const closeDialog = () => dialog.close();
const fieldsOf = (form) => Object.fromEntries(new FormData(form));

/** `submit` gets the fields. The dialog stays open, with the reason, if it throws. */
export function ask(title, content, label, submit, style = ".primary") {
  const fault = h("p.fault", { role: "alert" });
  const cancel = h("button", { type: "button" }, submit ? "Cancel" : "Close");
  const confirm = submit && h(`button${style}`, label);
  const form = h("form", h("h2", { id: "dialog-title" }, title), content, fault, h("div.buttons", cancel, confirm));
  cancel.onclick = closeDialog;
  form.onsubmit = async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await submit(fieldsOf(form));
      if (form.isConnected) closeDialog();
    } catch (error) {
      fault.textContent = explain(error);
    }
    confirm.disabled = false;
  };
  dialog.replaceChildren(form);
  if (dialog.open) form.querySelector("input, select, button").focus();
  else dialog.showModal();
  return form;
}

/** Makes a change, and says what it did. */
export async function send({ method = "POST", path, query, ...options }) {
  const { message, warnings } = await api(withQuery(path, query), { method, patient: true, ...options });
  toast(message, warnings);
  refresh();
}

/** Asks before a change, with the gateway's own account of what it would do. `change` turns the fields into the request. */
export function propose(title, content, label, change, style) {
  const preview = h("div.preview", { id: "preview", role: "status" });
  const form = ask(title, [content, preview], label, (fields) => send(change(fields)), style);
  let timer;
  let asked = 0;
  async function look() {
    const mine = ++asked;
    if (!form.isConnected) return;
    if (!form.checkValidity()) return preview.replaceChildren();
    const { method = "POST", path, query, ...options } = change(fieldsOf(form));
    const lines = await api(withQuery(path, { ...query, preview: true }), { method, ...options }).then(
      ({ message, warnings }) => [h("p", spoken(message)), ...warningLines(warnings)],
      (error) => [h("p.warning", error instanceof Refusal ? error.message : "The gateway does not say what this would do.")],
    );
    if (mine === asked) preview.replaceChildren(...lines);
  }
  form.oninput = () => {
    asked += 1;
    preview.replaceChildren();
    form.querySelector(".fault").replaceChildren();
    clearTimeout(timer);
    timer = setTimeout(look, TYPING_MS);
  };
  look();
}

export const field = (label, name, more = {}) => h("label", label, h("input", { name, autocomplete: "off", ...more }));

export const choice = (label, name, options, usual) =>
  h("label", label, h("select", { name }, options.map(([value, text]) => h("option", { value, selected: value === usual }, text))));

export const lasting = (usual) => choice("For how long", "minutes", [15, 30, 60, 120, 240, 480, 1440].map((m) => [m, span(60 * m)]), usual);

export const moment = (label, name, ms) => field(label, name, { type: "datetime-local", required: true, value: localInput(ms) });
