// Amounts in the site's currency, and what must be said with a saving.

import { figure, HOUR, span, UNKNOWN } from "./format.js";
import { live } from "./store.js";

const BASELINES = { history: "your history", shadow: "shadow mode", model: "the model's rules" };

export function money(value, decimals) {
  return Number.isFinite(value) ? `${figure(value, decimals)} ${live.site.currency}`.trim() : UNKNOWN;
}

/** The baselines of a period, in the order of their use. */
export function baselineNames({ baselines }) {
  return baselines.map((kind) => BASELINES[kind]).join(", then ") || "none";
}

/** Such as "but with limits not kept for 2 h". Empty if nothing must follow the saving. */
export function caveat({ under_limit_hours: hours, warnings }) {
  const parts = [
    hours > 0 && `with limits not kept for ${span(hours * HOUR)}`,
    warnings.length > 0 && "against a weak baseline",
  ].filter(Boolean);
  return parts.length ? `but ${parts.join(", and ")}` : "";
}
