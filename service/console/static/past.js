// The last day of levels, settings and demand. After the first fetch only what is new is asked for.

import { get } from "./api.js";
import { DAY, isoTime, seconds } from "./format.js";
import { settingNumber } from "./series.js";

export const STEP = 300; // s that a sensor's samples are averaged over

let stored = new Map(); // by series name: {times, values}
let fetchedUntil = null;

export function forgetPast() {
  stored = new Map();
  fetchedUntil = null;
}

export async function loadPast(site, now) {
  if (fetchedUntil !== null && Math.abs(now - fetchedUntil) > DAY) forgetPast();
  const series = stored;
  const oldest = now - DAY - site.period_seconds;
  // Records can reach the database late, so the last stretch is read again.
  const from = fetchedUntil === null ? oldest : Math.min(fetchedUntil, now) - 2 * site.period_seconds;
  const since = Math.floor(from / STEP) * STEP;
  const commanded = new Set(site.actuators.map((actuator) => actuator.link));
  const sensors = site.sensors
    .filter(({ quantity, element }) => quantity === "level" || (quantity === "status" && !commanded.has(element)))
    .map((sensor) => `sensor/${sensor.tag}`);
  const answers = await Promise.all([
    readHistory({ kind: ["level", "setting", "demand"], since: isoTime(since) }),
    sensors.length ? readHistory({ series: sensors, since: isoTime(since), step: STEP }) : [],
  ]);
  for (const [name, fresh] of answers.flatMap((answer) => [...answer])) {
    const old = series.get(name) ?? { times: [], values: [] };
    const newest = fresh.times.at(-1) ?? since;
    const part = (keep) => old.times.flatMap((time, k) => (keep(time) ? [[time, old.values[k]]] : []));
    const points = [
      ...part((time) => time >= oldest && time < since),
      ...fresh.times.map((time, k) => [time, fresh.values[k]]),
      ...part((time) => time > newest && time <= now + DAY),
    ];
    series.set(name, { times: points.map(([time]) => time), values: points.map(([, value]) => value) });
  }
  if (series === stored) fetchedUntil = now;
  return series;
}

/** Carry the series on to the present, so that the charts need not wait for the database. */
export function notePresent(state) {
  const time = seconds(state.time);
  const note = (name, value, always) => {
    if (!stored.has(name)) stored.set(name, { times: [], values: [] });
    const { times, values } = stored.get(name);
    const waited = time - (times.at(-1) ?? -Infinity);
    if (waited >= STEP / 5 || (waited > 0 && always && value !== values.at(-1))) {
      times.push(time);
      values.push(value);
    }
  };
  if (fetchedUntil === null || time - fetchedUntil > DAY) return;
  for (const { link, setting } of state.actuators) note(`setting/${link}`, settingNumber(setting), true);
  for (const { tag, value } of state.sensors) if (stored.has(`sensor/${tag}`)) note(`sensor/${tag}`, value, false);
}

/** Every page of a query of the history, by series name. */
export async function readHistory(query) {
  const found = new Map();
  let cursor = null;
  do {
    const page = await get("history", { ...query, cursor, limit: 20_000 });
    for (const { name, times, values } of page.series) {
      const before = found.get(name) ?? { times: [], values: [] };
      found.set(name, { times: before.times.concat(times.map(seconds)), values: before.values.concat(values) });
    }
    cursor = page.next;
  } while (cursor);
  return found;
}
