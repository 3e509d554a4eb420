// Each sensor's health, and what it reads beside what the estimate expects.

import { get } from "../api.js";
import { fill, h } from "../dom.js";
import {
  actuatorName,
  amount,
  clock,
  capital,
  DAY,
  figure,
  HOUR,
  isoTime,
  named,
  percent,
  seconds,
  signed,
  span,
  UNITS,
  UNKNOWN,
} from "../format.js";
import { button, flag, note, panel, searchBox, table } from "../parts.js";
import { readHistory, STEP } from "../past.js";
import { between, mapped, NO_SERIES, valueAt, withGaps } from "../series.js";
import { live, refresh } from "../store.js";
import { legend, Timeline } from "../timeline/timeline.js";
import { exportButton } from "./log.js";

const ROWS_SHOWN = 200;
const SEARCH_FROM = 8;
const LEAST_SPAN = HOUR; // of the trend

export function sensorsView(redraw) {
  const timeline = new Timeline("The sensor's last day");
  const [heading, list, side] = [h("header"), h("div"), h("aside")];
  const trend = h("section.panel", { "aria-label": "Trend" }, heading, timeline.element);
  let filter = "";
  let chosenTag = null;
  const chosen = () => live.site.sensors.find((sensor) => sensor.tag === chosenTag) ?? live.site.sensors[0];

  function choose(tag) {
    chosenTag = tag;
    refresh("trend", undefined);
    trend.scrollIntoView({ block: "nearest" });
    redraw();
  }

  function row({ tag, element, quantity, time, value, fault, estimated }) {
    const compared = value !== null && estimated !== null && quantity !== "status";
    return [
      button([h("b", sensorName({ element, quantity })), h("small", tag)], () => choose(tag), {
        class: "pick",
        "aria-pressed": String(tag === chosen().tag),
      }),
      fault ? flag("warning", capital(fault)) : live.status.stale ? flag("warning", "Stale") : "Good",
      amount(value, quantity),
      amount(estimated, quantity),
      compared ? signed(amount(value - estimated, quantity)) : UNKNOWN,
      reportingWords(live.reporting?.get(tag), quantity),
      time ? span(Math.max(seconds(live.state.time) - seconds(time), 0)) : UNKNOWN,
    ];
  }

  function draw() {
    const { sensors, estimated_at: estimatedAt } = live.state;
    const sensor = chosen();
    trend.hidden = !sensor;
    if (sensor) {
      const name = h("h2", sensorName(sensor));
      fill(
        heading,
        name,
        legend([
          ["measured", "Measured"],
          ["estimated", "Estimated"],
        ]),
        exportButton("history", { series: `sensor/${sensor.tag}` }),
      );
      const start = Math.max(
        Math.min(live.trend?.measured.times[0] ?? Infinity, live.now - LEAST_SPAN),
        live.now - DAY,
      );
      timeline.show({ start, end: live.now, revision: [live.revision, sensor.tag] }, () => [
        { lanes: [trendLane(sensor, start)] },
      ]);
    }
    const asked = sensors.filter((each) => `${sensorName(each)} ${each.tag}`.toLowerCase().includes(filter));
    const faults = sensors.filter((each) => each.fault).length;
    const faultsFirst = asked.toSorted((a, b) => Boolean(b.fault) - Boolean(a.fault));
    fill(
      list,
      panel(
        "Sensors",
        [
          h(
            "span.tag",
            faults ? flag("warning", `${faults} of ${sensors.length} not used`) : `${sensors.length} in use`,
          ),
          sensors.length >= SEARCH_FROM && searchBox("Filter by name or tag", (text) => redraw((filter = text))),
        ],
        table(
          [
            "Sensor",
            "Health",
            "#Measured",
            `#Estimated${estimatedAt ? ` at ${clock(seconds(estimatedAt))}` : ""}`,
            "#Difference",
            "Reports",
            "#Age",
          ],
          faultsFirst.slice(0, ROWS_SHOWN).map(row),
          "There is no reading.",
        ),
        asked.length > ROWS_SHOWN && note(`${figure(asked.length - ROWS_SHOWN, 0)} more: use the filter.`),
      ),
    );
    fill(side, estimates());
  }

  return {
    element: h("div.split", h("div.stack", trend, list), side),
    needs: ["reporting"],
    own: { trend: { after: ["cycle"], load: () => loadTrend(chosen()) } },
    draw,
  };
}

function sensorName({ element, quantity }) {
  const actuator = live.site.actuators.find((each) => each.link === element);
  const kind = { level: "Tank", pressure: "Node" }[quantity];
  return `${kind ? named(kind, element) : actuator ? actuatorName(actuator) : named("Link", element)} ${quantity}`;
}

function reportingWords(reporting, quantity) {
  if (!reporting) return UNKNOWN;
  const { kind, interval_seconds: interval, restamped, deadband, given } = reporting;
  const details = [
    deadband > 0 && quantity !== "status" && `deadband ${amount(deadband, quantity)}`,
    restamped && "restamped by the server",
    given && "set in the site file",
  ].filter(Boolean);
  const words = { instant: "At every poll", periodic: `Every ${span(interval)}`, "on-change": "On a change" };
  return [words[kind] ?? "Not known yet", details.length > 0 && h("small", capital(details.join(", ")))];
}

async function loadTrend(sensor) {
  if (!sensor) return null;
  const [name, since] = [`sensor/${sensor.tag}`, isoTime(live.now - DAY)];
  const [history, cycles] = await Promise.all([
    readHistory({ series: name, since, step: STEP }),
    get("estimates", { since, limit: 300 }),
  ]);
  const expected = new Map(
    cycles.items.map(({ time, document }) => [seconds(time), document.expected?.[sensor.tag] ?? null]),
  );
  const times = [...expected.keys()].sort((a, b) => a - b);
  return {
    measured: history.get(name) ?? NO_SERIES,
    estimated: { times, values: times.map((time) => expected.get(time)) },
  };
}

function trendLane({ tag, quantity }, start) {
  const longest = 3 * Math.max(live.site.period_seconds, STEP);
  const shown = (series = NO_SERIES) => between(withGaps(series, longest, live.now), start, live.now, true);
  const [measured, estimated] = [shown(live.trend?.measured), shown(live.trend?.estimated)];
  const curve = (style, series) => ({
    style,
    stepped: quantity === "status",
    ...mapped(series, (value) => value * UNITS[quantity].scale),
  });
  return {
    key: "trend",
    name: "Measured",
    height: 150,
    curves: [curve("measured", measured), curve("estimated", estimated)],
    read: (time) => {
      const present = live.state.sensors.find((each) => each.tag === tag) ?? {};
      const [value, expected] =
        time === null
          ? [present.value, present.estimated]
          : [valueAt(measured, time, true), valueAt(estimated, time, true)];
      return [amount(value, quantity), h("small", `Estimated ${amount(expected, quantity)}`)];
    },
  };
}

function estimates() {
  const { tanks, zones, unobservable } = live.state;
  if (!live.site.has_network) return panel("Estimate", null, note("An estimate needs a network model."));
  const within = (words) => (words === UNKNOWN ? words : `± ${words}`);
  const tankRow = ({ id, level, sd }) => [id, amount(level, "level"), within(amount(sd, "level"))];
  const zoneRow = ({ id, demand_factor: factor, sd }) => [
    id,
    percent(100 * factor, 0),
    within(percent(sd === null ? null : 100 * sd, 0)),
  ];
  return [
    unobservable.length > 0 && panel("Not observable", null, note(`No sensor tells of: ${unobservable.join(", ")}.`)),
    panel("Estimated levels", null, table(["Tank", "#Level", "#Uncertainty"], tanks.map(tankRow), "There is no tank.")),
    panel(
      "Estimated demand",
      null,
      table(["Zone", "#Of the model's", "#Uncertainty"], zones.map(zoneRow), "There is no estimate yet."),
    ),
  ];
}
