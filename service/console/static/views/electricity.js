// Each meter's peaks in this billing month, the volumes so far, and demand response.

import { get, request } from "../api.js";
import { confirm, explain } from "../dialog.js";
import { fill, h } from "../dom.js";
import { amount, capital, date, fieldTime, figure, HOUR, seconds, span, UNKNOWN, when } from "../format.js";
import { money } from "../money.js";
import { orderButton } from "../orders.js";
import { button, facts, field, flag, note, panel, table } from "../parts.js";
import { live } from "../store.js";

const QUARTER = HOUR / 4;
const OFFER_PATIENCE_MS = 600_000;

export function electricityView() {
  const element = h("div.split");
  const source = (path) => ({ after: ["cycle", "orders"], load: () => get(path) });
  const own = { meters: source("meters"), volumes: source("volumes"), demandResponse: source("demand-response") };

  function draw() {
    const none = panel("Meters", null, note(live.meters ? "The site's tariff has no meters." : "Loading…"));
    fill(
      element,
      h("div.stack", live.meters?.length ? live.meters.map(meterPanel) : none, volumesPanel()),
      h("aside", eventsPanel()),
    );
  }

  return { element, needs: [], own, draw };
}

function meterPanel(meter) {
  const row = (charge) => [
    [h("b", capital(charge.hours)), h("small", `${money(charge.price)} per kW`)],
    [amount(charge.peak_kw, "power"), charge.peak_time && h("small", when(seconds(charge.peak_time), live.now))],
    [
      amount(charge.billed_kw, "power"),
      charge.expected_kw > charge.billed_kw && h("small", `${amount(charge.expected_kw, "power")} expected`),
    ],
    amount(charge.planned_kw, "power"),
    money(charge.cost),
    orderButton("Correct…", () => correctPeak(meter, charge), {
      "aria-label": `Correct the peak of ${meter.name}, ${charge.hours}`,
    }),
  ];
  return panel(
    `Meter ${meter.name}`,
    h("span.tag", meter.measured ? "Measured" : "From the model"),
    facts([
      ["Billing month", `${date(seconds(meter.month_start))} to ${date(seconds(meter.month_end) - 1)}`],
      ["Energy so far", `${figure(meter.energy_kwh, 0)} kWh`],
      ["Pumps", meter.pumps.join(", ")],
    ]),
    table(
      ["Demand charge", "#Peak so far", "#Billed", "#In the plan", "#For the month", "#"],
      meter.demand_charges.map(row),
      "It has no demand charge this month.",
    ),
    meter.unrecorded_seconds >= QUARTER &&
      note(`Not recorded this month: ${span(meter.unrecorded_seconds)}. The supplier may have seen a higher peak.`),
  );
}

function correctPeak(meter, { number, hours, peak_kw: peak }) {
  const input = h("input", { type: "number", name: "kw", min: 0, step: "any", required: true, value: peak.toFixed(1) });
  confirm({
    title: `Correct the peak of ${meter.name}`,
    content: [h("p", `This month's peak, ${hours}. Plans take power up to it as paid for.`), field("Peak", input, "kW")],
    verb: "Correct peak",
    act: async (form) => {
      await request("PUT", "meters/peak", { body: { meter: meter.name, number, peak_kw: Number(form.get("kw")) } });
      return "The peak is corrected.";
    },
  });
}

function volumesPanel() {
  const m3 = (value) => (value ? `${figure(value, 0)} m³` : UNKNOWN);
  const row = (rule) => [
    h("b", capital(rule.name)),
    rule.today === null ? UNKNOWN : `${figure(rule.today, 0)} m³`,
    m3(rule.least_per_day),
    rule.most_per_day === 0 ? "0 m³" : m3(rule.most_per_day),
    rule.licence ? `${figure(rule.licence_used, 0)} of ${m3(rule.licence)}` : UNKNOWN,
  ];
  return (
    live.volumes?.length > 0 &&
    panel(
      "Volumes",
      null,
      table(["Rule", "#Today", "#Least", "#Most", "#Licence used"], live.volumes.map(row)),
      note("Time that was not recorded counts pro rata."),
    )
  );
}

function eventsPanel() {
  const events = live.demandResponse ?? [];
  const item = (event) =>
    h(
      "li",
      h(
        "span",
        flag("manual", `At most ${amount(event.max_kw, "power")}`),
        h("small", `${hoursOf(event)}, for ${event.pumps.join(", ")}. Posted by ${event.posted_by}.`),
      ),
      orderButton("Cancel…", () => cancelEvent(event), { "aria-label": `Cancel the event ${hoursOf(event)}` }),
    );
  return panel(
    "Demand response",
    orderButton("Post…", postEvent, { "aria-label": "Post a demand-response event" }),
    events.length ? h("ul.holds", events.map(item)) : note("There is no event."),
  );
}

function hoursOf({ start, end }) {
  return `from ${when(seconds(start), live.now)} until ${when(seconds(end), live.now)}`;
}

function postEvent() {
  const start = Math.ceil((live.now + HOUR / 2) / QUARTER) * QUARTER;
  const offer = h("div", { "aria-live": "polite" });
  const time = (label, name, value) =>
    field(label, h("input", { type: "datetime-local", name, value: fieldTime(value), required: true }));
  const send = async (path, form) => {
    const body = { start: form.get("start"), end: form.get("end"), max_kw: Number(form.get("kw")) };
    return (await request("POST", path, { body, signal: AbortSignal.timeout(OFFER_PATIENCE_MS) })).json();
  };
  async function ask({ target }) {
    if (!target.form.reportValidity()) return;
    target.form.addEventListener("input", () => fill(offer), { once: true });
    fill(offer, note("Planning…"));
    const told = await send("demand-response/offer", new FormData(target.form)).then(offerLines, explain);
    if (offer.hasChildNodes()) fill(offer, told);
  }
  confirm({
    title: "Post a demand-response event",
    content: [
      h("p", "Plans keep all pumps together under this power, unless the supply needs more."),
      time("From", "start", start),
      time("Until", "end", start + 2 * HOUR),
      field("At most", h("input", { type: "number", name: "kw", min: 0, step: "any", required: true }), "kW"),
      button("Show what it sheds and costs", ask),
      offer,
    ],
    verb: "Post event",
    act: async (form) => {
      const answer = await send("demand-response", form);
      const shed = answer.offer && ` It sheds ${amount(answer.offer.shed_kw, "power")}.`;
      return `The event is posted.${answer.warning ? ` But ${answer.warning}.` : (shed ?? "")}`;
    },
  });
}

function offerLines({ offer, no_offer: whyNot, warning }) {
  return [
    offer
      ? facts([
          ["Shed", `${amount(offer.shed_kw, "power")} of ${amount(offer.usual_kw, "power")}`],
          ["Highest quarter hour", amount(offer.highest_kw, "power")],
          ["Extra cost", money(offer.extra_cost)],
          offer.extra_demand_charges !== 0 && ["Extra demand charges", money(offer.extra_demand_charges)],
          ["Stored at the plan's end", `${figure(Math.abs(offer.stored_m3), 0)} m³ ${offer.stored_m3 < 0 ? "less" : "more"}`],
        ])
      : note(`${capital(whyNot)}.`),
    [...(offer?.violations ?? []), warning].filter(Boolean).map((words) => h("p", flag("warning", capital(words)))),
  ];
}

function cancelEvent(event) {
  confirm({
    title: "Cancel this event?",
    content: h("p", `Plans may then draw more than ${amount(event.max_kw, "power")} ${hoursOf(event)}.`),
    verb: "Cancel event",
    act: async () => {
      await request("DELETE", `demand-response/${encodeURIComponent(event.id)}`);
      return "The event is cancelled.";
    },
  });
}
