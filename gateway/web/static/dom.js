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

/** A button for one of `actions/`. What it acts on travels with it, so that a redraw cannot mix them up. */
export function button(classes, label, action, subject = {}, more = {}) {
  const data = { type: "button", "data-action": action, "data-subject": JSON.stringify(subject) };
  return h(`button${classes}`, { ...data, ...more }, label);
}

const purpose = (node) => [node.nodeName, node.id, node.dataset?.action, node.dataset?.subject, node.getAttribute?.("href")].join("\n");

/** Changes only what differs, so that scrolling, typing and a finger on a button survive. */
export function draw(id, ...children) {
  const [parent, focused] = [document.getElementById(id), document.activeElement];
  patchChildren(parent, h("div", children));
  if (focused.isConnected) return;
  // Its row has moved, and the keyboard follows it.
  const twin = [...parent.querySelectorAll(focused.nodeName)].find((node) => purpose(node) === purpose(focused));
  twin?.focus({ preventScroll: true });
}

function patchChildren(old, fresh) {
  const wanted = [...fresh.childNodes];
  wanted.forEach((node, place) => {
    const present = old.childNodes[place];
    if (!present) old.append(node);
    // A button that would now do something else is replaced, which cancels a press in progress.
    else if (purpose(present) !== purpose(node)) present.replaceWith(node);
    else if (!present.isEqualNode(node)) patch(present, node);
  });
  while (old.childNodes.length > wanted.length) old.lastChild.remove();
}

function patch(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    old.data = fresh.data;
    return;
  }
  if ("plotted" in old.dataset) return; // plotly owns what is in it
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  if (old.nodeName === "INPUT" && old !== document.activeElement) old.value = fresh.value;
  patchChildren(old, fresh);
}
