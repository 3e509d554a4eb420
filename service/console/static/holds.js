// What keeps an actuator out of the plan's hands.

import { seconds } from "./format.js";
import { flag } from "./parts.js";
import { live } from "./store.js";

export const HOLD_NAMES = {
  override: "Override",
  maintenance: "Maintenance",
  limit: "Site file hold",
  fault: "Out of the plan",
};

export function holdSeverity({ kind }) {
  return kind === "fault" ? "warning" : "manual";
}

/** A flag for the hold that rules a link now, if one does. Without `words`, it names the hold. */
export function holdFlag(link, words) {
  const hold = live.state.holds.findLast((each) => each.link === link && seconds(each.start) <= live.now);
  return hold && flag(holdSeverity(hold), words ?? HOLD_NAMES[hold.kind]);
}
