// The general limits as a form, for a what-if and for changing them in earnest.

import { h } from "./dom.js";
import { field } from "./parts.js";

// `per` is how many of the API's unit make one of the field's. An `optional` limit may be left empty.
export const LIMITS = [
  { key: "min_pressure_m", label: "Least pressure", unit: "m" },
  { key: "max_pressure_m", label: "Greatest pressure", unit: "m", optional: true },
  { key: "tank_reserve_percent", label: "Tank reserve", unit: "%", min: 0, max: 99 },
  { key: "max_starts_per_day", label: "Pump starts", unit: "a day", min: 0, step: 1, optional: true },
  { key: "min_run", label: "Shortest run", unit: "min", min: 0, per: 60 },
  { key: "min_rest", label: "Shortest rest", unit: "min", min: 0, per: 60 },
];

export function limitValue(limits, { key, per = 1 }) {
  return limits[key] === null ? null : limits[key] / per;
}

export function limitFields(limits) {
  return LIMITS.map((limit) => {
    const { key, label, unit, min, max, step = "any", optional } = limit;
    const value = limitValue(limits, limit);
    const attributes = { name: key, value, min, max, step, required: !optional, placeholder: optional && "none" };
    return field(label, h("input", { type: "number", ...attributes }), unit);
  });
}

export function changedLimits(form, limits) {
  const typed = ({ key }) => (form.get(key) === "" ? null : Number(form.get(key)));
  const changed = LIMITS.filter((limit) => typed(limit) !== limitValue(limits, limit));
  return Object.fromEntries(changed.map((limit) => [limit.key, typed(limit) && typed(limit) * (limit.per ?? 1)]));
}
