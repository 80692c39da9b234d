// The Running view: each host and its instances. Elements are updated in place, so the focus stays.

import * as api from "./api.js";
import { attempt, capitalised, count, make, part, setChildren, setLines, setText, tell } from "./dom.js";
import { LoadGraph, percent } from "./graph.js";

/** @typedef {import("./api.js").Instance} Instance */

/** @type {Record<Instance["state"], string>} */
const TONES = { starting: "muted", running: "good", late: "warn", restarting: "warn", "given-up": "bad" };

class Figure {
  value = make("span", "");

  /** @param {string} label */
  constructor(label) {
    this.element = make("div", `figure ${label}`, this.value, make("span", "note", label));
  }
}

class InstanceRow {
  server = make("p", "note");
  trouble = make("p", "note warn");
  state = make("span", "");
  graph = new LoadGraph();
  usage = make("span", "figure");
  missed = new Figure("missed");
  restarts = new Figure("restarts");
  /** The share of the audio's duration that it takes now. */
  load = 0;

  /** @param {Instance} instance */
  constructor(instance) {
    this.instance = instance;
    const button = make("button", "", "Restart");
    button.setAttribute("aria-label", `Restart ${instance.name}`);
    button.addEventListener("click", () => attempt(() => this.restart()));
    this.element = make(
      "li",
      "instance",
      make("div", "about", make("div", "name", instance.name), this.server, this.trouble),
      make("div", "state", this.state),
      make("div", "load", this.graph.element, this.usage),
      this.missed.element,
      this.restarts.element,
      button,
    );
  }

  async restart() {
    const { name } = this.instance;
    const outcome = await api.restart(this.instance);
    tell(outcome.done ? `Restarting ${name}.` : `${name} was not restarted.`, outcome.problems);
  }

  /** @param {Instance} instance */
  update(instance) {
    const earlier = this.instance;
    this.instance = instance;
    // The stub keeps its last figure while the host runs no blocks.
    const isIdle = instance !== earlier && instance.blocks === earlier.blocks;
    this.load = isIdle || instance.state === "given-up" ? 0 : instance.load;
    this.graph.add(this.load, instance.missed_blocks > earlier.missed_blocks);
    const troubles = [];
    if (instance.last_failure) troubles.push(`Last failure: ${instance.last_failure}.`);
    if (["frozen", "switched-off"].includes(instance.editor)) troubles.push(`Its editor is ${instance.editor.replace("-", " ")}.`);
    setText(this.trouble, troubles.join(" "));
    setText(this.server, capitalised(`${instance.mode === "pipelined" ? "pipelined, " : ""}${instance.server}`));
    setText(this.state, capitalised(instance.state.replace("-", " ")));
    this.state.className = `badge ${TONES[instance.state]}`;
    setText(this.usage, percent(this.load));
    setText(this.missed.value, String(instance.missed_blocks));
    setText(this.restarts.value, String(instance.restarts));
  }
}

class HostCard {
  summary = make("span", "note");
  list = make("ul", "");
  /** @type {Map<string, InstanceRow>} */
  rows = new Map();

  /** @param {string} name */
  constructor(name) {
    const heading = make("div", "line heading", make("h2", "grow", name), this.summary);
    this.element = make("section", "host card", heading, this.list);
  }

  /** @param {Instance[]} instances */
  update(instances) {
    const earlier = this.rows;
    this.rows = new Map();
    for (const instance of instances) {
      const key = `${instance.id} ${instance.uri}`;
      const row = earlier.get(key) ?? new InstanceRow(instance);
      row.update(instance);
      this.rows.set(key, row);
    }
    const rows = [...this.rows.values()];
    setChildren(this.list, rows.map((row) => row.element));
    const load = percent(rows.reduce((sum, row) => sum + row.load, 0));
    setText(this.summary, `${count(rows.length, "instance")}, load ${load}, process ${instances[0].host_pid}`);
  }
}

/** @type {Map<number, HostCard>} */
let cards = new Map();

export async function refresh() {
  const { rows, warnings } = await api.running();
  const earlier = cards;
  cards = new Map();
  for (const pid of new Set(rows.map((row) => row.host_pid))) {
    const instances = rows.filter((row) => row.host_pid === pid);
    const card = earlier.get(pid) ?? new HostCard(instances[0].host);
    card.update(instances);
    cards.set(pid, card);
  }
  setChildren(part("hosts"), [...cards.values()].map((card) => card.element));
  setLines("running-warnings", warnings.map(capitalised));
  setText(part("running-count"), rows.length ? String(rows.length) : "");
  part("nothing-running").hidden = rows.length > 0;
}
