// What an order would lead to, worked out while its dialog is open. The order never has to wait for it.

import { request } from "./api.js";
import { explain } from "./dialog.js";
import { fill, h } from "./dom.js";
import { amount, capital, counted, figure, named, seconds, span, when } from "./format.js";
import { money } from "./money.js";
import { button, facts, flag, note } from "./parts.js";
import { live } from "./store.js";

const PATIENCE_MS = 620_000; // a little over the service's own deadline
const TYPING_MS = 600;
const FAULTS_SHOWN = 3;
let lastAsked = Promise.resolve();

/** The service makes one plan aside at a time, so each waits for the last, and is dropped if no longer `wanted`. */
export function planAside(path, body, wanted = () => true) {
  const ask = async () =>
    wanted() ? (await request("POST", path, { body, signal: AbortSignal.timeout(PATIENCE_MS) })).json() : null;
  const answer = lastAsked.then(ask);
  lastAsked = answer.catch(() => {});
  return answer;
}

/** `draft` turns the form's data into `{body, expiry}`, or into words that say why nothing can be planned. */
export function consequence(path, draft) {
  const element = h("section.consequence", { "aria-label": "Consequence", "aria-live": "polite" });
  let timer;
  let latest;

  function onChange(form) {
    clearTimeout(timer);
    const asked = (latest = draft(form));
    const wanted = () => asked === latest && element.isConnected;
    const show = (...content) => fill(element, h("h3", "What would follow"), content);
    if (typeof asked === "string") return show(note(asked));
    const expiry = h("p", asked.expiry);
    show(expiry, note("Planning with this order… You need not wait for it."));
    timer = setTimeout(async () => {
      try {
        const preview = await planAside(path, asked.body, wanted);
        if (wanted()) show(expiry, outlook(preview));
      } catch (error) {
        const why = flag("warning", `The cost and the limits could not be worked out. ${explain(error)}`);
        if (wanted())
          show(
            expiry,
            h("p", why),
            button("Try again", () => onChange(form)),
          );
      }
    }, TYPING_MS);
  }

  return { element, onChange };
}

/** A plan's waived limits, and then those that it breaks or the word that it breaks none. */
export function limitLines({ waived, violations }, most = Infinity) {
  return [
    waivedLines(waived),
    violations.slice(0, most).map(({ message }) => h("p", flag("warning", capital(message)))),
    violations.length > most && h("p", `It breaks ${counted(violations.length - most, "more limit")}.`),
    !violations.length && h("p", waived.length ? "The other limits are kept." : "Every limit is kept."),
  ];
}

export function waivedLines(waived) {
  return waived.map(({ message }) => h("p", flag("warning", `Waived: ${message}.`)));
}

function outlook(preview) {
  const { cost, extra_cost: extra, extra_stored_m3: stored, live_violations: already } = preview;
  const [start, end] = [seconds(preview.start), seconds(preview.end)];
  const change = (value, words) => `${words(Math.abs(value))} ${value < 0 ? "less" : "more"}`;
  const dearer = extra === null ? "" : `, which is ${change(extra, money)}`;
  const but = preview.violations.length ? `, with ${counted(preview.violations.length, "limit")} not kept` : "";
  const [tank] = preview.tanks
    .filter(({ lowest }) => lowest !== null)
    .toSorted((a, b) => a.lowest - a.limit - (b.lowest - b.limit));
  return [
    limitLines(preview, FAULTS_SHOWN),
    preview.violations.length > 0 &&
      already.length > 0 &&
      note(`The live plan already breaks ${counted(already.length, "limit")}.`),
    facts([
      [`Cost over ${span(end - start)}`, `${money(cost)}${dearer}${but}`],
      stored !== null && Math.abs(stored) >= 1 && ["In the tanks at the end", change(stored, (m3) => `${figure(m3, 0)} m³`)],
      tank && [
        `Lowest in ${named("Tank", tank.id)}`,
        `${amount(tank.lowest, "level")} (limit ${figure(tank.limit, 2)})`,
      ],
    ]),
    seconds(preview.hold.end) > end &&
      h("p", flag("warning", `The plan ends at ${when(end, live.now)}, so what the order does after that is not known.`)),
  ];
}
