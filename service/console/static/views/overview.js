// The day behind and the day ahead, and what happens next.

import { waivedLines } from "../consequence.js";
import { fill, h } from "../dom.js";
import { actuatorName, amount, capital, counted, DAY, figure, HOUR, percent, seconds, span, when } from "../format.js";
import { approve, orderButton, planCost, reject } from "../orders.js";
import { button, facts, flag, meter, note, panel, searchBox, table } from "../parts.js";
import { isAt, settingNow } from "../present.js";
import { live } from "../store.js";
import { siteGroups } from "../timeline/lanes.js";
import { legend, Timeline } from "../timeline/timeline.js";

const SPANS = { Near: [3 * HOUR, 6 * HOUR], Day: [12 * HOUR, DAY], All: [DAY, Infinity] }; // behind and ahead
const ACTIONS_SHOWN = 7;
const SEARCH_FROM = 12; // lanes

export function overviewView(redraw) {
  const timeline = new Timeline("Past and plan");
  const [tools, side] = [h("header"), h("aside")];
  const chosen = { span: "Day", filter: "", allActions: false };
  const choose = (change) => redraw(Object.assign(chosen, change));

  function draw() {
    const { site, now, plan, proposal, prices, state } = live;
    const [behind, ahead] = SPANS[chosen.span];
    const window = { start: now - behind, end: now + Math.min(ahead, site.horizon_seconds), now };
    const plans = [plan && { plan, style: "planned" }, proposal && { plan: proposal, style: "proposed" }].filter(
      Boolean,
    );
    const scene = { ...window, plans, tariffs: prices ? [{ prices, style: "measured" }] : [] };
    const revision = [live.revision, chosen.filter, JSON.stringify([state.actuators, state.holds])];
    const spanButton = (name) =>
      button(name, () => choose({ span: name }), { "aria-pressed": String(name === chosen.span) });
    fill(
      tools,
      h("h2", "Past and plan"),
      legend([
        ["measured", "Measured"],
        ["planned", "Planned"],
        proposal && ["proposed", "Proposed"],
        state.holds.length > 0 && ["held", "Held"],
        ["limit", "Limit"],
        site.has_network && ["band", "80% band"],
      ]),
      site.tanks.length + site.actuators.length >= SEARCH_FROM &&
        searchBox("Filter by name", (filter) => choose({ filter })),
      h("div.segments", { role: "group", "aria-label": "Time span" }, Object.keys(SPANS).map(spanButton)),
    );
    timeline.show({ ...window, revision }, () => siteGroups(scene, chosen.filter));
    const shown = plan ?? proposal;
    // Each has a place of its own, so that focus does not jump when one comes or goes.
    const panels = [
      shown?.waived.length > 0 && panel("Waived limits", null, waivedLines(shown.waived)),
      proposal && proposalPanel(proposal),
      learning(shown),
      runningNow(),
      nextActions(shown, chosen, choose),
      shares(shown),
      shown && summary(shown),
    ];
    fill(
      side,
      panels.map((each) => h("div", each)),
    );
  }

  return {
    element: h(
      "div.split.overview",
      h("section.panel", { "aria-label": "Past and plan" }, tools, h("div.scroller", timeline.element)),
      side,
    ),
    needs: ["plan", "proposal", "running", "prices", "demand", "past"],
    draw,
  };
}

function proposalPanel(plan) {
  return h(
    "section.panel.proposal",
    { "aria-label": "Proposal" },
    h("header", h("h2", flag("manual", "A plan awaits approval"))),
    h(
      "p",
      `From ${when(seconds(plan.start), live.now)}, with ${counted(plan.actions.length, "action")}. It costs ${planCost(plan)}.`,
    ),
    plan.violations.length > 0 && h("p", flag("warning", `It breaks ${counted(plan.violations.length, "limit")}`)),
    h(
      "footer",
      orderButton("Approve…", () => approve(plan), { class: "primary" }),
      orderButton("Reject…", () => reject(plan.id)),
    ),
  );
}

function runningNow() {
  const item = ({ link, reason }) => h("li", h("b", actuatorName({ link, pump: true })), reason && h("span", reason));
  return live.running?.length > 0 && panel("Running now", null, h("ul.actions", live.running.map(item)));
}

function nextActions(plan, chosen, choose) {
  const { now, status } = live;
  if (!plan)
    return panel("Next actions", null, note(live.plan === undefined ? "Loading…" : "There is no plan in force."));
  // One that is due stays listed until the actuator has followed, or a later one has replaced it.
  const due = new Map(plan.actions.filter(({ time }) => seconds(time) <= now).map((action) => [action.link, action]));
  const awaited = (action) => due.get(action.link) === action && !isAt(settingNow(action.link), action.setting);
  const actions = plan.actions.filter((action) => seconds(action.time) > now || awaited(action));
  const shown = chosen.allActions ? actions : actions.slice(0, ACTIONS_SHOWN);
  const followed = status.in_control && plan === live.plan && status.rung !== "level-rules";
  const item = ({ time, reason }) =>
    h(
      "li",
      h("b", seconds(time) > now ? `in ${span(Math.max(seconds(time) - now, 60))}` : "due now"),
      h("span", reason),
    );
  return panel(
    "Next actions",
    !followed &&
      h(
        "span.tag",
        plan === live.proposal
          ? "If approved"
          : status.mode === "shadow"
            ? "Shadow: not written"
            : "Not being followed",
      ),
    plan.predicted_links.length > 0 &&
      note(`Left to the PLC, whose rules the plan only predicts: ${plan.predicted_links.join(", ")}.`),
    actions.length
      ? h("ol.actions", shown.map(item))
      : note(`Nothing ${plan.predicted_links.length ? "else " : ""}changes before ${when(seconds(plan.end), now)}.`),
    actions.length > ACTIONS_SHOWN &&
      h(
        "footer",
        button(chosen.allActions ? "Show fewer" : `Show ${actions.length - ACTIONS_SHOWN} more`, () =>
          choose({ allActions: !chosen.allActions }),
        ),
      ),
  );
}

function summary(plan) {
  const { approval, solve_seconds: solved } = live.status;
  const approved = approval?.plan_id === plan.id;
  const { bill, trace } = plan;
  const shortfalls = [
    plan.waived.length > 0 && `${plan.waived.length} waived`,
    plan.violations.length > 0 && `${plan.violations.length} not kept`,
  ].filter(Boolean);
  const priced = bill.cost !== 0 || bill.energy_kwh > 0;
  return panel(
    "The plan",
    h("span.tag", plan.method),
    facts([
      [
        "From",
        `${when(seconds(plan.start), live.now)}${plan.id === live.status.plan_id && solved && !approved ? `, solved in ${figure(solved, 1)} s` : ""}`,
      ],
      approved && ["Approved until", when(seconds(approval.until), live.now)],
      priced && ["Cost", planCost(plan)],
      priced && ["Energy", `${figure(bill.energy_kwh, 0)} kWh`],
      priced && ["Peak power", amount(bill.peak_kw, "power")],
      bill.leakage_m3 > 0 && ["Water lost", `${figure(bill.leakage_m3, 0)} m³`],
      trace.lowest_pressure?.length && ["Lowest pressure", amount(Math.min(...trace.lowest_pressure), "pressure")],
      ["Limits", shortfalls.length ? flag("warning", shortfalls.join(", ")) : "All kept"],
    ]),
    plan.violations.map((violation) => h("p", flag("warning", capital(violation.message)))),
    [...plan.notes, live.prices?.stand_in]
      .filter((words) => words && words !== plan.details.reason)
      .map((words) => note(capital(words))),
    approved &&
      h(
        "footer",
        orderButton("Withdraw approval…", () => reject(plan.id)),
      ),
  );
}

function learning(plan) {
  const details = plan?.details;
  if (!details?.phase) return null;
  const known = (name, value, words) => Number.isFinite(value) && [name, words(value)];
  return panel(
    "Learning",
    null,
    h("p.lead", details.phase === "predictive" ? "Controlling from what it has learned" : "Learning, on level rules"),
    h("p", capital(details.reason)),
    facts([
      ["Days learned", details.days_learned],
      known("Tank area", details.tank_area_m2, (area) => `${figure(area, 0)} m²`),
      known("Level prediction error", details.level_error_percent, percent),
      known("Pressure prediction error", details.pressure_error_percent, percent),
      known("Turnover today", details.turnover_m3, (volume) => `${figure(volume, 0)} m³`),
    ]),
  );
}

function shares(plan) {
  const consumers = plan?.details.consumers;
  if (!consumers) return null;
  const row = ({ node, share, planned_share: planned }) => [
    node,
    meter(share),
    percent(100 * share, 0),
    percent(100 * planned, 0),
  ];
  return panel(
    "Share of demand met",
    h("span.tag", `Worst: ${percent(100 * plan.details.worst_share, 0)}`),
    table(["Consumer", "", "#So far", "#Planned"], consumers.toSorted((a, b) => a.share - b.share).map(row)),
  );
}
