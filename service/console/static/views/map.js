// The network on the model's coordinates, with its estimated pressures.

import { fill, h } from "../dom.js";
import { amount, capital, clock, counted, figure, named, percent, seconds, settingWords } from "../format.js";
import { holdFlag, settingNow, tankNow } from "../present.js";
import { Layout } from "../map/layout.js";
import { paint, SHADES } from "../map/paint.js";
import { Viewport } from "../map/viewport.js";
import { maintain, orderButton, override } from "../orders.js";
import { button, facts, flag, note, panel, searchBox, table } from "../parts.js";
import { live } from "../store.js";

const LISTED = 8;
const PRESSURE_TOLERANCE = 0.1; // m
const SHADE_STEPS = [2, 5, 10, 20, 25, 50, 100]; // m
const LARGE = 2000; // nodes
const REACH = 16; // px

export function mapView(redraw) {
  const [tools, stage, key, side] = [h("header"), h("div.stage"), h("p.legend"), h("aside")];
  const scene = { layout: null, selected: null, describe };
  let viewport;
  let painted;
  let sought = "";
  let pressureFor = [];

  function build() {
    const layout = new Layout(live.network);
    Object.assign(scene, { layout, selected: null });
    [viewport, pressureFor] = [null, []];
    if (!layout.places.length) return stage.replaceChildren(note("The network file has no coordinates."));
    const canvas = h("canvas");
    const frame = h(
      "div.frame",
      { tabindex: 0, role: "application", "aria-label": "Map. Arrows pan, plus and minus zoom, and 0 shows all" },
      canvas,
    );
    stage.replaceChildren(frame);
    viewport = new Viewport(frame, canvas, {
      bounds: layout.bounds,
      pause: layout.nodes.ids.length > LARGE ? 150 : 0,
      paint: (...surface) => paint(...surface, scene),
      pick: (x, y) => {
        const { scale, left, top } = viewport.view;
        select(layout.nearest((x - left) / scale, (top - y) / scale, REACH / scale));
      },
    });
  }

  function select(place) {
    scene.selected = place;
    viewport?.repaint();
    redraw();
  }

  function placeButton(place) {
    const visit = () => {
      if (Number.isFinite(place.x)) viewport.visit(place.x, place.y, Math.sqrt(scene.layout.nodes.ids.length) / 8);
      select(place);
    };
    return button(placeName(place), visit, { class: "pick" });
  }

  function draw() {
    if (live.network === null) return fill(tools, h("h2", "This site has no network model, and so no map"));
    if (!live.network || !live.limits || !live.pressures) return;
    if (scene.layout?.nodes !== live.network.nodes) build();
    const { layout } = scene;
    if (pressureFor[0] !== live.pressures || pressureFor[1] !== live.limits) {
      pressureFor = [live.pressures, live.limits];
      Object.assign(scene, gradePressures(layout));
    }
    const picture = JSON.stringify([live.revision, layout.equipment.map(describe)]);
    if (picture !== painted) viewport?.repaint(true);
    painted = picture;

    const zoom = (words, label, act) => button(words, act, { "aria-label": label });
    fill(
      tools,
      h("h2", "Network"),
      h(
        "span.tag",
        live.pressures.time ? `Pressures estimated at ${clock(seconds(live.pressures.time))}` : "No estimate yet",
      ),
      viewport &&
        h(
          "div.segments",
          zoom("−", "Zoom out", () => viewport.zoom(1 / 1.5)),
          zoom("+", "Zoom in", () => viewport.zoom(1.5)),
          zoom("Fit", "Show all", () => viewport.fit()),
        ),
    );
    fill(key, viewport && legendOf(scene));
    const lowRow = (node) => [
      placeButton(layout.nodePlaces[node]),
      pressureWords(node),
      amount(pressureLimits(node)[0], "pressure"),
    ];
    fill(
      side,
      panel(
        "Find",
        searchBox("Node or link", (text) => redraw((sought = text))),
        sought && found(layout.find(sought, LISTED)),
      ),
      h("div", scene.selected && details(scene.selected)),
      panel(
        "Lowest pressures",
        scene.outside.length > 0 && flag("warning", `${scene.outside.length} outside limits`),
        table(["Customer", "#Pressure", "#Limit"], scene.lowest.map(lowRow), "There is no estimate."),
        layout.unplaced > 0 &&
          viewport &&
          note(`${counted(layout.unplaced, "node")} without coordinates cannot be drawn.`),
      ),
    );
  }

  function found(places) {
    return places.length
      ? h(
          "ul.found",
          places.map((place) => h("li", placeButton(place))),
        )
      : note("Nothing on the map has that name.");
  }

  return {
    element: h("div.split.map", h("section.panel", { "aria-label": "Network" }, tools, stage, key), side),
    needs: ["network", "pressures", "limits"],
    draw,
  };
}

function placeName({ kind, id }) {
  return named(capital(kind), id);
}

function pressureLimits(node) {
  const { limits, network } = live;
  const id = network.nodes.ids[node];
  const limit = (own, general) => (Object.hasOwn(own, id) ? own[id] : network.nodes.customer[node] ? general : null);
  return [
    limit(limits.min_pressure_at_m, limits.min_pressure_m),
    limit(limits.max_pressure_at_m, limits.max_pressure_m),
  ];
}

/** "low", "high" or null. */
function breach(node) {
  const pressure = live.pressures.pressures[node] ?? NaN;
  const [low, high] = pressureLimits(node);
  return pressure < (low ?? -Infinity) - PRESSURE_TOLERANCE
    ? "low"
    : pressure > (high ?? Infinity) + PRESSURE_TOLERANCE
      ? "high"
      : null;
}

function pressureWords(node) {
  const words = amount(live.pressures.pressures[node], "pressure");
  return breach(node) ? flag("warning", `${words} ${breach(node)}`) : words;
}

/** Shades on round steps that spread over the pressures which most customers have. */
function gradePressures({ nodes }) {
  const { pressures } = live.pressures;
  const all = [...nodes.ids.keys()];
  const known = (node) => nodes.kinds[node] === "junction" && Number.isFinite(pressures[node]);
  const customers = all
    .filter((node) => nodes.customer[node] && known(node))
    .sort((a, b) => pressures[a] - pressures[b]);
  const [low, high] = [0.05, 0.95].map((share) => pressures[customers[Math.floor(share * customers.length)]]);
  const step = SHADE_STEPS.find((each) => each * SHADES.length >= high - low) ?? SHADE_STEPS.at(-1);
  const breaks = customers.length ? SHADES.slice(1).map((_, k) => (Math.floor(low / step) + k + 1) * step) : [];
  return {
    breaks,
    shade: Int8Array.from(all, (node) => (known(node) ? breaks.filter((edge) => pressures[node] >= edge).length : -1)),
    outside: all.filter(breach),
    lowest: customers.slice(0, LISTED),
  };
}

function legendOf({ breaks, outside }) {
  const words = (k) =>
    k === 0 ? `under ${breaks[0]}` : k === breaks.length ? `over ${breaks[k - 1]} m` : `${breaks[k - 1]}–${breaks[k]}`;
  return [
    breaks.length > 0 && SHADES.map((background, k) => h("span", h("i.shade", { style: { background } }), words(k))),
    outside.length > 0 && h("span", flag("warning", "Outside its limits")),
    h("span", h("i.lamp.on"), "Running"),
    h("span", h("i.lamp"), "Stopped"),
    h("span", h("i.lamp.unknown"), "Not measured"),
  ];
}

function describe(place) {
  const { kind, id } = place;
  const name = placeName(place);
  if (kind === "tank") {
    const { empty, full } = live.site.tanks.find((tank) => tank.id === id) ?? {};
    const { level, breach } = tankNow(id);
    const share = Math.min(Math.max((level - empty) / (full - empty), 0), 1) || 0;
    const label = `${name}: ${figure(level, 1)} m${breach ? ` ${breach}` : ""}`;
    return { label, share: Number(share.toFixed(2)), abnormal: Boolean(breach) };
  }
  return { label: name, on: kind !== "reservoir" && isOn(id) };
}

/** As commanded or, for a link that keeps its own controls, as a sensor has it. Null if nothing tells. */
function isOn(link) {
  const setting = settingNow(link);
  if (setting !== null) return setting !== "closed" && setting !== 0;
  const sensor = live.state.sensors.find((each) => each.element === link && each.quantity === "status");
  return sensor && sensor.value !== null ? sensor.value > 0 : null;
}

function details(place) {
  const { kind, id, node } = place;
  const actuator = node === undefined && live.site.actuators.find((each) => each.link === id);
  const tank = kind === "tank" && live.site.tanks.find((each) => each.id === id);
  const [low, high] = kind === "junction" ? pressureLimits(node) : [null, null];
  const onNode = ({ quantity }) => quantity === "level" || quantity === "pressure";
  const sensors = live.state.sensors.filter(
    (sensor) => sensor.element === id && onNode(sensor) === (node !== undefined),
  );
  return panel(
    placeName(place),
    actuator && holdFlag(id),
    facts([
      kind === "junction" && ["Estimated pressure", pressureWords(node)],
      low !== null && ["Least pressure", amount(low, "pressure")],
      high !== null && ["Greatest pressure", amount(high, "pressure")],
      tank && ["Full", percent(100 * describe(place).share, 0)],
      tank && ["Estimated level", amount(tankNow(id).estimated, "level")],
      tank && ["Limits", `${amount(tank.low, "level")} to ${amount(tank.high, "level")}`],
      actuator && ["State", settingWords(actuator, settingNow(id))],
      !actuator && (kind === "pump" || kind === "valve") && ["Control", "Its own rules"],
      ...sensors.map(({ quantity, value, fault }) => [
        `Measured ${quantity}`,
        fault ? flag("warning", capital(fault)) : amount(value, quantity),
      ]),
    ]),
    actuator &&
      h(
        "footer",
        orderButton("Override…", () => override(actuator)),
        orderButton("Maintenance…", () => maintain(actuator)),
      ),
  );
}
