// Who runs each station, and why one has gone back to its PLC.

import { h } from "../dom.js";
import { capital, seconds, UNKNOWN, when } from "../format.js";
import { orderButton, resetStation } from "../orders.js";
import { flag, panel, table } from "../parts.js";
import { live } from "../store.js";

/** Those that need attention come first. */
export function stationsPanel() {
  const { stations } = live.status;
  if (!stations.length) return null;
  const urgency = (station) => 2 * station.latched + isAway(station);
  const shown = stations.toSorted((a, b) => urgency(b) - urgency(a));
  const commanded = stations.filter((station) => station.in_control).length;
  return panel(
    "Stations",
    h("span.tag", `Watermaster runs ${commanded} of ${stations.length}`),
    table(["Station", "Run by", "Since", "Why", "#"], shown.map(stationRow)),
  );
}

/** Whether it is with its PLC for a reason of its own, and not as all are in shadow mode. */
function isAway(station) {
  return !station.in_control && (station.reason !== null || live.status.in_control);
}

function stationRow(station) {
  const { name, links, since, latched } = station;
  return [
    h("span.station", h("b", name), links.join("+") !== name && h("small", links.join(", "))),
    h("span.runner", runner(station)),
    since ? h("time", when(seconds(since), live.now)) : UNKNOWN,
    h("span.wide", why(station), latched && h("small", "It stays with its PLC until it is reset.")),
    latched && orderButton("Reset…", () => resetStation(station), { "aria-label": `Reset station ${name}` }),
  ];
}

function runner(station) {
  if (station.in_control) return "Watermaster";
  if (station.latched) return flag("alarm", "Its PLC, latched");
  if (station.cause === "silent") return flag("alarm", "Its PLC, presumably");
  return isAway(station) ? flag(station.cause ? "alarm" : "warning", "Its PLC") : "Its PLC";
}

function why({ reason, in_control: inControl }) {
  if (reason) return capital(reason);
  if (inControl) return UNKNOWN;
  return live.status.in_control ? "Watermaster has not taken it up yet" : capital(live.status.reason);
}
