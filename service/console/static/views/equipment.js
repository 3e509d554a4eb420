// Each station, pump and valve, with what holds it, and the limits and prices that plans are made under.

import { get } from "../api.js";
import { waivedLines } from "../consequence.js";
import { fill, h } from "../dom.js";
import { actuatorName, capital, counted, seconds, settingWords, span, UNKNOWN, when } from "../format.js";
import { HOLD_NAMES, holdFlag, holdSeverity, isAt, isSupervised } from "../present.js";
import { LIMITS, limitValue } from "../limit-fields.js";
import { changeLimits, maintain, orderButton, override, release, uploadPrices } from "../orders.js";
import { facts, flag, note, panel, searchBox, table } from "../parts.js";
import { live } from "../store.js";
import { logPanel } from "./log.js";
import { stationsPanel } from "./stations.js";

const SEARCH_FROM = 8;
const DELAY_IN_MINUTES_FROM = 600; // s
const NEVER = Date.UTC(2099, 0) / 1000;

export function equipmentView(redraw) {
  const element = h("div.split");
  let filter = "";
  const writes = logPanel({
    title: "Writes to the plant",
    path: "writes",
    after: ["cycle", "switch"],
    headings: ["Time", "Equipment", "Setting", "Why", "Outcome"],
    row: ({ time, link, setting, reason, outcome, detail }) => [
      h("time", when(seconds(time), live.now, true)),
      actuatorName(actuatorOf(link)),
      settingWords(actuatorOf(link), setting),
      capital(reason),
      outcomeWords(outcome, detail),
    ],
    whenEmpty: "Nothing has been written.",
  });

  function draw() {
    const { actuators } = live.site;
    const rows = actuators.filter((each) => actuatorName(each).toLowerCase().includes(filter)).map(actuatorRow);
    const search = actuators.length >= SEARCH_FROM && searchBox("Filter by name", (text) => redraw((filter = text)));
    const list = panel(
      "Pumps and valves",
      search,
      table(["Name", "State", "Commanded", "Command delay", "Next", "#"], rows, "There is none."),
    );
    fill(
      element,
      h("div.stack", stationsPanel(), list, writes.render()),
      h("aside", holds(), live.limits && limits(), live.prices && prices()),
    );
  }

  const own = { ...writes.own, priceFeed: { after: ["cycle", "orders"], load: () => get("prices/feed") } };
  return { element, needs: ["plan", "running", "limits", "prices"], own, draw };
}

function outcomeWords(outcome, detail) {
  if (outcome === "applied") return "Applied";
  if (outcome === "pending") return ["Pending", h("small", "Taken by the server, before the tag showed it")];
  return flag("warning", [capital(outcome ?? "no answer yet"), detail].filter(Boolean).join(": "));
}

function delayWords(delay) {
  if (!delay) return UNKNOWN;
  const { expected_seconds: expected, observations, given } = delay;
  const source = given ? "Set in the site file" : observations ? `From ${counted(observations, "command")}` : "Assumed";
  const length = expected < DELAY_IN_MINUTES_FROM && expected % 60 ? `${Math.round(expected)} s` : span(expected);
  return [expected ? length : "None", h("small", source)];
}

/** An old record can name a link that the site no longer has. */
function actuatorOf(link) {
  return live.site.actuators.find((each) => each.link === link) ?? { link, kind: "on-off", pump: true };
}

function actuatorRow(actuator) {
  const name = actuatorName(actuator);
  const supervised = isSupervised(actuator.link);
  const { setting, commanded, delay } = live.state.actuators.find((each) => each.link === actuator.link) ?? {};
  const next = live.plan?.actions.find((action) => action.link === actuator.link && seconds(action.time) > live.now);
  const why = live.running?.find((pump) => pump.link === actuator.link)?.reason;
  const [doing, asked] = [setting, supervised ? commanded : null].map((each) => settingWords(actuator, each));
  const differs = asked !== UNKNOWN && asked !== doing && !isAt(setting, commanded);
  return [
    h("b", name),
    [
      h("span.state", h("i.lamp", { class: setting && setting !== "closed" && "on" }), doing, holdFlag(actuator.link)),
      why && h("small", why),
    ],
    differs ? flag("warning", asked) : supervised ? asked : "By the PLC",
    delayWords(delay),
    next ? `${settingWords(actuator, next.setting)} from ${when(seconds(next.time), live.now)}` : UNKNOWN,
    h(
      "span.buttons",
      orderButton("Override…", () => override(actuator), { "aria-label": `Override ${name}` }),
      orderButton("Maintenance…", () => maintain(actuator), { "aria-label": `Maintenance of ${name}` }),
    ),
  ];
}

function holds() {
  const item = (hold) => {
    const actuator = actuatorOf(hold.link);
    const [start, end] = [seconds(hold.start), seconds(hold.end)];
    const hours = `${start > live.now ? ` from ${when(start, live.now)}` : ""}${end < NEVER ? ` until ${when(end, live.now)}` : ""}`;
    return h(
      "li",
      h(
        "span",
        flag(holdSeverity(hold), `${HOLD_NAMES[hold.kind]}: ${actuatorName(actuator)}`),
        h("small", settingWords(actuator, hold.setting), hours),
      ),
      hold.id &&
        orderButton("End…", () => release(hold, actuator), {
          "aria-label": `End ${hold.kind} of ${actuatorName(actuator)}`,
        }),
    );
  };
  const { holds } = live.state;
  const unheeded = new Set(holds.map((hold) => hold.link).filter((link) => !isSupervised(link)));
  const which = live.status.in_control ? ` of ${[...unheeded].map(actuatorOf).map(actuatorName).join(", ")}` : "";
  return panel(
    "Overrides and maintenance",
    null,
    unheeded.size > 0 && h("p", flag("warning", `The PLC is in control${which}, and does not know of these.`)),
    holds.length ? h("ul.holds", holds.map(item)) : note("There are none."),
  );
}

function limits() {
  const line = (limit) => [
    limit.label,
    limitValue(live.limits, limit) === null ? "None" : `${limitValue(live.limits, limit)} ${limit.unit}`,
  ];
  return panel(
    "Limits",
    orderButton("Change…", changeLimits, { "aria-label": "Change the limits" }),
    waivedLines(live.plan?.waived ?? []),
    facts(LIMITS.map(line)),
  );
}

function prices() {
  const { description, stand_in: standIn } = live.prices;
  return panel(
    "Prices",
    orderButton("Upload…", uploadPrices, { "aria-label": "Upload prices" }),
    h("p", `In force: ${description}.`),
    standIn && h("p", live.priceFeed ? capital(standIn) : flag("warning", capital(standIn))),
    live.priceFeed && priceFeed(live.priceFeed),
  );
}

function priceFeed({ source, answered_at: answered, trouble, late }) {
  return [
    note(`Feed: ${source}, which ${answered ? `last answered at ${when(seconds(answered), live.now)}` : "has yet to answer"}.`),
    trouble && h("p", flag("warning", `The last try failed: ${trouble}`)),
    late && h("p", flag("alarm", capital(late))),
  ];
}
