// A plan under other conditions, beside the live one. Nothing here reaches the plant.

import { limitLines, planAside } from "../consequence.js";
import { explain } from "../dialog.js";
import { fill, h } from "../dom.js";
import { actuatorName, capital, counted, figure, percent, seconds, signed, span, when } from "../format.js";
import { changedLimits, limitFields, LIMITS } from "../limit-fields.js";
import { money } from "../money.js";
import { orderButton } from "../orders.js";
import { field, flag, note, panel, table } from "../parts.js";
import { live, mayOperate } from "../store.js";
import { siteGroups } from "../timeline/lanes.js";
import { legend, Timeline } from "../timeline/timeline.js";

const FIGURES = [
  ["Cost", "", (plan) => plan.bill.cost],
  ["Energy", " kWh", (plan) => plan.bill.energy_kwh, 0],
  ["Peak power", " kW", (plan) => plan.bill.peak_kw, 0],
  ["Water lost", " m³", (plan) => plan.bill.leakage_m3, 0],
  ["Change in stored water", " m³", (plan) => plan.bill.stored_m3, 0],
  [
    "Lowest pressure",
    " m",
    (plan) => (plan.trace.lowest_pressure?.length ? Math.min(...plan.trace.lowest_pressure) : 0),
    1,
  ],
];

export function whatIfView(redraw) {
  const timeline = new Timeline("The two plans");
  const [form, verdict] = [h("form.panel.question", { "aria-label": "What if", onsubmit: ask }), h("div")];
  const key = h(
    "header",
    h("h2", "The two plans"),
    legend([
      ["reference", "Live plan"],
      ["tried", "What-if"],
      ["limit", "Limit in force"],
    ]),
  );
  const charts = h("section.panel.comparison", { "aria-label": "The two plans" }, key, timeline.element);
  let askedAt = null;
  let result = null;
  let failure = null;

  async function ask(event) {
    event.preventDefault();
    if (askedAt) return;
    const question = questionOf(new FormData(form));
    [askedAt, failure] = [Date.now(), null];
    redraw();
    try {
      result = { ...(await planAside("what-if", question)), question, livePrices: live.prices, revision: askedAt };
    } catch (error) {
      [result, failure] = [null, explain(error)];
    }
    askedAt = null;
    redraw();
  }

  function draw() {
    if (live.limits) fill(form, fields(askedAt));
    charts.hidden = !result || Boolean(askedAt);
    if (askedAt) return fill(verdict, panel("Result", null, note(`Planning… ${span((Date.now() - askedAt) / 1000)}`)));
    if (failure) return fill(verdict, panel("Result", null, h("p", { role: "alert" }, flag("alarm", failure))));
    if (!result)
      return fill(
        verdict,
        panel("Result", null, note("Change something and make the plan, to see it and its cost beside the live one.")),
      );
    fill(verdict, comparison(result));
    const window = { start: seconds(result.plan.start), end: seconds(result.plan.end), now: null };
    const plans = [result.live && { plan: result.live, style: "reference" }, { plan: result.plan, style: "tried" }];
    const tariffs = [
      result.question.prices && result.livePrices && { prices: result.livePrices, style: "reference" },
      { prices: result.prices, style: "tried" },
    ];
    timeline.show({ ...window, revision: result.revision }, () =>
      siteGroups({ ...window, plans: plans.filter(Boolean), tariffs: tariffs.filter(Boolean) }),
    );
  }

  return { element: h("div.split.reversed", form, h("div.stack", verdict, charts)), needs: ["limits", "prices"], draw };
}

function fields(busy) {
  const pump = (actuator) =>
    h("label.choice", h("input", { type: "checkbox", name: "out", value: actuator.link }), actuatorName(actuator));
  const pumps = live.site.actuators.filter((actuator) => actuator.pump);
  const group = (title, ...content) => h("fieldset", h("legend", title), content);
  const demand = h("input", {
    type: "number",
    name: "demand",
    value: 0,
    min: -90,
    max: 900,
    step: "any",
    required: true,
  });
  const prices = h("textarea", {
    name: "prices",
    rows: 3,
    "aria-label": "Prices per kWh",
    placeholder: "00:00,0.20\n07:00,1.00\n21:00,0.20",
    spellcheck: "false",
  });
  const loadFile = async ({ target }) =>
    target.files[0] && (target.form.elements.prices.value = await target.files[0].text());
  return [
    h("header", h("h2", "What if…"), h("span.tag", "Nothing is written")),
    pumps.length > 0 && group(`Pumps out of service, of ${pumps.length}`, h("div.choices", pumps.map(pump))),
    live.site.has_network && group("Demand", field("Change by", demand, "%")),
    group("Limits", limitFields(live.limits)),
    group(
      "Another tariff: time, price per kWh",
      prices,
      h("input", { type: "file", accept: ".csv,.txt", "aria-label": "Take prices from a file", onchange: loadFile }),
    ),
    h(
      "footer",
      orderButton("Make the plan", null, { type: "submit", class: "primary", "aria-disabled": busy && "true" }),
      h("button", { type: "reset" }, "Reset"),
    ),
    !mayOperate() && live.link === "up" && note("Sign in as an operator to make a plan."),
  ];
}

function questionOf(form) {
  const prices = form.get("prices").trim();
  return {
    pumps_out: form.getAll("out"),
    demand_factor: 1 + form.get("demand") / 100,
    limits: changedLimits(form, live.limits),
    prices: prices ? (/^\d/.test(prices) ? `time,price\n${prices}` : prices) : null,
  };
}

function comparison({ plan, live: reference, extra_cost: extra, question }) {
  const row = ([name, unit, measure, decimals]) => {
    const [before, after] = [reference ? measure(reference) : null, measure(plan)];
    const words = (value) => (value === null ? figure(null) : `${figure(value, decimals)}${unit}`);
    return (before || after) && [name, words(before), h("b", words(after)), signed(words(reference && after - before))];
  };
  const share = extra && reference.bill.cost ? ` (${percent(Math.abs((100 * extra) / reference.bill.cost))})` : "";
  const hours = span(seconds(plan.end) - seconds(plan.start));
  const lead =
    extra === null
      ? `Costs ${money(plan.bill.cost)} over ${hours}`
      : `Costs ${money(Math.abs(extra))}${share} ${extra < 0 ? "less" : "more"} than the live plan over ${hours}`;
  return panel(
    "Result",
    h("span.tag", `From ${when(seconds(plan.start), live.now)}`),
    h("p.lead", lead, plan.violations.length > 0 && `, with ${counted(plan.violations.length, "limit")} not kept`),
    note(capital(changes(question).join("; ") || "nothing changed"), "."),
    extra === null &&
      reference &&
      note(`The live plan covers other hours: it runs from ${when(seconds(reference.start), live.now)}.`),
    limitLines(plan),
    table(["", "#Live plan", "#What-if", "#Difference"], FIGURES.map(row).filter(Boolean), ""),
  );
}

function changes({ pumps_out: out, demand_factor: factor, limits, prices }) {
  const limit = ({ key, label, unit, per = 1 }) =>
    `${label.toLowerCase()}: ${limits[key] === null ? "no limit" : `${limits[key] / per} ${unit}`}`;
  return [
    ...out.map((link) => `${actuatorName({ link, pump: true })} out`),
    factor !== 1 && `demand ${signed(percent(100 * (factor - 1), 0))}`,
    ...LIMITS.filter(({ key }) => key in limits).map(limit),
    prices && "another tariff",
  ].filter(Boolean);
}
