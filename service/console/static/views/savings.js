// What was spent and saved in each month, and one month's statement to print or export.

import { get } from "../api.js";
import { fill, h } from "../dom.js";
import { figure, HOUR, percent, span, UNKNOWN } from "../format.js";
import { baselineNames, caveat, money } from "../money.js";
import { button, facts, flag, note, panel, table } from "../parts.js";
import { live, refresh } from "../store.js";
import { exportButton } from "./log.js";

const LEAST_GAP_HOURS = 0.25;

export function savingsView() {
  const element = h("div.stack.savings");
  let month; // the present one, until another is chosen
  const own = {
    savings: { after: ["cycle"], load: () => get("savings") },
    statement: { after: ["cycle"], load: () => get("savings/statement", month ? { month } : {}) },
  };

  function choose(chosen) {
    month = chosen;
    refresh("statement", live.statement);
  }

  function draw() {
    if (!live.savings || !live.statement) return fill(element, panel("Savings", null, note("Loading…")));
    fill(element, statementPanel(live.statement), monthsPanel(live.savings, choose));
  }

  return { element, needs: [], own, draw };
}

function withCaveat(words, period) {
  return [words, caveat(period)].filter(Boolean).join(", ");
}

function statementPanel({ site, timezone, baseline, total, days }) {
  const exported = exportButton("savings/statement", { month: total.period });
  const tools = h("span.buttons", button("Print", () => print()), exported);
  const share = percent((100 * total.metered_kwh) / total.energy_kwh, 0);
  const metered = total.energy_kwh > 0 ? `, ${share} of it metered` : "";
  return panel(
    `Statement for ${total.period}`,
    tools,
    facts([
      ["Site", `${site} (${timezone})`],
      ["Energy", `${figure(total.energy_kwh, 0)} kWh${metered}`],
      ["Spent", money(total.cost, 2)],
      total.demand_charges > 0 && ["Of that, demand charges", money(total.demand_charges, 2)],
      ["Baseline", `${money(total.baseline_cost, 2)}, from ${baselineNames(total)}`],
      ["Value of stored water", money(total.stored_water_value, 2)],
      ["Saving", withCaveat(`${money(total.saving, 2)} (${percent(total.saving_percent)})`, total)],
    ]),
    total.warnings.map((words) => h("p", flag("warning", words))),
    periods("Day", days, (day) => h("b", day.period), "Nothing is recorded for this month."),
    note(baseline.description),
    note(
      "The saving is the baseline, less what was spent, plus the value of the water gained in the tanks. ",
      "Time in shadow mode saves nothing. Time that was not recorded is in no figure.",
    ),
  );
}

function monthsPanel({ months, total }, choose) {
  const name = ({ period }) =>
    button(period, () => choose(period), { "aria-label": `Show the statement for ${period}` });
  return panel(
    "Months",
    total.saving !== null && h("span", withCaveat(`Saved in all: ${money(total.saving, 2)}`, total)),
    periods("Month", months.toReversed(), name, "Nothing is recorded yet."),
  );
}

function periods(heading, rows, name, whenEmpty) {
  const unit = live.site.currency ? `, ${live.site.currency}` : "";
  const remarks = (row) =>
    [
      row.baselines.length > 0 && `Against ${baselineNames(row)}.`,
      row.under_limit_hours > 0 && `Limits not kept for ${span(row.under_limit_hours * HOUR)}.`,
      row.shadow_hours > 0 && `In shadow mode for ${span(row.shadow_hours * HOUR)}.`,
      row.unrecorded_hours >= LEAST_GAP_HOURS && `Not recorded: ${span(row.unrecorded_hours * HOUR)}.`,
    ]
      .filter(Boolean)
      .join(" ");
  const known = (row, places) => (value) => (row.recorded_hours ? figure(value, places) : UNKNOWN);
  const cells = (row) => [
    name(row),
    ...[row.demand_m3, row.energy_kwh].map(known(row, 0)),
    ...[row.cost, row.baseline_cost, row.stored_water_value, row.saving].map(known(row, 2)),
    percent(row.saving_percent),
    h("small", remarks(row)),
  ];
  const amounts = ["Spent", "Baseline", "Stored water", "Saving"].map((words) => `#${words}${unit}`);
  return table([heading, "#Demand, m³", "#kWh", ...amounts, "#Share", "Remarks"], rows.map(cells), whenEmpty);
}
