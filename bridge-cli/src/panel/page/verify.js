// Follows a verification, which the server runs whether or not a page is open.

import * as api from "./api.js";
import { attempt, count, find, part, setText, tell } from "./dom.js";

/** @typedef {(verdict: import("./api.js").Verdict) => void} OnVerdict */

const PROGRESS_MS = 400;
let isFollowing = false;

/**
 * @param {import("./api.js").Plugin[]} plugins
 * @param {OnVerdict} onVerdict
 */
export async function verify(plugins, onVerdict) {
  await follow(await api.verify(plugins), onVerdict);
}

/**
 * Shows the latest verification, which may have begun before the page was loaded.
 * @param {OnVerdict} onVerdict
 */
export async function resumeVerifying(onVerdict) {
  const progress = await api.verification();
  if (progress.is_running) await follow(progress, onVerdict);
  else progress.results.forEach(onVerdict);
}

/**
 * @param {import("./api.js").Verification} progress
 * @param {OnVerdict} onVerdict
 */
async function follow(progress, onVerdict) {
  if (isFollowing) return;
  isFollowing = true;
  part("verifying").hidden = false;
  const bar = find("verifying-progress", HTMLProgressElement);
  try {
    for (let seen = 0; ; progress = await api.verification()) {
      progress.results.slice(seen).forEach(onVerdict);
      seen = progress.results.length;
      if (!progress.is_running) break;
      [bar.max, bar.value] = [progress.total, seen];
      setText(part("verifying-label"), progress.is_stopping ? "Stopping" : `Verifying ${seen + 1} of ${progress.total}`);
      await new Promise((resolve) => setTimeout(resolve, PROGRESS_MS));
    }
  } finally {
    isFollowing = false;
    part("verifying").hidden = true;
  }
  const verdicts = progress.results.map((result) => result.verdict);
  const tallies = [...new Set(verdicts)].map(
    (verdict) => `${verdicts.filter((other) => other === verdict).length} ${verdict.replace("-", " ")}`,
  );
  tell(`Verified ${count(verdicts.length, "plugin")}${tallies.length ? ": " : ""}${tallies.join(", ")}.`);
}

part("stop-verifying").addEventListener("click", () => attempt(api.stopVerifying));
