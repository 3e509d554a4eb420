// What the console knows. The stream says what has changed, and what the open view shows is then fetched again.

import { get, Refusal, token } from "./api.js";
import { DAY, isoTime, seconds, useTimezone } from "./format.js";
import { forgetPast, loadPast, notePresent } from "./past.js";
import { listen } from "./stream.js";

const LEAST_WAIT_MS = 800; // between two fetches of one thing, however fast a simulated clock runs
const RETRY_MS = 3000;
const SENSORS_A_SECOND = 500;

/** Each source below has a field of its name here, undefined until it has first been read. */
export const live = {
  link: "connecting", // then "up", "lost", or "locked" where reading needs a token
  heardAt: null, // real time, in ms
  now: null, // the plant's clock, in seconds
  status: null,
  failures: new Map(), // why a source cannot be read
  revision: 0, // counts changes to anything but `status`, `state` and `reporting`
};

// Each is read again `after` these messages of the stream, or after a "switch" of any actuator.
// One that has a row `perSensor` is read less often on a large site.
const SOURCES = {
  me: { after: [], load: () => get("me") },
  site: { after: ["orders"], load: loadSite },
  state: { after: ["status", "orders"], load: loadState, perSensor: true },
  reporting: { after: ["status"], load: loadReporting, perSensor: true },
  limits: { after: ["orders"], load: () => get("limits") },
  plan: { after: ["cycle", "orders"], load: () => get("plan") },
  proposal: { after: ["cycle", "orders"], load: () => get("plan/proposal") },
  running: { after: ["cycle", "orders", "switch", "event"], load: () => get("running") },
  prices: { after: ["cycle", "orders"], load: loadPrices },
  demand: { after: ["cycle"], load: () => get("demand") },
  past: { after: ["cycle"], load: () => loadPast(live.site, live.now) },
  alarms: { after: ["event", "orders"], load: () => get("alarms") },
  network: { after: [], load: () => get("network") },
  pressures: { after: ["cycle"], load: () => get("network/pressures") },
};

const fetches = new Map(); // by source: {due, busy, notBefore}
let wanted = {};
let redraw;
let stop;

/** Start, or start again under another token. `onChange` is called whenever there may be more to show. */
export function connect(onChange = redraw) {
  redraw = onChange;
  stop?.();
  stop = listen({ onOpen, onMessage, onLoss });
}

/** Keep these sources fresh: `names` of the shared ones, and a view's `own`, in the form of `SOURCES`. */
export function want(names, own = {}) {
  for (const name of Object.keys(own)) refresh(name, undefined);
  wanted = { ...Object.fromEntries(["me", "site", "state", ...names].map((name) => [name, SOURCES[name]])), ...own };
  for (const name of live.failures.keys()) if (!(name in wanted)) live.failures.delete(name);
  fetchDue();
}

/** Show `meanwhile` in place of a source, and fetch it at once. An answer that is on its way is dropped. */
export function refresh(name, meanwhile) {
  live[name] = meanwhile;
  fetches.delete(name);
  queueMicrotask(fetchDue);
}

export function mayOperate() {
  return live.link === "up" && ["operator", "admin"].includes(live.me?.role);
}

function onOpen() {
  fetches.clear();
  forgetPast();
}

function onMessage(name, data) {
  if (name === "status") {
    // A proposal or a plan can also go between cycles, when its time runs out.
    if (live.status?.plan_id !== data.plan_id || live.status.proposal_id !== data.proposal_id) markDue("orders");
    Object.assign(live, { link: "up", heardAt: Date.now(), now: seconds(data.time), status: data });
  }
  markDue(name);
  fetchDue();
  redraw();
}

function onLoss(error) {
  if (error?.status === 401 && token.get()) {
    token.forget();
    live.me = { name: null, role: null, refused: true };
    return connect();
  }
  live.link = error?.status === 401 ? "locked" : "lost";
  if (live.link === "locked") stop();
  redraw();
}

function markDue(message) {
  for (const [name, source] of Object.entries({ ...SOURCES, ...wanted })) {
    if (source.after.includes(message) && fetches.has(name)) fetches.get(name).due = true;
  }
}

function fetchDue() {
  if (live.link !== "up") return;
  for (const [name, source] of Object.entries(wanted)) {
    if (!live.site && name !== "site") continue; // the others are read in its terms
    if (!fetches.has(name)) fetches.set(name, { due: true, busy: false, notBefore: 0 });
    const entry = fetches.get(name);
    if (entry.due && !entry.busy && performance.now() >= entry.notBefore) fetchOne(name, source, entry);
  }
}

async function fetchOne(name, source, entry) {
  const wait = source.perSensor ? (1000 * live.site.sensors.length) / SENSORS_A_SECOND : 0;
  Object.assign(entry, { due: false, busy: true, notBefore: performance.now() + Math.max(wait, LEAST_WAIT_MS) });
  try {
    const answer = await source.load();
    if (fetches.get(name) !== entry) return;
    live[name] = name === "me" ? { ...answer, refused: !answer.role && live.me?.refused } : answer;
    live.failures.delete(name);
    if (!source.perSensor) live.revision++;
  } catch (error) {
    Object.assign(entry, { due: true, notBefore: performance.now() + RETRY_MS });
    if (name in wanted)
      live.failures.set(name, error instanceof Refusal ? error.message : "the service did not answer");
  } finally {
    entry.busy = false;
  }
  fetchDue();
  redraw();
}

async function loadSite() {
  const site = await get("site");
  useTimezone(site.timezone);
  return site;
}

async function loadState() {
  const state = await get("state");
  if (!live.status.stale) notePresent(state);
  if (JSON.stringify(state.actuators) !== JSON.stringify(live.state?.actuators)) markDue("switch");
  return state;
}

async function loadReporting() {
  return new Map((await get("sensors")).map((sensor) => [sensor.tag, sensor]));
}

function loadPrices() {
  return get("prices", { since: isoTime(live.now - DAY), until: isoTime(live.now + live.site.horizon_seconds + DAY) });
}
