// The server's routes, and the types of their answers. Addresses are relative, so each carries the token.

import { part } from "./dom.js";

/** @typedef {string | number[]} Path It is a list of bytes if it is not UTF-8. */
/** @typedef {"x86_64" | "i686" | "aarch64" | "armhf"} Machine */

/**
 * @typedef {object} Settings
 * @property {"direct" | "pipelined"} mode
 * @property {string | null} group
 * @property {boolean | null} auto_share
 * @property {boolean | null} guard_output
 * @property {"silence" | "bypass"} on_failure
 * @property {number | null} deadline_ms
 * @property {number} hang_timeout_ms
 * @property {number} offline_timeout_ms
 * @property {number} call_timeout_ms
 * @property {number | null} memory_limit
 * @property {boolean} checkpoints
 * @property {boolean} free_wheeling_port
 * @property {Path | null} sysroot
 * @property {string[]} launcher
 * @property {boolean} confine
 * @property {Path[]} allow
 * @property {Path[]} allow_read
 * @property {boolean} allow_network
 */

/**
 * @typedef {object} Plugin
 * @property {string} name
 * @property {string} uri
 * @property {number | null} bits
 * @property {Machine | null} machine
 * @property {string | null} machine_note Its machine in words, unless that is this one.
 * @property {boolean} wrapped
 * @property {Settings | null} settings
 * @property {"own" | "shared" | "group" | null} placement
 * @property {string | null} server Where it runs and why, in words.
 * @property {string | null} problem
 */

/**
 * @typedef {object} Instance
 * @property {number} id
 * @property {string} name
 * @property {string} uri
 * @property {string} host
 * @property {number} host_pid
 * @property {"starting" | "running" | "late" | "restarting" | "given-up"} state
 * @property {"closed" | "open" | "frozen" | "switched-off"} editor
 * @property {"direct" | "pipelined"} mode
 * @property {string} server Where it runs and why, in words.
 * @property {number} load
 * @property {number} blocks
 * @property {number} missed_blocks
 * @property {number} restarts
 * @property {string | null} last_failure
 */

/** @typedef {{id: string, time_ms: number, name: string, host: string, cause: string}} Crash */
/** @typedef {{text: string, for_author: string}} Report */
/** @typedef {{level: "ok" | "warning" | "problem", message: string, remedy: string | null}} Finding */
/** @typedef {{uri: string, machine: Machine | null}} Build */
/** @typedef {Build & {verdict: string, cause: string | null}} Verdict */
/** @typedef {{is_running: boolean, is_stopping: boolean, total: number, results: Verdict[]}} Verification */
/** @typedef {{done: number, problems: string[]}} Outcome */

/**
 * @template Row
 * @typedef {{rows: Row[], warnings: string[]}} Listing
 */

/**
 * @template Answer
 * @param {string} route
 * @param {object} [body] With one, the request is a POST.
 * @returns {Promise<Answer>}
 */
async function call(route, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/${route}`, body ? post : {}).catch(() => null);
  part("offline").hidden = response !== null;
  if (!response) throw new Error("The panel has stopped.");
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** @type {() => Promise<Listing<Plugin> & {defaults: Settings}>} */
export const plugins = () => call("plugins");
/** @type {() => Promise<{done: number, total: number}>} */
export const progress = () => call("progress");
/** @type {(builds: Build[], settings: string[], alongside: boolean) => Promise<Outcome>} */
export const wrap = (builds, settings, alongside) =>
  call("wrap", { plugins: builds.map(({ uri, machine }) => ({ uri, machine })), settings, alongside });
/** @type {(uris: string[]) => Promise<Outcome>} */
export const unwrap = (uris) => call("unwrap", { uris });
/** @type {() => Promise<Outcome>} */
export const sync = () => call("sync", {});
/** @type {(subjects: Plugin[]) => Promise<Verification>} */
export const verify = (subjects) =>
  call("verify", subjects.map(({ uri, machine, settings }) =>
    ({ uri, machine, mode: settings?.mode ?? "direct", sysroot: settings?.sysroot, confine: settings?.confine })));
/** @type {() => Promise<Verification>} */
export const verification = () => call("verification");
/** @type {() => Promise<Verification>} */
export const stopVerifying = () => call("stop-verifying", {});
/** @type {() => Promise<Listing<Instance>>} */
export const running = () => call("running");
/** @type {(instance: Instance) => Promise<Outcome>} */
export const restart = ({ uri, host_pid, id }) => call("restart", { uri, host_pid, id });
/** @type {() => Promise<Listing<Crash>>} */
export const crashes = () => call("crashes");
/** @type {(id: string) => Promise<Report>} */
export const report = (id) => call(`crashes/${encodeURIComponent(id)}`);
/** @type {() => Promise<Finding[]>} */
export const doctor = () => call("doctor", {});
