// What one tank or actuator is doing now.

import { seconds } from "./format.js";
import { flag } from "./parts.js";
import { settingNumber } from "./series.js";
import { live } from "./store.js";

const LEVEL_TOLERANCE = 0.02; // m

export const HOLD_NAMES = {
  override: "Override",
  maintenance: "Maintenance",
  limit: "Site file hold",
  fault: "Out of the plan",
};

/** The measured level or, failing that, the estimate. `breach` is "low" or "high" where it is outside the limits. */
export function tankNow(id) {
  const { low, high } = live.site.tanks.find((tank) => tank.id === id) ?? {};
  const { measured = null, level: estimated = null } = live.state.tanks.find((tank) => tank.id === id) ?? {};
  const level = measured ?? estimated ?? NaN;
  const breach = level < low - LEVEL_TOLERANCE ? "low" : high > low && level > high + LEVEL_TOLERANCE ? "high" : null;
  return { level, measured, estimated, breach };
}

export function settingNow(link) {
  return live.state.actuators.find((each) => each.link === link)?.setting ?? null;
}

/** Whether Watermaster commands the link. The status tells it, as that is fresher than the state. */
export function isSupervised(link) {
  const { stations, in_control: inControl } = live.status;
  return stations.find((station) => station.links.includes(link))?.in_control ?? inControl;
}

/** Whether an actuator is at the setting `asked`, as nearly as a tag can hold it. */
export function isAt(setting, asked) {
  const [actual, wanted] = [setting, asked].map(settingNumber);
  return actual !== null && Math.abs(actual - wanted) <= 1e-3 * Math.abs(wanted);
}

export function holdSeverity({ kind }) {
  return kind === "fault" ? "warning" : "manual";
}

/** A flag for the hold that rules a link now, if one does. Without `words`, it names the hold. */
export function holdFlag(link, words) {
  const hold = live.state.holds.findLast((each) => each.link === link && seconds(each.start) <= live.now);
  return hold && flag(holdSeverity(hold), words ?? HOLD_NAMES[hold.kind]);
}
