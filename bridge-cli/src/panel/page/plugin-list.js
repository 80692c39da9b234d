// The rows of the plugin list: which are shown, which are selected, and which has the keyboard.
//
// Only one row is in the tab order at a time, so that Tab leaves a long list at once. The arrow keys move
// between rows.

import { capitalised, make, part, setChildren, setText } from "./dom.js";

/** @typedef {import("./api.js").Plugin} Plugin */
/** @typedef {import("./api.js").Verdict} Verdict */

/**
 * @typedef {object} Handlers
 * @property {(plugin: Plugin) => void} toggle
 * @property {(plugin: Plugin) => void} edit
 * @property {() => void} select
 */

/** @type {Record<string, string>} */
const VERDICT_TONES = { identical: "good", repaired: "good", differs: "bad" };
const PAGE_ROWS = 10;

/** @type {(build: import("./api.js").Build) => string} */
const keyOf = ({ uri, machine }) => `${machine} ${uri}`;

class Row {
  checkbox = make("input", "");
  settings = make("button", "", "Settings");
  toggle = make("button", "toggle");
  /** @type {HTMLElement[]} */
  controls = [this.checkbox, this.settings, this.toggle];
  name = make("div", "name");
  facts = make("div", "facts");
  /** @type {Verdict | null} */
  verdict = null;

  /**
   * @param {Plugin} plugin
   * @param {Handlers} handlers
   */
  constructor(plugin, handlers) {
    this.plugin = plugin;
    const uri = make("div", "uri note", plugin.uri);
    uri.title = plugin.uri;
    const buttons = make("div", "buttons", this.settings, this.toggle);
    this.element = make("li", "plugin", this.checkbox, make("div", "", this.name, uri), this.facts, buttons);
    this.checkbox.type = "checkbox";
    this.checkbox.addEventListener("change", () => {
      this.select(this.checkbox.checked);
      handlers.select();
    });
    this.settings.addEventListener("click", () => handlers.edit(this.plugin));
    this.toggle.addEventListener("click", () => handlers.toggle(this.plugin));
    this.setTabbable(false);
  }

  /** @param {boolean} isSelected */
  select(isSelected) {
    this.checkbox.checked = isSelected;
    this.element.classList.toggle("selected", isSelected);
  }

  /** @param {boolean} isTabbable */
  setTabbable(isTabbable) {
    for (const control of this.controls) control.tabIndex = isTabbable ? 0 : -1;
  }

  draw() {
    const { plugin, verdict } = this;
    const action = plugin.wrapped ? "Unwrap" : "Wrap";
    setText(this.name, plugin.name);
    setText(this.toggle, action);
    this.checkbox.setAttribute("aria-label", `Select ${plugin.name}`);
    this.settings.setAttribute("aria-label", `Settings of ${plugin.name}`);
    this.toggle.setAttribute("aria-label", `${action} ${plugin.name}`);
    const facts = [plugin.wrapped ? make("span", "badge good", "Wrapped") : make("span", "badge muted", "Not wrapped")];
    if (plugin.machine_note) facts.push(make("span", "badge muted", plugin.machine_note));
    if (plugin.settings?.confine) facts.push(make("span", "badge good", "Confined"));
    if (plugin.settings?.launcher.length) facts.push(make("span", "badge warn", `Under ${plugin.settings.launcher[0]}`));
    if (plugin.settings?.mode === "pipelined") facts.push(make("span", "badge muted", "Pipelined"));
    if (verdict) {
      const tone = VERDICT_TONES[verdict.verdict] ?? "warn";
      facts.push(make("span", `badge ${tone}`, capitalised(verdict.verdict.replace("-", " "))));
    }
    if (plugin.server) facts.push(make("span", "note", capitalised(plugin.server)));
    if (plugin.problem) facts.push(make("p", "note bad", capitalised(plugin.problem)));
    if (verdict?.cause) facts.push(make("p", "note", capitalised(verdict.cause)));
    this.facts.replaceChildren(...facts);
  }
}

export class PluginList {
  /** @type {Map<string, Row>} */
  #rows = new Map();
  /** @type {Row[]} */
  #shown = [];
  /** @type {Row | undefined} */
  #tabbable;
  #element = part("plugin-list");

  /** @param {Handlers} handlers */
  constructor(handlers) {
    this.handlers = handlers;
    this.#element.addEventListener("keydown", (event) => this.#move(event));
    this.#element.addEventListener("focusin", ({ target }) => {
      this.#makeTabbable(this.#shown.find((row) => row.controls.some((control) => control === target)));
    });
  }

  /**
   * Takes a new listing. Rows that stay keep their selection and the focus.
   * @param {Plugin[]} plugins
   */
  update(plugins) {
    const earlier = this.#rows;
    this.#rows = new Map();
    for (const plugin of plugins) {
      // A plugin may be installed twice, and each copy has a row.
      let key = keyOf(plugin);
      while (this.#rows.has(key)) key += " again";
      const row = earlier.get(key) ?? new Row(plugin, this.handlers);
      row.plugin = plugin;
      row.draw();
      this.#rows.set(key, row);
    }
    setChildren(this.#element, [...this.#rows.values()].map((row) => row.element));
  }

  /** @param {(plugin: Plugin) => boolean} matches */
  filter(matches) {
    this.#shown = [];
    for (const row of this.#rows.values()) {
      const isShown = matches(row.plugin);
      if (row.element.hidden === isShown) row.element.hidden = !isShown;
      if (isShown) this.#shown.push(row);
    }
    this.#element.hidden = !this.#shown.length;
    this.#makeTabbable(this.#shown.find((row) => row === this.#tabbable) ?? this.#shown[0]);
  }

  /** @param {Verdict} verdict */
  setVerdict(verdict) {
    const row = this.#rows.get(keyOf(verdict));
    if (!row) return;
    row.verdict = verdict;
    row.draw();
  }

  /** @param {boolean} isSelected */
  selectShown(isSelected) {
    for (const row of this.#shown) row.select(isSelected);
  }

  /** @returns {Plugin[]} */
  all() {
    return [...this.#rows.values()].map((row) => row.plugin);
  }

  /** @returns {Plugin[]} */
  shown() {
    return this.#shown.map((row) => row.plugin);
  }

  /**
   * No action touches a plugin that the user cannot see.
   * @returns {Plugin[]}
   */
  selected() {
    return this.#shown.filter((row) => row.checkbox.checked).map((row) => row.plugin);
  }

  focus() {
    this.#tabbable?.checkbox.focus();
  }

  /** @param {Row | undefined} row */
  #makeTabbable(row) {
    this.#tabbable?.setTabbable(false);
    this.#tabbable = row;
    row?.setTabbable(true);
  }

  /** @param {KeyboardEvent} event */
  #move(event) {
    const last = this.#shown.length - 1;
    /** @type {Record<string, number | undefined>} */
    const steps = { ArrowUp: -1, ArrowDown: 1, PageUp: -PAGE_ROWS, PageDown: PAGE_ROWS, Home: -last, End: last };
    const [step, from] = [steps[event.key], this.#tabbable];
    if (step === undefined || !from) return;
    event.preventDefault();
    const column = from.controls.findIndex((control) => control === event.target);
    const to = this.#shown[Math.max(0, Math.min(last, this.#shown.indexOf(from) + step))];
    to.controls[column]?.focus();
  }
}
