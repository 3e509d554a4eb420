// What has been learned of the network: each pump's curves over the drawn ones, and the other fitted values.

import { get, request } from "../api.js";
import { confirm } from "../dialog.js";
import { fill, h } from "../dom.js";
import { figure, named, percent, seconds, signed, UNKNOWN, when } from "../format.js";
import { money } from "../money.js";
import { orderButton } from "../orders.js";
import { facts, flag, note, panel, table } from "../parts.js";
import { live } from "../store.js";

const SIZE = 100; // of a chart's own coordinates
// Each part's name for its element and for itself, its unit, that unit's share of the SI one, and its decimals.
const PARTS = {
  "tank-area": [(id) => named("Tank", id), "Area", " m²", 1, 0],
  demand: [(id) => `Zone ${id}`, "Mean demand", " L/s", 1000, 1],
  "head-loss": [(id) => (id ? `Mains near ${id}` : "Other mains"), "Head loss", " ×", 1, 2],
};

export function modelView() {
  const element = h("div.stack");

  function draw() {
    const { learning } = live;
    if (!learning) return fill(element, panel("Model", null, note("Loading…")));
    fill(
      element,
      summaryPanel(learning),
      learning.pumps.length > 0 && pumpsPanel(learning),
      valuesPanel(learning),
      learning.districts.length > 0 && burstsPanel(learning),
    );
  }

  return { element, needs: [], own: { learning: { after: ["cycle", "orders"], load: () => get("learning") } }, draw };
}

function summaryPanel({ enabled, fitted_at: fitted, changed_at: changed, suspect_sensors: suspects }) {
  if (!enabled) {
    const why = live.site.has_network ? "Learning is off, so plans use the network file as drawn." : null;
    return panel("Model", null, note(why ?? "This site has no network model."));
  }
  const time = (moment) => (moment ? when(seconds(moment), live.now) : "Not yet");
  return panel(
    "Model",
    orderButton("Reset…", reset, { "aria-label": "Reset the model" }),
    note("Plans use the network file with these measured values. A value is taken only if it predicts better."),
    facts([
      ["Last fitted", time(fitted)],
      ["Last changed", time(changed)],
    ]),
    Object.entries(suspects).map(([tag, why]) => note(flag("warning", `${tag} is not believed: ${why}.`))),
  );
}

function reset() {
  confirm({
    title: "Reset the model?",
    content: [
      h("p", "Every measured value is dropped, and a new plan is made on the network file as drawn."),
      h("p", "Learning starts again from new readings. Pumps take some hours, and demand takes days."),
    ],
    verb: "Reset model",
    act: () => request("POST", "learning/reset").then(() => "The model is the network file again."),
  });
}

function pumpsPanel({ pumps, values }) {
  const key = (kind, words) => h("span", h(`i.${kind}`), words);
  const fitted = new Map(values.map((value) => [`${value.part} ${value.element}`, value]));
  return panel(
    "Pumps",
    h("div.legend", key("measured", "Measured"), key("reference", "As drawn"), key("estimated", "Usual flow")),
    h(
      "div.pump-curves",
      pumps.map((pump) =>
        pumpCard(pump, fitted.get(`pump-head ${pump.link}`), fitted.get(`pump-efficiency ${pump.link}`)),
      ),
    ),
  );
}

function pumpCard(pump, head, efficiency) {
  const name = named("Pump", pump.link);
  const cost = pump.wear_cost_per_year;
  const against = (value, scale, unit) =>
    value
      ? `${figure(value.fitted * scale, 1)} ± ${figure(value.sd * scale, 1)}${unit}, drawn ${figure(value.drawn * scale, 1)}`
      : "as drawn";
  return h(
    "div",
    { role: "group", "aria-label": name },
    h("b", name),
    chart(pump, `Head ${against(head, 1, " m")}`, pump.drawn_heads, pump.heads, 1, "m"),
    chart(pump, `Efficiency ${against(efficiency, 100, "%")}`, pump.drawn_efficiencies, pump.efficiencies, 100, "%"),
    h("p", cost === null ? "Cost of wear not known" : cost > 0 ? `Wear costs ${money(cost, 0)} a year` : "No loss"),
  );
}

function chart({ flows, duty_flow: duty }, caption, drawn, measured, scale, unit) {
  const top = unit === "%" ? 1 : 1.05 * Math.max(...drawn, ...(measured ?? []));
  const x = (flow) => ((SIZE * flow) / flows.at(-1)).toFixed(1);
  const line = (values) => `M${values.map((value, k) => `${x(flows[k])} ${(SIZE * (1 - value / top)).toFixed(1)}`)}`;
  return h(
    "figure",
    h("figcaption", caption),
    h(
      "svg",
      { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none", role: "img", "aria-label": caption },
      h("path.drawn", { d: line(drawn) }),
      measured && h("path.measured", { d: line(measured) }),
      duty !== null && h("path.duty", { d: `M${x(duty)} 0V${SIZE}` }),
    ),
    h("small", `0 to ${figure(top * scale, 0)} ${unit}, over 0 to ${figure(flows.at(-1) * 1000, 0)} L/s`),
  );
}

function valuesPanel({ enabled, values }) {
  const row = ({ part, element, drawn, fitted, sd }) => {
    const [name, what, unit, scale, decimals] = PARTS[part];
    const shown = (value) => figure(value * scale, decimals);
    const change = drawn ? signed(percent(100 * (fitted / drawn - 1))) : UNKNOWN;
    return [name(element), what, shown(drawn) + unit, `${shown(fitted)} ± ${shown(sd)}`, change];
  };
  const rows = Object.keys(PARTS).flatMap((part) => values.filter((value) => value.part === part).map(row));
  const whole = table(["Where", "What", "#As drawn", "#Measured", "#Change"], rows, "All are as drawn.");
  return enabled && panel("Tanks, demand and mains", null, whole);
}

function burstsPanel({ districts }) {
  const row = ({ name, metered, mean_use: mean, burst_seen_half_the_time: half, burst_seen_nine_in_ten: most }) => {
    const flow = (value) => (value === null ? UNKNOWN : `${figure(value * 1000, 1)} L/s`);
    const burst = (value) => flow(value) + (value !== null && mean > 0 ? `, ${percent((100 * value) / mean, 0)}` : "");
    return [`Zone ${name}`, metered ? "Meters" : "Estimate", flow(mean), burst(half), burst(most)];
  };
  return panel(
    "Bursts that can be seen",
    null,
    note("The least burst that would have been named within six hours in the last week. It takes two days to tell."),
    table(["Where", "Use known by", "#Mean use", "#Half of the time", "#Nine times in ten"], districts.map(row), ""),
  );
}
