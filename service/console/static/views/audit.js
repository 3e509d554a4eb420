// Who changed what.

import { fill, h } from "../dom.js";
import { capital, clock, date, seconds, UNKNOWN } from "../format.js";
import { logPanel } from "./log.js";

const ISO_TIME = /^\d{4}-\d\d-\d\dT[\d:]+Z$/;
const UNSPOKEN = ["id", "link", "kind", "subject", "inherited", "sha256"]; // in other columns, or only for programs

export function auditView() {
  const element = h("div.stack");
  const trail = logPanel({
    title: "Audit trail",
    path: "audit",
    after: ["orders", "cycle"],
    headings: ["Time", "Who", "Action", "Subject", "Before", "After"],
    row: ({ time, who, action, subject, before, after }) => [
      h("time", `${date(seconds(time))} ${clock(seconds(time), true)}`),
      who,
      capital(action.replaceAll("-", " ")),
      subject,
      words(before, after),
      words(after, before),
    ],
    whenEmpty: "Nobody has changed anything yet.",
  });
  return { element, needs: [], own: trail.own, draw: () => fill(element, trail.render()) };
}

/** What `value` has that `other` has not. Long tables, such as prices, are left to the export. */
function words(value, other) {
  if (value === null) return UNKNOWN;
  if (ISO_TIME.test(value)) return `${date(seconds(value))} ${clock(seconds(value))}`;
  if (typeof value !== "object") return String(value);
  const told = ([key, part]) => !UNSPOKEN.includes(key) && part !== other?.[key] && !(part?.times || key === "by_pump");
  const line = ([key, part]) =>
    h(
      "div",
      h("span.key", `${key.replaceAll("_", " ")} `),
      part && typeof part === "object" ? JSON.stringify(part) : words(part),
    );
  return Object.entries(value).filter(told).map(line);
}
