// Lanes on one time axis, with one cursor that reads them all.

import { fill, h } from "../dom.js";
import { clock, DAY, HOUR, localSeconds, weekday } from "../format.js";
import { CurvePlot } from "./curve-plot.js";

const QUARTER = HOUR / 4;
const TICK_SPACINGS = [QUARTER, HOUR / 2, HOUR, 2 * HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY, 7 * DAY];
const TICK_ROOM = 62; // px
const KEY_STEPS = { ArrowLeft: -1, ArrowRight: 1 };

/**
 * A group is {title, lanes}; one with no title stays in view under the axis. A lane is {key, name, height, read, flag}
 * with either `curves` (see `CurvePlot`) or `bars` of {style, spells}. `read(time)` gives its value in words, and the
 * present value when `time` is null. `flag()` marks it as abnormal.
 */
export class Timeline {
  #grid = h("div.backdrop", { "aria-hidden": "true" });
  #ruler = h("div.ruler", { "aria-hidden": "true" });
  #pinned = h("div");
  #groups = h("div");
  #moment = h("p.moment");
  #marks = [h("div.marks"), h("div.marks")]; // over the pinned lanes, and over the rest
  #rows = new Map();
  #sections = new Map();
  #window;
  #drawn;
  #ticks = [];
  #cursor = null;

  constructor(label) {
    const attributes = {
      tabindex: 0,
      role: "group",
      "aria-label": `${label}. The left and right arrows move the cursor`,
    };
    this.element = h(
      "div.timeline",
      attributes,
      this.#grid,
      h("div.pinned", this.#moment, this.#ruler, this.#pinned, this.#marks[0]),
      this.#groups,
      this.#marks[1],
    );
    for (const name of ["pointermove", "pointerdown"])
      this.element.addEventListener(name, (event) => this.#point(event));
    this.element.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.#moveCursor(null));
    this.element.addEventListener("blur", () => this.#moveCursor(null));
    this.element.addEventListener("keydown", (event) => this.#key(event));
  }

  /** `makeGroups` is called only when `revision` or the width has changed, or the axis has moved by a pixel. */
  show({ start, end, now = null, revision }, makeGroups) {
    const width = this.#ruler.clientWidth;
    const drawn = [revision, width, end - start, Math.round((start * width) / (end - start))].join();
    if (width && drawn !== this.#drawn) {
      this.#drawn = drawn;
      this.#window = { start, end, now };
      this.#ticks = ticks(start, end, width);
      this.#drawGroups(makeGroups().filter((group) => group.lanes.length));
    }
    if (this.#window) this.#drawReadings();
  }

  #drawGroups(groups) {
    const { start, end } = this.#window;
    const keys = new Set(groups.flatMap((group) => group.lanes.map((lane) => lane.key)));
    for (const [key, row] of this.#rows) {
      if (keys.has(key)) continue;
      row.plot?.destroy();
      this.#rows.delete(key);
    }
    const pinned = groups.filter((group) => !group.title).flatMap((group) => group.lanes);
    place(
      this.#pinned,
      pinned.map((lane) => this.#row(lane).element),
    );
    place(
      this.#groups,
      groups.filter((group) => group.title).map((group) => this.#section(group)),
    );
    const width = this.element.clientWidth - parseFloat(getComputedStyle(this.element).getPropertyValue("--label"));
    for (const { lane, plot, chart } of this.#rows.values()) {
      if (plot) plot.draw(lane, start, end, width);
      else
        fill(
          chart,
          h(
            "svg",
            { viewBox: "0 0 1000 10", preserveAspectRatio: "none" },
            lane.bars.map((bar) => this.#bar(bar)),
          ),
        );
    }
  }

  #section({ title, lanes }) {
    if (!this.#sections.has(title)) this.#sections.set(title, h("details", { open: true }, h("summary"), h("div")));
    const section = this.#sections.get(title);
    fill(section.firstChild, title, lanes.length > 1 && h("small", lanes.length));
    place(
      section.lastChild,
      lanes.map((lane) => this.#row(lane).element),
    );
    return section;
  }

  #row(lane) {
    if (!this.#rows.has(lane.key)) {
      const [label, chart] = [h("div.label"), h("div.chart", { "aria-hidden": "true" })];
      const element = h(
        `div.lane.${lane.bars ? "bars" : "curves"}`,
        { role: "group", "aria-label": lane.name },
        label,
        chart,
      );
      this.#rows.set(lane.key, { element, label, chart, plot: lane.curves && new CurvePlot(chart) });
    }
    const row = Object.assign(this.#rows.get(lane.key), { lane });
    row.element.setAttribute("aria-label", lane.name);
    row.element.style.height = `${lane.height}px`;
    row.element.classList.toggle("roomy", lane.height >= 56);
    return row;
  }

  #bar({ style, spells, top = 2, bottom = 8 }) {
    const x = (time) => 10 * Math.min(Math.max(this.#percent(time), 0), 100);
    const shown = spells.filter(([start, end]) => x(end) > 0 && x(start) < 1000);
    const box = ([start, end]) => `M${x(start)} ${top}H${Math.max(x(end), x(start) + 1)}V${bottom}H${x(start)}Z`;
    return h("path", { class: style, d: shown.map(box).join("") });
  }

  #drawReadings() {
    const { start, end, now } = this.#window;
    if (this.#cursor < start || this.#cursor > end) this.#cursor = null;
    const cursor = this.#cursor;
    const at = (time) => ({ style: { left: `${this.#percent(time)}%` } });
    const marks = [
      now !== null && ["now", now, "Now"],
      cursor !== null && ["cursor", cursor, `${weekday(cursor)} ${clock(cursor)}`],
    ].filter(Boolean);
    const clear = ({ time }) =>
      marks.every(([, mark]) => (Math.abs(time - mark) * this.#ruler.clientWidth) / (end - start) > 42);
    const inside = ({ time }) => this.#percent(time) < 97;
    fill(
      this.#ruler,
      this.#ticks
        .filter(clear)
        .filter(inside)
        .map(({ time, midnight }) => h(midnight ? "b" : "span", at(time), midnight ? weekday(time) : clock(time))),
      marks.map(([name, time, words]) => h(`span.${name}`, at(time), words)),
    );
    fill(
      this.#grid,
      now !== null && h("i.future", at(now)),
      this.#ticks.map(({ time }) => h("i", at(time))),
    );
    for (const layer of this.#marks)
      fill(
        layer,
        marks.map(([name, time]) => h(`i.${name}`, at(time))),
      );
    // Values under the cursor must not pass for present ones.
    fill(this.#moment, cursor !== null && `Values at ${weekday(cursor)} ${clock(cursor)}`);
    this.element.classList.toggle("pointed", cursor !== null);
    for (const { lane, label } of this.#rows.values()) {
      fill(
        label,
        h("span.name", { title: lane.name }, lane.name),
        h("span.reading", (cursor === null && lane.flag?.()) || lane.read(cursor)),
      );
    }
  }

  #percent(time) {
    return (100 * (time - this.#window.start)) / (this.#window.end - this.#window.start);
  }

  #point({ clientX }) {
    if (!this.#window) return;
    const { left, width } = this.#ruler.getBoundingClientRect();
    const { start, end } = this.#window;
    this.#moveCursor(start + ((clientX - left) / width) * (end - start));
  }

  #key(event) {
    if (event.key === "Escape") this.#moveCursor(null);
    if (!(event.key in KEY_STEPS) || !this.#window) return;
    event.preventDefault();
    const { start, end, now } = this.#window;
    const step = event.shiftKey ? HOUR : QUARTER;
    const next = (Math.round((this.#cursor ?? now ?? start) / step) + KEY_STEPS[event.key]) * step;
    this.#moveCursor(Math.min(Math.max(next, start), end));
  }

  #moveCursor(time) {
    this.#cursor = time;
    if (this.#window) this.#drawReadings();
  }
}

/** The key to a timeline, from pairs of a style and its meaning. */
export function legend(entries) {
  return h(
    "p.legend",
    entries.filter(Boolean).map(([style, words]) => h("span", h("i", { class: style }), words)),
  );
}

function ticks(start, end, width) {
  const spacing = TICK_SPACINGS.find((each) => (each * width) / (end - start) >= TICK_ROOM) ?? TICK_SPACINGS.at(-1);
  const found = [];
  for (let time = Math.ceil(start / QUARTER) * QUARTER; time <= end; time += QUARTER) {
    const local = localSeconds(time);
    if (local % spacing === 0) found.push({ time, midnight: local % DAY === 0 });
  }
  return found;
}

/** Leaves `parent` alone if it holds these already, so that focus is kept. */
function place(parent, elements) {
  const same = elements.length === parent.children.length && elements.every((each, k) => each === parent.children[k]);
  if (!same) parent.replaceChildren(...elements);
}
