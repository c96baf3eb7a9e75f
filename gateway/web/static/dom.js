// Builds elements. A string only ever becomes a text node, so no name can turn into markup.

const SVG = new Set(["svg", "path", "line"]);
const shown = (child) => child !== null && child !== undefined && child !== false && child !== "";

/** `tag` may carry classes, as in "p.quiet.small". */
export function h(tag, ...rest) {
  const [name, ...classes] = tag.split(".");
  const element = SVG.has(name)
    ? document.createElementNS("http://www.w3.org/2000/svg", name)
    : document.createElement(name);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [key, value] of Object.entries(attributes)) {
    if (shown(value)) element.setAttribute(key, value === true ? "" : value);
  }
  element.append(...rest.flat(Infinity).filter(shown));
  return element;
}

/** A button for `actions.js`. What it acts on travels with it, so that a redraw cannot mix them up. */
export function button(classes, label, action, subject = {}) {
  const data = { type: "button", "data-action": action, "data-subject": JSON.stringify(subject) };
  return h(`button${classes}`, data, label);
}

export const heading = (title, ...rest) => h("div.heading", h("h2", title), ...rest);
export const chip = (tone, text) => h(`span.chip.${tone}`, text);
export const rows = (items, none) => (items.length ? h("ul.rows", items) : h("p.quiet", none));

/** Changes only what differs, so that focus, scrolling and a finger on a button survive. */
export function draw(id, ...children) {
  patchChildren(document.getElementById(id), h("div", children));
}

function patchChildren(old, fresh) {
  const wanted = [...fresh.childNodes];
  wanted.forEach((node, place) => {
    const present = old.childNodes[place];
    if (!present) old.append(node);
    else if (!sameThing(present, node)) present.replaceWith(node);
    else if (!present.isEqualNode(node)) patch(present, node);
  });
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
}

// A button that would now do something else is replaced, which cancels a press in progress.
const sameThing = (a, b) =>
  a.nodeName === b.nodeName &&
  a.dataset?.action === b.dataset?.action &&
  a.dataset?.subject === b.dataset?.subject;

function patch(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = fresh.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  patchChildren(old, fresh);
}
