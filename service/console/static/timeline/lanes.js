// The site's lanes: what was measured up to now, and from then on what each plan expects.

import { actuatorName, amount, DAY, named, seconds, settingWords, span, UNITS, UNKNOWN } from "../format.js";
import { holdFlag, settingNow, tankNow } from "../present.js";
import { flag } from "../parts.js";
import { STEP } from "../past.js";
import { between, mapped, NO_SERIES, settingNumber, spells, valueAt, withGaps } from "../series.js";
import { live } from "../store.js";

const RATIOS = ["speed", "opening"]; // kinds for which open is a setting of 1
const TWO_ROWS = [
  { top: 1.5, bottom: 4.5 },
  { top: 5.5, bottom: 8.5 },
]; // of a lane's ten parts
const RUNNING_FLOW = 1e-6; // m3/s

/**
 * `plans` are {plan, style}, and `tariffs` are {prices, style}. With `now` null there is no past, and the plans are
 * drawn whole. Only tanks, pumps and valves whose name holds `filter` are kept.
 */
export function siteGroups(scene, filter = "") {
  const { tanks, actuators } = live.site;
  const commanded = new Set(actuators.map((each) => each.link));
  const uncommanded = Object.keys(scene.plans[0]?.plan.trace.pump_flows ?? {}).filter((link) => !commanded.has(link));
  const pumps = [
    ...actuators.filter((each) => each.pump),
    ...uncommanded.map((link) => ({ link, pump: true, kind: "on-off" })),
  ];
  const asked = (name) => name.toLowerCase().includes(filter);
  const shownTanks = tanks.filter((tank) => asked(named("Tank", tank.id)));
  const height = shownTanks.length <= 2 ? 150 : shownTanks.length <= 4 ? 104 : shownTanks.length <= 8 ? 68 : 44;
  const lanesOf = (links) =>
    links.filter((each) => asked(actuatorName(each))).map((each) => actuatorLane(scene, each, links.length));
  const prices = priceLanes(scene, pumps);
  return [
    { title: prices.length > 1 ? "Prices" : null, lanes: prices },
    { title: "Tanks", lanes: shownTanks.map((tank) => tankLane(scene, tank, height)) },
    { title: "Pumps", lanes: lanesOf(pumps) },
    { title: "Valves", lanes: lanesOf(actuators.filter((each) => !each.pump)) },
    { title: "Customers", lanes: live.site.has_network ? [demandLane(scene)] : [] },
  ];
}

function tankLane(scene, { id, empty, full, low, high }, height) {
  const gauge = live.site.sensors.find((sensor) => sensor.quantity === "level" && sensor.element === id);
  const measured = recorded(scene, `sensor/${gauge?.tag}`, true);
  const estimated = recorded(scene, `level/${id}`, true);
  const planned = expected(scene, (plan) => traced(plan, plan.trace.tank_levels[id]), tankNow(id).level, true);
  // The estimate is drawn only where there is no measurement.
  const bridged = estimated.times.map((time, k) => (valueAt(measured, time) === null ? estimated.values[k] : null));
  const words = (level) => amount(level, "level");
  return {
    key: `tank/${id}`,
    name: named("Tank", id),
    height,
    filled: true,
    range: [empty, full],
    limits: high > low ? [low, high] : [low],
    curves: [
      { style: "estimated", times: estimated.times, values: bridged },
      ...planned,
      { style: "measured", ...measured },
    ],
    read: (time) => {
      if (scene.now === null || time > scene.now) return readAll(planned, time, words, true);
      const gauged = time === null ? tankNow(id).measured : valueAt(measured, time, true);
      const guess = time === null ? tankNow(id).estimated : valueAt(estimated, time, true);
      return gauged === null && guess !== null ? `${words(guess)} est.` : words(gauged);
    },
    flag: () => {
      const { level, breach } = tankNow(id);
      return scene.now !== null && breach && flag("warning", `${words(level)} ${breach}`);
    },
  };
}

function actuatorLane(scene, actuator, siblings) {
  const { link, kind } = actuator;
  const commanded = "low" in actuator;
  const contact = live.site.sensors.find((sensor) => sensor.quantity === "status" && sensor.element === link);
  const past = commanded
    ? recorded(scene, `setting/${link}`)
    : mapped(recorded(scene, `sensor/${contact?.tag}`), Math.round);
  const planned = expected(scene, (plan) => plannedSettings(plan, actuator), settingNumber(settingNow(link)));
  const words = (value) => settingWords(actuator, value === 0 ? "closed" : isOpen(kind, value) ? "open" : value);
  const present = () => {
    if (commanded) return settingWords(actuator, settingNow(link));
    return words(valueAt(past, scene.now) ?? valueAt(planned[0] ?? NO_SERIES, scene.now));
  };
  const predicted = scene.plans[0]?.plan.predicted_links.includes(link);
  const lane = {
    key: `link/${link}`,
    name: `${predicted ? "PLC: " : ""}${actuatorName(actuator)}`,
    flag: () => scene.now !== null && !predicted && holdFlag(link, `${present()}, held`),
    read: (time) => {
      if (time === null && scene.now === null)
        return kind === "on-off" ? planned.map(runningTime).join(" → ") : UNITS[kind].unit;
      if (time === null) return present();
      return scene.now !== null && time <= scene.now ? words(valueAt(past, time)) : readAll(planned, time, words);
    },
  };
  if (kind !== "on-off") return { ...lane, height: siblings > 6 ? 44 : 60, ...settingCurves(actuator, past, planned) };
  const rows = planned.length > 1 ? TWO_ROWS : [];
  const holds = scene.now === null ? [] : live.state.holds.filter((hold) => hold.link === link);
  return {
    ...lane,
    height: siblings > 8 ? 22 : 30,
    bars: [
      { style: "held", top: 8.8, bottom: 10, spells: holds.map((hold) => [seconds(hold.start), seconds(hold.end)]) },
      { style: "measured", spells: spells(past) },
      ...planned.map((series, k) => ({ style: series.style, spells: spells(series), ...rows[k] })),
    ],
  };
}

function isOpen(kind, value) {
  return value === 1 && !RATIOS.includes(kind);
}

function settingCurves({ kind, low, high, pump }, past, planned) {
  const { scale } = UNITS[kind];
  const ratio = RATIOS.includes(kind);
  // A valve that is simply open or closed has no place on a scale of metres.
  const onScale = (value) => !isOpen(kind, value) && (value !== 0 || ratio || pump || kind === "flow");
  const point = (value) => (onScale(value) ? value * scale : null);
  const curves = [...planned, { style: "measured", ...past }];
  return {
    range: ratio ? [pump ? 0 : low * scale, high * scale] : pump ? [0] : [],
    curves: curves.map((series) => ({ style: series.style, stepped: true, ...mapped(series, point) })),
  };
}

function priceLanes({ tariffs, start, end, now }, pumps) {
  const sharing = new Map();
  for (const pump of pumps) {
    const steps = tariffs.map(({ prices }) =>
      Object.hasOwn(prices.by_pump, pump.link) ? prices.by_pump[pump.link] : prices.energy,
    );
    const key = JSON.stringify(steps);
    if (!sharing.has(key)) sharing.set(key, { steps, links: [] });
    sharing.get(key).links.push(pump.link);
  }
  return [...sharing.values()].map(({ steps, links }) => {
    const curves = steps.map(({ times, values }, k) => ({
      style: tariffs[k].style,
      stepped: true,
      ...between({ times: times.map(seconds), values }, start, end),
    }));
    return {
      key: `price/${links.join(" ")}`,
      name: sharing.size > 1 ? `Price for ${links.join(", ")}` : "Price",
      height: 58,
      range: [0],
      curves,
      read: (time) => readAll(curves, time ?? now, (price) => amount(price, "price"), false, "per kWh"),
    };
  });
}

function demandLane(scene) {
  const litres = (series) => mapped(series, (flow) => flow * UNITS.flow.scale);
  const words = (flow) => amount(flow === null ? null : flow / UNITS.flow.scale, "flow");
  const lane = { key: "demand", name: "Demand", height: 84, range: [0] };
  if (scene.now === null) {
    const curves = expected(scene, (plan) => litres(traced(plan, plan.trace.demand))).map((each) => ({
      ...each,
      stepped: true,
    }));
    return { ...lane, curves, read: (time) => readAll(curves, time, words, false, "L/s") };
  }
  const times = live.demand?.times.map(seconds) ?? [];
  const until = Math.min(scene.end, seconds(live.state.estimated_at) + live.site.horizon_seconds);
  const ahead = (name) => litres(between({ times, values: live.demand?.[name] }, scene.now, until || scene.now));
  const [past, mean] = [litres(recorded(scene, "demand")), ahead("mean")];
  const curves = [
    ["edge", ahead("high")],
    ["edge", ahead("low")],
    ["planned", mean],
    ["measured", past],
  ];
  return {
    ...lane,
    curves: curves.map(([style, series]) => ({ style, stepped: true, ...series })),
    read: (time) => words(valueAt(time > scene.now ? mean : past, time ?? scene.now)),
  };
}

function recorded({ start, now }, name, sloped = false) {
  const series = live.past?.get(name);
  if (now === null || !series) return NO_SERIES;
  const longest = Math.min(3 * Math.max(live.site.period_seconds, STEP), DAY);
  return between(withGaps(series, longest, now), start, now, sloped);
}

/** A plan can start a little ahead, to allow for solving it. Until then the lane carries on from `present`. */
function expected({ plans, now, end }, pick, present = null, sloped = false) {
  return plans.map(({ plan, style }) => {
    let series = pick(plan);
    if (now !== null && now < series.times[0] && Number.isFinite(present)) {
      series = { times: [now, ...series.times], values: [present, ...series.values] };
    }
    return { style, ...between(series, now ?? seconds(plan.start), Math.min(end, seconds(plan.end)), sloped) };
  });
}

/** A mean holds up to the next time, so the last one is repeated at the end. */
function traced(plan, values) {
  if (!values?.length) return NO_SERIES;
  const times = plan.trace.times.map(seconds);
  return { times, values: times.map((_, k) => values[Math.min(k, values.length - 1)]) };
}

function plannedSettings(plan, { link }) {
  const points = plan.setpoints.filter((point) => point.link === link);
  if (!points.length) return mapped(traced(plan, plan.trace.pump_flows[link]), (flow) => Number(flow > RUNNING_FLOW));
  const settings = new Map(points.map((point) => [seconds(point.time), settingNumber(point.setting)]));
  return { times: [...settings.keys()], values: [...settings.values()] };
}

function runningTime(series) {
  const total = spells(series).reduce((sum, [start, end]) => sum + end - start, 0);
  return total < 3600 && total > 0 ? span(total) : `${(total / 3600).toFixed(1)} h`;
}

/** Each series' value at `time`, with one that repeats its neighbour left out. */
function readAll(curves, time, words, sloped = false, unit = "m") {
  if (time === null) return unit;
  return [...new Set(curves.map((curve) => words(valueAt(curve, time, sloped))))].join(" → ") || UNKNOWN;
}
