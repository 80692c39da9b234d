// The Plugins view: searching, and what can be done to one plugin or to the selection.

import * as api from "./api.js";
import { attempt, count, find, part, setLines, setText, tell } from "./dom.js";
import { PluginList } from "./plugin-list.js";
import { editSettings } from "./settings.js";
import { resumeVerifying, verify } from "./verify.js";

/** @typedef {import("./api.js").Plugin} Plugin */

/** @type {Record<string, (plugin: Plugin) => boolean>} */
const FILTERS = {
  all: () => true,
  wrapped: (plugin) => plugin.wrapped,
  unwrapped: (plugin) => !plugin.wrapped,
  shared: (plugin) => plugin.placement === "shared",
  own: (plugin) => plugin.placement === "own",
  32: (plugin) => plugin.bits === 32,
  problem: (plugin) => plugin.problem !== null,
};
const PROGRESS_MS = 250;

const search = find("search", HTMLInputElement);
const filter = find("filter", HTMLSelectElement);
const selectAll = find("select-all", HTMLInputElement);
const list = new PluginList({
  toggle: (plugin) => attempt(() => (plugin.wrapped ? unwrap([plugin]) : wrap([plugin], [], false))),
  edit: (plugin) => edit([plugin]),
  select: drawToolbar,
});

/**
 * The settings that a newly wrapped plugin gets, once the list has come.
 * @type {import("./api.js").Settings | null}
 */
let defaults = null;
/** Changes run one after another, in the order of the user's clicks. */
let changes = Promise.resolve();

export async function open() {
  await reload();
  await resumeVerifying((verdict) => list.setVerdict(verdict));
}

async function reload() {
  const listing = await api.plugins();
  defaults = listing.defaults;
  setLines("plugin-warnings", listing.warnings);
  list.update(listing.rows);
  applyFilter();
}

function applyFilter() {
  if (!defaults) return;
  const words = search.value.toLowerCase().split(/\s+/);
  list.filter((plugin) => {
    const text = `${plugin.name} ${plugin.uri}`.toLowerCase();
    return FILTERS[filter.value](plugin) && words.every((word) => text.includes(word));
  });
  part("no-plugins").hidden = list.shown().length > 0;
  drawToolbar();
}

function drawToolbar() {
  const [all, shown, selected] = [list.all(), list.shown(), list.selected()];
  const wrapped = shown.filter(FILTERS.wrapped).length;
  const total = `${shown.length < all.length ? `${shown.length} of ` : ""}${count(all.length, "plugin")}`;
  setText(part("tally"), `${total}, ${selected.length ? `${selected.length} selected` : `${wrapped} wrapped`}`);
  selectAll.checked = selected.length > 0 && selected.length === shown.length;
  selectAll.indeterminate = selected.length > 0 && !selectAll.checked;
  const counts = {
    wrap: selected.filter(FILTERS.unwrapped).length,
    unwrap: selected.filter(FILTERS.wrapped).length,
    edit: selected.length,
    verify: selected.length,
  };
  for (const [id, plugins] of Object.entries(counts)) {
    const button = find(id, HTMLButtonElement);
    // A disabled button would drop the focus.
    if (!plugins && button === document.activeElement) selectAll.focus();
    button.disabled = !plugins;
  }
}

/**
 * Makes a change to the stubs with a progress bar, and shows the result.
 * @param {string} doing
 * @param {string} done
 * @param {(bar: HTMLProgressElement) => Promise<import("./api.js").Outcome>} action
 * @returns {Promise<void>}
 */
function change(doing, done, action) {
  const run = async () => {
    const bar = find("changing-progress", HTMLProgressElement);
    bar.removeAttribute("value");
    setText(part("changing-label"), doing);
    part("changing").hidden = false;
    try {
      const outcome = await action(bar);
      await reload();
      tell(`${done} ${count(outcome.done, "plugin")}.`, outcome.problems);
    } finally {
      part("changing").hidden = true;
    }
  };
  const result = changes.then(run);
  changes = result.catch(() => {});
  return result;
}

/**
 * @param {Plugin[]} plugins
 * @param {string[]} flags
 * @param {boolean} alongside
 * @returns {Promise<void>}
 */
function wrap(plugins, flags, alongside) {
  const [doing, done] = plugins.every(FILTERS.wrapped) ? ["Saving", "Saved the settings of"] : ["Wrapping", "Wrapped"];
  return change(doing, done, (bar) => {
    const follow = () => attempt(async () => {
      const progress = await api.progress();
      [bar.max, bar.value] = [Math.max(1, progress.total), progress.done];
    });
    const timer = setInterval(follow, PROGRESS_MS);
    return api.wrap(plugins, flags, alongside).finally(() => clearInterval(timer));
  });
}

/**
 * @param {Plugin[]} plugins
 * @returns {Promise<void>}
 */
function unwrap(plugins) {
  return change("Unwrapping", "Unwrapped", () => api.unwrap(plugins.map((plugin) => plugin.uri)));
}

/** @param {Plugin[]} plugins */
function edit(plugins) {
  if (defaults) editSettings(plugins, defaults, (flags, alongside) => wrap(plugins, flags, alongside));
}

search.addEventListener("input", applyFilter);
search.addEventListener("keydown", (event) => {
  if (event.key !== "ArrowDown") return;
  event.preventDefault();
  list.focus();
});
filter.addEventListener("change", applyFilter);
selectAll.addEventListener("change", () => {
  list.selectShown(selectAll.checked);
  drawToolbar();
});
part("wrap").addEventListener("click", () => attempt(() => wrap(list.selected().filter(FILTERS.unwrapped), [], false)));
part("unwrap").addEventListener("click", () => attempt(() => unwrap(list.selected().filter(FILTERS.wrapped))));
part("edit").addEventListener("click", () => edit(list.selected()));
part("verify").addEventListener("click", () => attempt(() => verify(list.selected(), (verdict) => list.setVerdict(verdict))));
