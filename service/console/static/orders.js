// What an operator can order, each through its own confirmation.

import { request } from "./api.js";
import { consequence, limitLines } from "./consequence.js";
import { confirm } from "./dialog.js";
import { h } from "./dom.js";
import {
  actuatorName,
  capital,
  fieldTime,
  figure,
  HOUR,
  isoTime,
  localSeconds,
  seconds,
  settingWords,
  span,
  UNITS,
  when,
} from "./format.js";
import { changedLimits, limitFields } from "./limit-fields.js";
import { money } from "./money.js";
import { button, field, flag } from "./parts.js";
import { isSupervised, settingNow } from "./present.js";
import { live, mayOperate } from "./store.js";

export const MODES = {
  shadow: ["Shadow", "Watermaster plans, but writes nothing. The PLC runs the plant on its own rules."],
  advisory: ["Advisory", "Watermaster carries out only the plans that an operator approves."],
  automatic: ["Automatic", "Watermaster carries out each plan without asking."],
};
const OVERRIDE_HOURS = [0.5, 1, 2, 4, 8, 24];
const ACTIONS_SHOWN = 5;

/** A button that works only for an operator on a live connection. */
export function orderButton(words, onclick, attributes = {}) {
  const title = live.link === "up" ? "This needs the operator role" : "There is no connection";
  return button(words, onclick, mayOperate() ? attributes : { ...attributes, disabled: true, title });
}

export function changeMode() {
  const choice = ([mode, [name, meaning]]) =>
    h(
      "label.choice",
      h("input", {
        type: "radio",
        name: "mode",
        value: mode,
        checked: mode === live.status.mode,
        autofocus: mode === live.status.mode,
      }),
      h("span", h("b", name), h("small", meaning)),
    );
  confirm({
    title: "Change the mode",
    content: Object.entries(MODES).map(choice),
    verb: "Change mode",
    act: (form) => send("PUT", "mode", { mode: form.get("mode") }, `The mode is now ${form.get("mode")}.`),
  });
}

export function approve(plan) {
  const more = plan.actions.length - ACTIONS_SHOWN;
  const until = Math.min(live.now + live.site.approval_seconds, seconds(plan.end));
  confirm({
    title: `Approve the plan from ${when(seconds(plan.start), live.now)}?`,
    content: [
      limitLines(plan),
      h("p", `It costs ${planCost(plan)}.`),
      h(
        "p",
        `The approval expires at ${when(until, live.now)}, in ${span(until - live.now)}. The PLC then takes control, unless another plan is approved.`,
      ),
      h(
        "ul",
        plan.actions.slice(0, ACTIONS_SHOWN).map((action) => h("li", action.reason)),
        more > 0 && h("li", `and ${more} more`),
      ),
    ],
    verb: "Approve plan",
    act: () => send("POST", `plans/${encodeURIComponent(plan.id)}/approve`, undefined, "The plan is approved."),
  });
}

export function reject(planId) {
  const approved = live.status.approval?.plan_id === planId;
  confirm({
    title: approved ? "Withdraw the approval?" : "Reject this plan?",
    content: h(
      "p",
      approved ? "Control goes back to the PLC until another plan is approved." : "The next cycle proposes another.",
    ),
    verb: approved ? "Withdraw approval" : "Reject plan",
    act: () =>
      send("POST", `plans/${encodeURIComponent(planId)}/reject`, undefined, "The plan will not be carried out."),
  });
}

export function override(actuator) {
  const { link, kind, low, high } = actuator;
  const name = actuatorName(actuator);
  const choice = (value, words) =>
    h("label.choice", h("input", { type: "radio", name: "setting", value, required: true }), words);
  const lasting = (hours) => h("option", { value: hours, selected: hours === 2 }, span(hours * HOUR));
  const { unit, scale } = UNITS[kind] ?? {};
  const [min, max] = [low, high].map((bound) => Number((bound * scale).toPrecision(6)));
  const oninput = ({ target }) => (target.form.elements.setting.value = "number");
  const number =
    unit && h("input", { type: "number", name: "number", min, max, step: "any", "aria-label": kind, oninput });
  const order = (form) => {
    const typed = form.get("number") === "" ? null : Math.min(Math.max(form.get("number") / scale, low), high);
    const setting = form.get("setting") === "number" ? typed : form.get("setting");
    const until = form.get("hours") ? isoTime(live.now + form.get("hours") * HOUR) : form.get("until");
    return { link, setting, until };
  };
  const draft = (form) => {
    const [body, hours] = [order(form), form.get("hours")];
    const end = hours ? live.now + hours * HOUR : fieldSeconds(body.until);
    if (!(end > live.now)) return "Choose a time in the future.";
    const expiry = `The override expires at ${when(end, live.now)}, in ${span(end - live.now)}.`;
    return body.setting === null ? `${expiry} Choose a setting to see its cost and its limits.` : { body, expiry };
  };
  confirm({
    title: `Override ${name}`,
    content: [
      h(
        "p",
        `Now: ${settingWords(actuator, settingNow(link))}. The plan works around the override, and the guard still checks it.`,
      ),
      !isSupervised(link) &&
        h("p", flag("warning", "The PLC is in control of it: the override counts only once Watermaster is.")),
      choice("open", actuator.pump ? "Run" : "Open"),
      choice("closed", actuator.pump ? "Stop" : "Close"),
      unit &&
        choice(
          "number",
          h("span.control", "Hold at", number, h("span.unit", `${unit}, from ${figure(min, 1)} to ${figure(max, 1)}`)),
        ),
      field(
        "For",
        h("select", { name: "hours" }, OVERRIDE_HOURS.map(lasting), h("option", { value: "" }, "Until a set time")),
      ),
      h("div.set-time", timeField("Until", "until", live.now + 2 * HOUR)),
    ],
    consequence: consequence("overrides/preview", draft),
    verb: "Override",
    act: (form) => send("POST", "overrides", order(form), `${name} is overridden.`),
  });
}

export function maintain(actuator) {
  const name = actuatorName(actuator);
  const order = (form) => ({ link: actuator.link, ...Object.fromEntries(form) });
  const draft = (form) => {
    const [start, end] = ["start", "end"].map((key) => fieldSeconds(form.get(key)));
    if (!(end > Math.max(start, live.now))) return "Choose an end that is in the future, and after the start.";
    const expiry = `The maintenance expires at ${when(end, live.now)}, and plans may then operate it again.`;
    return start < live.now + live.site.horizon_seconds
      ? { body: order(form), expiry }
      : `${expiry} It starts beyond the plan, so its cost and limits are not known yet: try it under What-if.`;
  };
  confirm({
    title: `Schedule maintenance of ${name}`,
    content: [
      h(
        "p",
        `Plans will keep it ${actuator.pump ? "stopped" : "closed"}. This is not a lock-out: the PLC can still operate it.`,
      ),
      timeField("From", "start", live.now),
      timeField("Until", "end", live.now + 4 * HOUR),
    ],
    consequence: consequence("maintenance/preview", draft),
    verb: "Schedule maintenance",
    act: (form) => send("POST", "maintenance", order(form), `Maintenance of ${name} is scheduled.`),
  });
}

export function release(hold, actuator) {
  confirm({
    title: `End the ${hold.kind} of ${actuatorName(actuator)}?`,
    content: h("p", "Plans may then operate it at once."),
    verb: `End ${hold.kind}`,
    act: () => send("DELETE", `holds/${encodeURIComponent(hold.id)}`, undefined, `The ${hold.kind} has ended.`),
  });
}

export function resetStation({ name, reason, since }) {
  confirm({
    title: `Reset station ${name}?`,
    content: [
      h("p", `It has gone back to its PLC repeatedly, last at ${when(seconds(since), live.now)}:`),
      h("p", flag("alarm", capital(reason))),
      h("p", "Find the cause first. After the reset, Watermaster may take the station up as soon as it has recovered."),
    ],
    verb: "Reset station",
    act: () => send("POST", "stations/reset", { station: name }, `Station ${name} is reset.`),
  });
}

export function acknowledge(alarm) {
  confirm({
    title: "Acknowledge this alarm?",
    content: [
      h("p", flag("alarm", alarm.message)),
      !alarm.inherited && h("p", "It stays open until its cause has gone."),
    ],
    verb: "Acknowledge",
    act: () =>
      send("POST", `alarms/${encodeURIComponent(alarm.id)}/acknowledge`, undefined, "The alarm is acknowledged."),
  });
}

export function changeLimits() {
  const before = live.limits;
  confirm({
    title: "Change the limits",
    content: [h("p", "The plan follows at once."), limitFields(before)],
    verb: "Change limits",
    act: (form) => {
      const changes = changedLimits(form, before);
      return Object.keys(changes).length
        ? send("PATCH", "limits", changes, "The limits are changed.")
        : "Nothing has changed.";
    },
  });
}

export function uploadPrices() {
  confirm({
    title: "Upload prices",
    content: [
      h("p", "A table of time and price, or a market's export. The plan follows at once."),
      field("File", h("input", { type: "file", name: "file", required: true })),
    ],
    verb: "Upload prices",
    act: async (form) => {
      const prices = await (await request("POST", "prices", { body: form.get("file") })).json();
      return `Prices in force: ${prices.description}.`;
    },
  });
}

export function takeOver() {
  confirm({
    title: "Let this instance lead?",
    content: h(
      "p",
      "Make sure first that the silent instance has stopped. If it has not, both could write to the plant.",
    ),
    verb: "Take over",
    act: () => send("POST", "lease/take-over", undefined, "This instance may now lead."),
  });
}

export function planCost(plan) {
  return `${money(plan.bill.cost)} over ${span(seconds(plan.end) - seconds(plan.start))}`;
}

async function send(method, path, body, done) {
  await request(method, path, { body });
  return done;
}

/** The instant that a time field shows, on the site's clocks. NaN while it is not filled in. */
function fieldSeconds(text) {
  const local = Date.parse(`${text}Z`) / 1000;
  if (Number.isNaN(local)) return NaN;
  const guess = local - (localSeconds(local) - local);
  return local - (localSeconds(guess) - guess);
}

function timeField(label, name, time) {
  return field(
    label,
    h("input", { type: "datetime-local", name, value: fieldTime(time), required: true }),
    live.site.timezone,
  );
}
