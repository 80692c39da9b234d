// Builds and finds elements. Plugin names and log lines are someone else's text, so every string becomes
// a text node, and nothing in the page parses HTML.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} classes
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function make(tag, classes, ...children) {
  const element = document.createElement(tag);
  if (classes) element.className = classes;
  element.append(...children);
  return element;
}

/**
 * @template {HTMLElement} Kind
 * @param {string} id
 * @param {new () => Kind} kind
 * @returns {Kind}
 */
export function find(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`The page has no ${kind.name} named ${id}.`);
  return element;
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function part(id) {
  return find(id, HTMLElement);
}

/**
 * Leaves an element alone if it has this text, so that a selection in it lasts.
 * @param {Element} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Gives an element these children, and leaves those alone that are in place, so that they keep the focus.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function setChildren(parent, children) {
  const wanted = new Set(children);
  for (const child of [...parent.children]) {
    if (!wanted.has(child)) child.remove();
  }
  let next = parent.firstElementChild;
  for (const child of children) {
    if (child === next) next = child.nextElementSibling;
    else parent.insertBefore(child, next);
  }
}

/**
 * @param {string} id That of a list.
 * @param {string[]} lines
 */
export function setLines(id, lines) {
  part(id).replaceChildren(...lines.map((line) => make("li", "", line)));
}

/**
 * "1 plugin" or "2 plugins".
 * @param {number} number
 * @param {string} noun
 * @returns {string}
 */
export function count(number, noun) {
  return `${number} ${noun}${number === 1 ? "" : "s"}`;
}

/**
 * @param {string} text
 * @returns {string}
 */
export function capitalised(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

const MESSAGE_MS = 8000;
let messageTimer = 0;

/**
 * Shows a message in a corner. One with details stays until it is closed.
 * @param {string} text
 * @param {string[]} details
 */
export function tell(text, details = []) {
  setText(part("message-text"), text);
  setLines("message-details", details);
  part("announcement").textContent = [text, ...details.slice(0, 3)].join(" ");
  part("message").hidden = false;
  clearTimeout(messageTimer);
  if (!details.length) messageTimer = setTimeout(dismiss, MESSAGE_MS);
}

export function dismiss() {
  part("message").hidden = true;
}

/**
 * @param {unknown} error
 * @returns {string}
 */
export function explain(error) {
  return capitalised(error instanceof Error ? error.message : String(error));
}

/**
 * Runs something that the user has asked for, and tells them if it fails.
 * @param {() => Promise<unknown>} action
 * @returns {Promise<void>}
 */
export async function attempt(action) {
  try {
    await action();
  } catch (error) {
    tell("That did not work.", [explain(error)]);
  }
}
