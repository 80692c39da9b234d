// The Crashes view: a timeline, newest first, beside the chosen report.

import * as api from "./api.js";
import { attempt, capitalised, make, part, setChildren, setLines, setText, tell } from "./dom.js";

/** @typedef {import("./api.js").Crash} Crash */

/**
 * The timeline's entries by report, and its headings by day. It is null until the first listing has come.
 * @type {Map<string, HTMLElement> | null}
 */
let items = null;
/** The crashes that have come while another view was open. */
let unseen = 0;
/** @type {string | null} */
let chosenId = null;
/** Until the user picks a report, the newest is shown. */
let followsNewest = true;
/** @type {import("./api.js").Report | null} */
let report = null;

/**
 * @param {Crash} crash
 * @returns {HTMLElement}
 */
function makeEntry(crash) {
  const time = make("time", "note", new Date(crash.time_ms).toLocaleTimeString());
  const cause = make("span", "cause note", `${capitalised(crash.cause)} in ${crash.host}`);
  const button = make("button", "", make("span", "name", crash.name), time, cause);
  button.addEventListener("click", () => {
    followsNewest = false;
    attempt(() => choose(crash));
  });
  return make("li", "event", button);
}

/** @param {Crash} crash */
async function choose(crash) {
  items?.get(chosenId ?? "")?.firstElementChild?.removeAttribute("aria-current");
  items?.get(crash.id)?.firstElementChild?.setAttribute("aria-current", "true");
  chosenId = crash.id;
  const answer = await api.report(crash.id);
  if (chosenId !== crash.id) return;
  report = answer;
  setText(part("report-title"), crash.name);
  setText(part("report-text"), answer.text);
}

export async function refresh() {
  const { rows, warnings } = await api.crashes();
  const earlier = items;
  items = new Map();
  for (const crash of rows) {
    const day = new Date(crash.time_ms).toLocaleDateString(undefined, { dateStyle: "full" });
    if (!items.has(day)) items.set(day, earlier?.get(day) ?? make("li", "day", day));
    items.set(crash.id, earlier?.get(crash.id) ?? makeEntry(crash));
  }
  setChildren(part("timeline"), [...items.values()]);
  setLines("crash-warnings", warnings.map(capitalised));
  part("crash-panes").hidden = !rows.length;
  part("no-crashes").hidden = rows.length > 0;

  const fresh = rows.filter((crash) => earlier && !earlier.has(crash.id));
  if (fresh.length) tell(`${fresh[0].name} ${fresh[0].cause} in ${fresh[0].host}.`);
  const isOpen = !part("crashes-view").hidden;
  unseen = isOpen ? 0 : unseen + fresh.length;
  setText(part("new-crashes"), unseen ? String(unseen) : "");
  followsNewest ||= !items.has(chosenId ?? "");
  if (isOpen && followsNewest && rows.length && rows[0].id !== chosenId) await choose(rows[0]);
}

part("copy").addEventListener("click", () => attempt(async () => {
  if (!report) return;
  await navigator.clipboard.writeText(report.for_author);
  tell("Copied the report, without your name and your home folder.");
}));
