// The graph of an instance's load in the last minute, with a mark wherever it missed blocks.

const SPAN_MS = 60_000;
const WIDTH = 120;
const HEIGHT = 30;
/** The top of the graph is the highest load in it, but at least this. */
const LEAST_SCALE = 0.02;

/**
 * @param {string} tag
 * @param {string} className
 * @returns {SVGElement}
 */
function shape(tag, className) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  element.setAttribute("class", className);
  return element;
}

export class LoadGraph {
  element = shape("svg", "graph");
  #area = shape("path", "area");
  #curve = shape("path", "curve");
  #misses = shape("path", "misses");
  /** @type {{time: number, load: number, hasMissed: boolean}[]} */
  #samples = [];

  constructor() {
    this.element.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
    this.element.setAttribute("preserveAspectRatio", "none");
    this.element.setAttribute("role", "img");
    this.element.append(this.#area, this.#curve, this.#misses);
  }

  /**
   * @param {number} load A share of the audio's duration.
   * @param {boolean} hasMissed Whether blocks were missed since the last sample.
   */
  add(load, hasMissed) {
    const now = performance.now();
    const samples = [...this.#samples.filter(({ time }) => now - time <= SPAN_MS), { time: now, load, hasMissed }];
    this.#samples = samples;
    const peak = Math.max(...samples.map((sample) => sample.load));
    const scale = Math.max(LEAST_SCALE, peak);
    /** @type {(sample: {time: number}) => string} */
    const x = ({ time }) => (WIDTH * (1 - (now - time) / SPAN_MS)).toFixed(1);
    const points = samples.map((sample) => `${x(sample)},${((HEIGHT - 1) * (1 - (0.9 * sample.load) / scale)).toFixed(1)}`);
    const misses = samples.filter((sample) => sample.hasMissed);
    this.#curve.setAttribute("d", `M${points.join(" ")}`);
    this.#area.setAttribute("d", `M${x(samples[0])},${HEIGHT} ${points.join(" ")} ${WIDTH},${HEIGHT}Z`);
    this.#misses.setAttribute("d", misses.map((sample) => `M${x(sample)},0V${HEIGHT}`).join(""));
    this.element.setAttribute("aria-label", `Load in the last minute: at most ${percent(peak)}`);
  }
}

/**
 * @param {number} share
 * @returns {string}
 */
export function percent(share) {
  return `${(100 * share).toFixed(1)}%`;
}
