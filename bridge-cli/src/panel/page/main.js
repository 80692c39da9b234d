// Switches between the views, and keeps the live ones fresh.

import * as crashes from "./crashes.js";
import { attempt, dismiss, explain, find, part, setLines } from "./dom.js";
import * as health from "./health.js";
import * as plugins from "./plugins.js";
import * as running from "./running.js";

const REFRESH_MS = 1000;

/** What each view does when it is opened. */
const VIEWS = new Map([
  ["plugins", plugins.open],
  ["running", running.refresh],
  ["crashes", crashes.refresh],
  ["health", health.open],
]);

function showView() {
  const wanted = location.hash.slice(1);
  const current = VIEWS.has(wanted) ? wanted : "plugins";
  for (const link of document.querySelectorAll("nav a")) {
    if (link.getAttribute("href") === `#${current}`) link.setAttribute("aria-current", "page");
    else link.removeAttribute("aria-current");
  }
  for (const [name, open] of VIEWS) {
    part(`${name}-view`).hidden = name !== current;
    if (name === current) attempt(open);
  }
}

/**
 * Repeats a refresh while the page can be seen. A slow answer delays the next request.
 * @param {() => Promise<void>} refresh
 * @param {string} warnings The id of the list in which a failure is shown.
 */
async function keepFresh(refresh, warnings) {
  if (!document.hidden) {
    await refresh().catch((error) => setLines(warnings, part("offline").hidden ? [explain(error)] : []));
  }
  setTimeout(keepFresh, REFRESH_MS, refresh, warnings);
}

addEventListener("hashchange", showView);
addEventListener("keydown", (event) => {
  const isTyping = event.target instanceof HTMLInputElement && event.target.type !== "checkbox";
  if (event.key === "Escape") dismiss();
  if (event.key === "/" && !isTyping && !part("plugins-view").hidden) {
    event.preventDefault();
    find("search", HTMLInputElement).select();
    part("search").focus();
  }
});
part("dismiss").addEventListener("click", dismiss);

showView();
keepFresh(running.refresh, "running-warnings");
keepFresh(crashes.refresh, "crash-warnings");
