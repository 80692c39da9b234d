// The Health view: the findings of `lv2bridge doctor`, worst first.

import * as api from "./api.js";
import { attempt, capitalised, count, make, part, setText, tell } from "./dom.js";

/** @typedef {import("./api.js").Finding} Finding */

/** @type {Record<Finding["level"], {label: string, tone: string}>} */
const LEVELS = {
  problem: { label: "Problem", tone: "bad" },
  warning: { label: "Warning", tone: "warn" },
  ok: { label: "OK", tone: "good" },
};

let isBusy = false;

/** @type {(text: string) => string} */
const sentence = (text) => (text.endsWith(".") ? text : `${text}.`);

/**
 * @param {Finding} finding
 * @returns {HTMLElement}
 */
function makeFinding({ level, message, remedy }) {
  const text = make("div", "", make("p", "", sentence(message)));
  if (remedy) text.append(make("p", "remedy", sentence(capitalised(remedy))));
  return make("li", "finding", make("span", `badge ${LEVELS[level].tone}`, LEVELS[level].label), text);
}

export async function open() {
  if (isBusy) return;
  isBusy = true;
  setText(part("diagnosis"), "Checking…");
  let summary = "The check did not finish";
  try {
    const findings = await api.doctor();
    const byLevel = Object.keys(LEVELS).map((level) => findings.filter((finding) => finding.level === level));
    part("findings").replaceChildren(...byLevel.flat().map(makeFinding));
    const [problems, warnings] = byLevel.map((found) => found.length);
    summary = problems + warnings ? `${count(problems, "problem")}, ${count(warnings, "warning")}` : "All is well";
  } finally {
    isBusy = false;
    setText(part("diagnosis"), summary);
  }
}

part("check").addEventListener("click", () => attempt(open));
part("sync").addEventListener("click", () => attempt(async () => {
  tell("Syncing the stubs…");
  const outcome = await api.sync();
  tell(`Changed ${count(outcome.done, "stub bundle")}.`, outcome.problems);
  await open();
}));
