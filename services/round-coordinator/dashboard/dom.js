// Building the page. Text only ever becomes a text node, so nobody's words can become markup.

const SVG = "http://www.w3.org/2000/svg";

/** Makes an element from a tag with classes, such as "p.note". `onclick` and the like listen. */
export function h(name, attributes, ...children) {
  const [tag, ...classes] = name.split(".");
  return fill(document.createElement(tag), classes, attributes, children);
}

export function svg(name, attributes, ...children) {
  const [tag, ...classes] = name.split(".");
  return fill(document.createElementNS(SVG, tag), classes, attributes, children);
}

function fill(element, classes, attributes, children) {
  if (classes.length) element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value === true) element.setAttribute(name, "");
    else if (present(value)) element.setAttribute(name, value);
  }
  element.append(...nodes(children));
  return element;
}

const present = (value) => value !== false && value !== null && value !== undefined;
const nodes = (children) => [children].flat(Infinity).filter(present);

/**
 * Returns a function that fills `element` from some data. It does nothing while the data stays the
 * same, and hands the focus on to the control with the same `data-key`.
 */
export function live(element, render) {
  let shown;
  return (...data) => {
    const text = JSON.stringify(data);
    if (text === shown) return;
    shown = text;
    const key = element.contains(document.activeElement) && document.activeElement.dataset.key;
    element.replaceChildren(...nodes(render(...data)));
    if (key) element.querySelector(`[data-key="${CSS.escape(key)}"]`)?.focus({ preventScroll: true });
  };
}

/** A button whose action may take a while, and whose failure is shown. */
export function button(label, action, { kind = "plain", key = label, name } = {}) {
  const element = h(`button.${kind}`, { type: "button", "data-key": key, "aria-label": name }, label);
  element.addEventListener("click", async () => {
    if (element.ariaBusy === "true") return;
    element.ariaBusy = "true";
    try {
      await action();
    } catch (error) {
      toast(error.message, "bad");
    } finally {
      element.ariaBusy = null;
    }
  });
  return element;
}

const toasts = h("div.toasts", { role: "status" });
document.body.append(toasts);

export function toast(text, tone = "good") {
  const note = h(`p.toast.${tone}`, {}, text);
  toasts.append(note);
  setTimeout(() => note.remove(), tone === "bad" ? 10_000 : 4_000);
}

export const badge = (text, tone) => h(`span.badge.${tone}`, {}, text);

export const empty = (title, advice, action) =>
  h("div.empty", {}, h("strong", {}, title), h("p", {}, advice), action);

export const heading = (title, ...actions) =>
  h("div.heading", {}, h("h1", { tabindex: -1 }, title), h("div.actions", {}, actions));

export const card = (title, content, ...actions) =>
  h("section.card", {}, h("header", {}, h("h2", {}, title), actions), content);

/** A list of labels with their values. */
export const pairs = (name, rows) =>
  h(name, {}, rows.map(([label, value]) => h("div", {}, h("dt", {}, label), h("dd", {}, value))));

export function saveFile(name, blob) {
  const href = URL.createObjectURL(blob);
  h("a", { href, download: name.replace(/[^\p{L}\p{N}._-]+/gu, "_") }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
