// The dialog with every setting of one plugin or of many. It turns the fields that the user has changed
// into flags of `lv2bridge wrap`, so the command's own parser checks them.

import { count, explain, find, make, part, setText } from "./dom.js";

/** @typedef {import("./api.js").Settings} Settings */

/**
 * @typedef {object} Field
 * @property {string} name
 * @property {string} label
 * @property {string} help
 * @property {Record<string, string>} [choices] The label of each value. Without them, it is free text.
 * @property {(settings: Settings) => string} read
 * @property {(value: string) => string[]} flags
 * @property {boolean} [isClearable] Whether an empty text means that there is none.
 * @property {boolean} [isReadOnly]
 */

/** @type {(ms: number) => string} */
const time = (ms) => (ms % 1000 ? `${ms}ms` : `${ms / 1000}s`);
/** @type {(bytes: number) => string} */
const size = (bytes) => (bytes % 2 ** 20 ? `${bytes}` : `${bytes / 2 ** 20}M`);

/** @type {(name: string, label: string, help: string, read: Field["read"], choices?: Field["choices"]) => Field} */
const valued = (name, label, help, read, choices) =>
  ({ name, label, help, read, choices, flags: (value) => [`--${name}=${value}`] });

/** @type {(name: string, label: string, help: string, isOn: (settings: Settings) => boolean | null) => Field} */
const switched = (name, label, help, isOn) => ({
  ...valued(name, label, help, (settings) => (isOn(settings) ? "on" : "off"), { on: "On", off: "Off" }),
  flags: (value) => [value === "on" ? `--${name}` : `--no-${name}`],
});

/** @type {(path: import("./api.js").Path) => string} */
const pathText = (path) => (typeof path === "string" ? path : new TextDecoder().decode(Uint8Array.from(path)));

/** @type {(name: string, label: string, help: string, paths: (settings: Settings) => import("./api.js").Path[]) => Field} */
const listed = (name, label, help, paths) => ({
  ...valued(name, label, help, (settings) => paths(settings).map(pathText).join(":")),
  isClearable: true,
  flags: (value) => (value ? value.split(":").map((path) => `--${name}=${path}`) : [`--no-${name}`]),
});

/** @type {Field[]} */
const FIELDS = [
  {
    name: "server",
    label: "Server",
    help: "A plugin that fails leaves the shared server.",
    choices: { shared: "Shared automatically", own: "Its own", group: "That of a group" },
    read: (settings) => (settings.group !== null ? "group" : settings.auto_share ? "shared" : "own"),
    flags: (value) => (value === "shared" ? ["--auto-share"] : value === "own" ? ["--no-group"] : []),
  },
  valued("group", "Group", "A host's plugins in one group share a server.", (settings) => settings.group ?? ""),
  valued("mode", "Mode", "Pipelined adds one block of latency.", (settings) => settings.mode,
    { direct: "Direct", pipelined: "Pipelined" }),
  valued("on-failure", "While it is down", "What its outputs carry.", (settings) => settings.on_failure,
    { silence: "Silence", bypass: "Its input" }),
  switched("guard-output", "Output guard", "Keeps NaN and infinity out of the mix.", (settings) => settings.guard_output),
  switched("checkpoints", "Checkpoints", "Saves its state in the background.", (settings) => settings.checkpoints),
  valued("deadline", "Deadline", "How long it may hold a live host: 20ms, or auto.",
    (settings) => (settings.deadline_ms === null ? "auto" : time(settings.deadline_ms))),
  valued("hang-timeout", "Hang timeout", "When a live block counts as hung.", (settings) => time(settings.hang_timeout_ms)),
  valued("offline-timeout", "Offline timeout", "The same during an export.", (settings) => time(settings.offline_timeout_ms)),
  valued("call-timeout", "Call timeout", "The same for loading and saving.", (settings) => time(settings.call_timeout_ms)),
  valued("memory-limit", "Memory limit", "When its server is replaced: 512M, or none.",
    (settings) => (settings.memory_limit === null ? "none" : size(settings.memory_limit))),
  switched("free-wheeling-port", "Free-wheeling port", "Lets the host say that it exports.", (settings) => settings.free_wheeling_port),
  switched("confine", "Confinement", "Keeps it from your files and the network.", (settings) => settings.confine),
  switched("allow-network", "Network", "Lets a confined plugin use it.", (settings) => settings.allow_network),
  listed("allow-read", "May read", "Whole paths for a confined plugin, between colons.", (settings) => settings.allow_read),
  listed("allow", "May write", "The same for reading and writing.", (settings) => settings.allow),
  listed("sysroot", "Sysroot", "A folder with its libraries.", (settings) => (settings.sysroot ? [settings.sysroot] : [])),
  {
    ...valued("launcher", "Launcher", "Only lv2bridge wrap --launcher sets it.", (settings) => settings.launcher.join(" ")),
    isReadOnly: true,
  },
];

/** The value of a field in which the plugins differ. Each then keeps its own. */
const MIXED = "";

class Control {
  /**
   * @param {Field} field
   * @param {Settings[]} all The settings of each plugin.
   */
  constructor(field, all) {
    const values = new Set(all.map(field.read));
    this.field = field;
    this.initial = values.size === 1 ? field.read(all[0]) : MIXED;
    if (field.choices) {
      const choices = Object.entries(values.size > 1 ? { [MIXED]: "Mixed", ...field.choices } : field.choices);
      this.input = make("select", "", ...choices.map(([value, label]) => new Option(label, value)));
    } else {
      this.input = make("input", "");
      this.input.readOnly = field.isReadOnly ?? false;
      this.input.placeholder = values.size > 1 ? "Mixed" : "";
    }
    this.input.name = field.name;
    this.input.value = this.initial;
    this.element = make("label", "field", field.label, this.input, make("span", "note", field.help));
  }

  /** @returns {string[]} */
  flags() {
    const value = this.input.value.trim();
    const isKept = value === this.initial || (value === MIXED && !this.field.isClearable);
    return this.input.disabled || this.field.isReadOnly || isKept ? [] : this.field.flags(value);
  }
}

/**
 * @param {import("./api.js").Plugin[]} plugins
 * @param {Settings} defaults
 * @param {(flags: string[], alongside: boolean) => Promise<void>} save
 */
export function editSettings(plugins, defaults, save) {
  const dialog = find("settings", HTMLDialogElement);
  const alongside = find("alongside", HTMLInputElement);
  const controls = FIELDS.map((field) => new Control(field, plugins.map((plugin) => plugin.settings ?? defaults)));
  const [server, group] = controls;
  const followServer = () => {
    group.input.disabled = server.input.value !== "group";
    group.input.required = server.initial !== "group";
  };
  followServer();
  server.input.addEventListener("change", followServer);

  const action = plugins.every((plugin) => plugin.wrapped) ? "Save" : "Wrap";
  setText(part("settings-title"), plugins.length === 1 ? plugins[0].name : count(plugins.length, "plugin"));
  setText(part("settings-save"), action);
  setText(part("settings-error"), "");
  part("settings-fields").replaceChildren(...controls.map((control) => control.element));
  part("alongside-choice").hidden = plugins.some((plugin) => plugin.wrapped);
  alongside.checked = false;

  part("settings-cancel").onclick = () => dialog.close();
  part("settings-defaults").onclick = () => {
    for (const { input, field } of controls) if (!field.isReadOnly) input.value = field.read(defaults);
    followServer();
  };
  part("settings-form").onsubmit = async (event) => {
    event.preventDefault();
    setText(part("settings-save"), "Working…");
    try {
      await save(controls.flatMap((control) => control.flags()), alongside.checked);
      dialog.close();
    } catch (error) {
      setText(part("settings-error"), explain(error));
      setText(part("settings-save"), action);
    }
  };
  dialog.showModal();
}
