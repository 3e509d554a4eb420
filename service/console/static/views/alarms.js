// Open alarms, and all that has happened.

import { fill, h } from "../dom.js";
import { capital, seconds, when } from "../format.js";
import { acknowledge, orderButton } from "../orders.js";
import { flag, panel, table } from "../parts.js";
import { live } from "../store.js";
import { logPanel } from "./log.js";

export function alarmsView() {
  const element = h("div.stack");
  const events = logPanel({
    title: "Events",
    path: "events",
    after: ["event"],
    headings: ["Time", "Kind", "What happened"],
    row: ({ time, severity, message }) => [
      h("time", when(seconds(time), live.now, true)),
      severity === "info" ? "Note" : flag(severity, capital(severity)),
      h("span.wide", capital(message)),
    ],
    whenEmpty: "Nothing has happened yet.",
  });

  function draw() {
    const unseenFirst = (a, b) => Boolean(a.acknowledged_by) - Boolean(b.acknowledged_by);
    const rows = live.alarms?.toSorted(unseenFirst).map(alarmRow) ?? [];
    const open = table(["Since", "State", "Alarm", "#"], rows, live.alarms ? "No alarm is open." : "Loading…");
    fill(element, panel("Open alarms", null, open), events.render());
  }

  return { element, needs: ["alarms"], own: events.own, draw };
}

function alarmRow(alarm) {
  const { acknowledged_by: who, acknowledged_at: seenAt } = alarm;
  return [
    h("time", when(seconds(alarm.time), live.now, true)),
    flag("alarm", who ? "Seen" : "New"),
    h(
      who ? "span.wide" : "b.wide",
      capital(alarm.message),
      alarm.inherited && h("small", "Open when the service last stopped"),
    ),
    who
      ? `Acknowledged by ${who} at ${when(seconds(seenAt), live.now)}`
      : orderButton("Acknowledge…", () => acknowledge(alarm)),
  ];
}
