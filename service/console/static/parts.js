// The pieces that views are built from.

import { h } from "./dom.js";

// Each abnormal state has a shape as well as a colour, and comes with words.
const SHAPES = { alarm: "▲", warning: "◆", manual: "■" };
const NARROW_COLUMNS = 4; // a name and its numbers fit a phone; any other table is shown there as cards

export function flag(severity, words) {
  return h(`span.flag.${severity}`, h("span", { "aria-hidden": "true" }, SHAPES[severity]), words);
}

export function panel(title, tools, ...content) {
  return h("section.panel", { "aria-label": title }, h("header", h("h2", title), tools), content);
}

export function note(...words) {
  return h("p.note", words);
}

/** A heading that starts with "#" is over numbers, and its column is set to the right. */
export function table(headings, rows, whenEmpty) {
  if (!rows.length) return note(whenEmpty);
  const label = (k) => headings[k].replace(/^#/, "");
  const cell = (tag, content, k) =>
    h(tag, { class: headings[k].startsWith("#") && "number", "data-label": label(k) || null }, content);
  const narrow = headings.length <= NARROW_COLUMNS && headings.slice(1).every((each) => /^(#|$)/.test(each));
  return h(
    narrow ? "table" : "table.cards",
    h(
      "thead",
      h(
        "tr",
        headings.map((heading, k) => cell(heading ? "th" : "td", label(k), k)),
      ),
    ),
    h(
      "tbody",
      rows.map((cells) =>
        h(
          "tr",
          cells.map((content, k) => cell("td", content, k)),
        ),
      ),
    ),
  );
}

export function facts(pairs) {
  return h(
    "dl.facts",
    pairs.filter(Boolean).map(([name, value]) => h("div", h("dt", name), h("dd", value))),
  );
}

export function button(words, onclick, attributes = {}) {
  return h("button", { type: "button", onclick, ...attributes }, words);
}

export function field(label, control, unit) {
  return h("label.field", h("span", label), h("span.control", control, unit && h("span.unit", unit)));
}

export function searchBox(label, onText) {
  const oninput = (event) => onText(event.target.value.trim().toLowerCase());
  return h("input.search", { type: "search", placeholder: label, "aria-label": label, oninput });
}

/** A bar filled to `share`, from 0 to 1. */
export function meter(share) {
  return h("span.meter", h("i", { style: { width: `${100 * Math.min(Math.max(share, 0), 1)}%` } }));
}
