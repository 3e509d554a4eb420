// The frame of the console, and the choice of view.

import { fill, h } from "./dom.js";
import { clock, date } from "./format.js";
import { banners, tiles } from "./glance.js";
import { button } from "./parts.js";
import { bearer, signIn, takeTokenFromLink } from "./sign-in.js";
import { connect, live, want } from "./store.js";
import { alarmsView } from "./views/alarms.js";
import { auditView } from "./views/audit.js";
import { electricityView } from "./views/electricity.js";
import { equipmentView } from "./views/equipment.js";
import { mapView } from "./views/map.js";
import { modelView } from "./views/model.js";
import { overviewView } from "./views/overview.js";
import { savingsView } from "./views/savings.js";
import { sensorsView } from "./views/sensors.js";
import { whatIfView } from "./views/what-if.js";

// A view is made once, when first opened, as {element, needs, own, draw}: see `want` for the middle two.
const VIEWS = {
  overview: { title: "Overview", make: overviewView },
  map: { title: "Map", make: mapView },
  equipment: { title: "Equipment", make: equipmentView },
  electricity: { title: "Meters", make: electricityView },
  savings: { title: "Savings", make: savingsView },
  "what-if": { title: "What-if", make: whatIfView },
  sensors: { title: "Sensors", make: sensorsView },
  model: { title: "Model", make: modelView },
  alarms: { title: "Alarms", make: alarmsView },
  audit: { title: "Audit", make: auditView },
};

const [masthead, bannerPlace, glance, main] = ["masthead", "banners", "glance", "view"].map((id) =>
  document.getElementById(id),
);
const waiting = h("div.waiting");
const made = new Map();
let current;
let frameAsked = false;

function openView() {
  const asked = location.hash.slice(1);
  current = Object.hasOwn(VIEWS, asked) ? asked : "overview";
  if (!made.has(current)) made.set(current, VIEWS[current].make(redraw));
  const { needs, own } = made.get(current);
  want(needs, own);
  redraw();
}

function redraw() {
  const unseen = live.status?.unacknowledged_alarms;
  const alert = live.link === "lost" ? "No connection · " : unseen ? `▲ ${unseen} · ` : "";
  document.title = `${alert}${live.site?.name ?? "Watermaster"}`; // even in a hidden tab, which gets no frames
  if (frameAsked) return;
  frameAsked = true;
  requestAnimationFrame(() => {
    frameAsked = false;
    draw();
  });
}

function draw() {
  const locked = live.link === "locked";
  const ready = Boolean(live.site && live.state && !locked);
  const view = made.get(current);
  document.body.dataset.trust = live.link === "lost" ? "lost" : live.status?.stale ? "stale" : "live";
  fill(masthead, h("h1", live.site?.name ?? "Watermaster"), ready && [tabs(), siteClock()], !locked && bearer());
  fill(bannerPlace, banners());
  fill(glance, ready && tiles());
  const shown = ready ? view.element : waiting;
  if (main.firstChild !== shown) main.replaceChildren(shown);
  if (ready) view.draw();
  else if (!locked) fill(waiting, h("p", "Connecting…"));
  else
    fill(
      waiting,
      h("p", live.me?.refused ? "The token is unknown, expired or revoked." : "This site needs a token."),
      button("Sign in", signIn, { class: "primary" }),
    );
}

function tabs() {
  const marks = {
    overview: live.status.proposal_id && h("span.badge.manual", { title: "A plan awaits approval" }, "1"),
    alarms: live.status.open_alarms > 0 && h("span.badge.alarm", live.status.open_alarms),
  };
  const tab = ([key, { title }]) =>
    h("a", { href: `#${key}`, "aria-current": key === current && "page" }, title, marks[key]);
  return h("nav", { "aria-label": "Views" }, Object.entries(VIEWS).map(tab));
}

function siteClock() {
  return h("p.clock", h("b", `${date(live.now)} ${clock(live.now)}`), h("small", live.site.timezone));
}

addEventListener("hashchange", () => {
  if (takeTokenFromLink()) connect();
  openView();
});
addEventListener("resize", redraw);
takeTokenFromLink();
openView();
connect(redraw);
