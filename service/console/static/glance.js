// The strip that every view has: who is in control, and whether to believe the screen.

import { h } from "./dom.js";
import { capital, clock, counted, figure, percent, seconds, span, UNKNOWN, when } from "./format.js";
import { baselineNames, caveat, money } from "./money.js";
import { changeMode, MODES, orderButton, takeOver } from "./orders.js";
import { button, flag } from "./parts.js";
import { signIn } from "./sign-in.js";
import { live } from "./store.js";

const RUNGS = { plan: "New plan", "last-plan": "Last plan", "level-rules": "Level rules", plc: "PLC" };

export function tiles() {
  const { status } = live;
  return [control(status), dataAge(status), alarms(status), cost(status), saving(status)];
}

/** What must not be missed. The words hold still, so that a screen reader says them once. */
export function banners() {
  const { link, status, site } = live;
  if (link === "lost") {
    const frozen = status && site ? `Everything below is frozen at ${clock(live.now, true)}. ` : "";
    return banner("alarm", "No connection to Watermaster", `${frozen}Trying again.`);
  }
  if (!status || !site || link !== "up") return [];
  const { reachable, lease_blocked: blocked } = status.database;
  const [failed] = live.failures;
  return [
    status.stale &&
      banner("warning", "Stale data", "The plant does not answer. Values below are the last that were read."),
    blocked &&
      banner(
        "warning",
        "The leading instance is silent",
        "An admin must confirm that it has stopped.",
        live.me?.role === "admin" && button("Take over…", takeOver),
      ),
    !reachable && banner("warning", "The database is away", "Control goes on, and the history will catch up."),
    reachable &&
      failed &&
      banner("warning", "Part of this view is not up to date", `${capital(failed[0])}: ${failed[1]}.`),
    live.me?.refused &&
      banner("warning", "Signed out", "The token is unknown, expired or revoked.", button("Sign in", signIn)),
  ];
}

function banner(severity, title, words, tool) {
  return h(`p.banner.${severity}`, flag(severity, title), h("span", words), tool);
}

function tile(name, severity, value, ...details) {
  return h(
    "div.tile",
    { class: severity, role: "group", "aria-label": name },
    h("h2", name),
    h("p.value", severity ? flag(severity, value) : value),
    details,
  );
}

function control(status) {
  const { mode, rung, in_control: inControl, leader } = status;
  // Under the PLC is where shadow mode belongs, and advisory mode until a plan is approved.
  const meant = leader && (mode === "automatic" || (mode === "advisory" && status.approval));
  const fallen = meant && status.cycles > 0 && !["plan", mode === "advisory" && "last-plan"].includes(rung);
  const away = inControl ? status.stations.filter((station) => !station.in_control) : [];
  const alarming = live.link !== "up" || (fallen && rung === "plc") || away.some((station) => station.cause);
  const severity = alarming ? "alarm" : fallen || away.length ? "warning" : null;
  const running = !inControl ? "The PLC" : away.length ? "Partly the PLCs" : "Watermaster";
  const who = live.link !== "up" ? "Unknown" : !leader ? "Standby" : running;
  const step = ([key, name]) => h("li", { "aria-current": key === rung && live.link === "up" && "step" }, name);
  return tile(
    "In control",
    severity,
    who,
    h(
      "div.mode",
      h("span", "Mode"),
      orderButton(MODES[mode][0], changeMode, { "aria-label": `Mode: ${mode}. Change` }),
    ),
    h("ol.ladder", { "aria-label": "Fallback chain" }, Object.entries(RUNGS).map(step)),
    h(
      "p.reason",
      { title: status.reason },
      away.length ? [awayLink(away, status.stations), ` For the rest, ${status.reason}`] : capital(status.reason),
    ),
  );
}

function awayLink(away, stations) {
  const verb = away.length === 1 ? "is with its PLC" : "are with their PLCs";
  return h("a", { href: "#equipment" }, `${away.length} of ${counted(stations.length, "station")} ${verb}.`);
}

function dataAge({ data_age_seconds: age, stale, cycles }) {
  const lost = live.link !== "up";
  const shown = age === null ? "No data" : span(Math.max(age + (lost ? (Date.now() - live.heardAt) / 1000 : 0), 1));
  const estimated = live.state?.estimated_at;
  return tile(
    "Data age",
    lost ? "alarm" : stale ? "warning" : null,
    shown,
    h(
      "p",
      cycles ? `Cycle ${figure(cycles, 0)}${estimated ? ` at ${clock(seconds(estimated))}` : ""}` : "No cycle yet",
    ),
    h("p", lost ? "No connection" : stale ? "The plant does not answer" : "The plant answers"),
  );
}

function alarms({ open_alarms: open, unacknowledged_alarms: unseen }) {
  if (!open) return tile("Alarms", null, "None");
  const words = unseen ? `${unseen} to acknowledge` : "All acknowledged";
  return tile("Alarms", "alarm", counted(open, "alarm"), h("p", h("a", { href: "#alarms" }, words)));
}

function cost({ today }) {
  const metered = live.site.has_network || live.site.sensors.some((sensor) => sensor.quantity === "power");
  if (!metered) return tile("Cost today", null, UNKNOWN, h("p", "This needs a power sensor"));
  if (!today) return tile("Cost today", null, UNKNOWN);
  return tile(
    "Cost today",
    null,
    money(today.cost),
    h("p", `${figure(today.energy_kwh, 0)} kWh`),
    today.baseline_cost !== null && h("p", `Baseline: ${money(today.baseline_cost)}`),
  );
}

function saving({ total, mode }) {
  const name = "Saving, estimated";
  if (!live.site.has_network) return tile(name, null, UNKNOWN, h("p", "This needs a network model"));
  if (!Number.isFinite(total?.baseline_cost)) return tile(name, null, UNKNOWN);
  const since = `${money(total.saving)} since ${when(seconds(total.since), live.now)}`;
  const words = mode === "shadow" && !total.saving ? "Shadow mode saves nothing" : since;
  const but = caveat(total);
  return tile(
    name,
    null,
    percent(total.saving_percent),
    but && h("p.whole", flag("warning", capital(but))),
    h("p", total.saving_percent === null ? "Too early to give in %" : words),
    h("p.whole", h("a", { href: "#savings" }, `Against ${baselineNames(total)}`)),
  );
}
