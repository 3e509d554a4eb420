// Draws the network. Pipes of one shade share one path, so that even a city takes a handful of strokes.

export const SHADES = ["#b4bbc1", "#8d969e", "#68727b", "#454f58", "#1c2329"]; // from low pressure to high
const NO_PRESSURE = "#a9b1b8";
const [INK, PAPER, WATER, WARNING] = ["#1c2329", "#f7f8f9", "#8d969e", "#f0a500"];
const DOTS_UP_TO = 700; // junctions in view
const LAYERS = ["reservoir", "valve", "pump", "tank"];
const MOST_MARKS = 1500;

/**
 * `scene` has the `layout`, each node's `shade` (-1 for none), the nodes `outside` their limits, the `selected`
 * place, and `describe(place)`, which gives equipment's {label, on, share, abnormal}.
 */
export function paint(context, view, width, height, scene) {
  const { layout, shade, outside, selected } = scene;
  const xs = layout.x.map((x) => view.left + x * view.scale);
  const ys = layout.y.map((y) => view.top - y * view.scale);
  const inView = (x, y) => x > -20 && x < width + 20 && y > -20 && y < height + 20;
  const onScreen = (place) => [view.left + place.x * view.scale, view.top - place.y * view.scale];
  const visible = layout.nodePlaces.filter(({ node }) => inView(xs[node], ys[node]));
  const sparse = visible.length <= DOTS_UP_TO;

  const paths = [...SHADES, NO_PRESSURE].map((colour) => ({ colour, pipes: new Path2D(), dots: new Path2D() }));
  layout.links.start.forEach((a, link) => {
    const b = layout.links.end[link];
    const seen =
      Math.max(xs[a], xs[b]) >= 0 &&
      Math.min(xs[a], xs[b]) <= width &&
      Math.max(ys[a], ys[b]) >= 0 &&
      Math.min(ys[a], ys[b]) <= height;
    if (!seen) return;
    const { pipes } = paths.at(Math.max(shade[a], shade[b]));
    pipes.moveTo(xs[a], ys[a]);
    pipes.lineTo(xs[b], ys[b]);
  });
  for (const { node } of sparse ? visible : []) {
    const { dots } = paths.at(shade[node]);
    dots.moveTo(xs[node], ys[node]);
    dots.arc(xs[node], ys[node], 3.2, 0, 2 * Math.PI);
  }
  context.lineWidth = sparse ? 2 : 1; // hairlines are far quicker to draw
  for (const { colour, pipes, dots } of paths) {
    context.strokeStyle = context.fillStyle = colour;
    context.stroke(pipes);
    context.fill(dots);
  }

  context.strokeStyle = INK;
  context.lineWidth = 1;
  for (const node of outside.filter((each) => inView(xs[each], ys[each])).slice(0, MOST_MARKS))
    diamond(context, xs[node], ys[node]);

  const size = sparse ? 1 : 0.7;
  const equipment = layout.equipment
    .filter((place) => inView(...onScreen(place)))
    .map((place) => ({ place, at: onScreen(place), ...scene.describe(place) }));
  // Pumps of one station lie on one spot: those that run are drawn last, and so are seen.
  const layer = ({ place, on }) => LAYERS.indexOf(place.kind) + (on ? 0.5 : 0);
  for (const item of equipment.toSorted((a, b) => layer(a) - layer(b))) {
    context.save();
    context.translate(...item.at);
    context.scale(size, size);
    Object.assign(context, { lineWidth: 1.5, strokeStyle: INK, fillStyle: item.on ? INK : PAPER });
    if (item.on === null) context.setLineDash([3, 2]);
    SYMBOLS[item.place.kind](context, item);
    context.restore();
  }
  labels(
    context,
    sparse ? equipment : equipment.filter((item) => item.place.kind === "tank"),
    equipment,
    13 * size,
    width,
  );

  if (!selected) return;
  Object.assign(context, { lineWidth: 2.5, strokeStyle: INK });
  context.beginPath();
  context.arc(...onScreen(selected), 17, 0, 2 * Math.PI);
  context.stroke();
}

const SYMBOLS = {
  tank(context, { share = 0, abnormal }) {
    context.fillRect(-9, -12, 18, 24);
    context.fillStyle = abnormal ? WARNING : WATER;
    context.fillRect(-9, 12 - 24 * share, 18, 24 * share);
    context.strokeRect(-9, -12, 18, 24);
  },
  reservoir(context) {
    context.fillStyle = WATER;
    outline(context, [
      [-12, -7],
      [12, -7],
      [7, 7],
      [-7, 7],
    ]);
  },
  pump(context, { on }) {
    context.beginPath();
    context.arc(0, 0, 9, 0, 2 * Math.PI);
    context.fill();
    context.stroke();
    context.strokeStyle = on ? PAPER : INK;
    outline(context, [
      [-3, -4.5],
      [5, 0],
      [-3, 4.5],
    ]);
  },
  valve(context) {
    outline(context, [
      [-7, -5],
      [7, 5],
      [7, -5],
      [-7, 5],
    ]);
  },
};

function diamond(context, x, y) {
  context.fillStyle = WARNING;
  outline(context, [
    [x, y - 6],
    [x + 6, y],
    [x, y + 6],
    [x - 6, y],
  ]);
}

function outline(context, points) {
  context.beginPath();
  for (const point of points) context.lineTo(...point);
  context.closePath();
  context.fill();
  context.stroke();
}

/** Each label goes to the right of its symbol, or else to the left, or else is left out. */
function labels(context, named, equipment, gap, width) {
  Object.assign(context, { font: "12px Arial, sans-serif", textBaseline: "middle" });
  const taken = equipment.map(({ at: [x, y] }) => [x - gap + 3, x + gap - 3, y]);
  for (const {
    label,
    at: [x, y],
  } of named) {
    const length = context.measureText(label).width;
    const free = (left) =>
      left >= 0 &&
      left + length <= width &&
      !taken.some(([from, to, row]) => Math.abs(row - y) < 14 && left < to && left + length > from);
    const left = [x + gap, x - gap - length].find(free);
    if (left === undefined) continue;
    taken.push([left, left + length, y]);
    context.fillStyle = `${PAPER}dd`;
    context.fillRect(left - 1, y - 7, length + 2, 14);
    context.fillStyle = INK;
    context.fillText(label, left, y);
  }
}
