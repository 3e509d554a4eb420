// One lane's curves, drawn by uPlot. The time axis and the cursor belong to the timeline.

import { figure } from "../format.js";
import uPlot from "../vendor/uplot/uPlot.esm.js";

const GUTTER = 44; // px for the value axis; `--gutter` in the style sheet is the same
const FONT = "11px Arial, sans-serif";
const STROKES = {
  measured: { stroke: "#1c2329", width: 2 },
  estimated: { stroke: "#6a747d", width: 1.5, dash: [2, 3] },
  planned: { stroke: "#4d5861", width: 1.75, dash: [7, 4] },
  proposed: { stroke: "#1259a6", width: 2, dash: [7, 4] },
  reference: { stroke: "#8b949c", width: 1.5 },
  tried: { stroke: "#1c2329", width: 2 },
  edge: { stroke: "transparent", width: 0 }, // the two of a band come first, the upper before the lower
};
const FILLS = { measured: "#4d586124", planned: "#4d58610f" };

export class CurvePlot {
  #place;
  #plot;
  #shape;
  #lane;

  constructor(place) {
    this.#place = place;
  }

  /** `lane` has `curves` of {style, stepped, times, values}. It may be `filled`, and have `limits` and a least `range`. */
  draw(lane, start, end, width) {
    this.#lane = lane;
    const curves = lane.curves.filter((curve) => curve.times.length);
    const shape = JSON.stringify(curves.map(({ style, stepped }) => [style, stepped]));
    const data = uPlot.join([[[start, end]], ...curves.map(({ times, values }) => [times, values])]);
    const size = { width, height: lane.height };
    if (shape !== this.#shape) {
      this.destroy();
      this.#shape = shape;
      this.#plot = new uPlot({ ...size, ...this.#options(curves) }, data, this.#place);
    }
    const plot = this.#plot;
    plot.batch(() => {
      if (plot.width !== width || plot.height !== lane.height) plot.setSize(size);
      plot.setData(data, false);
      plot.setScale("x", { min: start, max: end });
      plot.setScale("y", valueRange(lane, curves));
    });
  }

  destroy() {
    this.#plot?.destroy();
  }

  #options(curves) {
    const series = ({ style, stepped }) => ({
      ...STROKES[style],
      dash: STROKES[style].dash?.map((length) => length * devicePixelRatio),
      points: { show: false },
      ...(stepped ? { paths: uPlot.paths.stepped({ align: 1 }) } : { pxAlign: 0 }),
      ...(this.#lane.filled && FILLS[style] && { fill: FILLS[style], fillTo: (plot) => plot.scales.y.min }),
    });
    return {
      padding: [7, 0, 7, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: { x: { time: false, auto: false }, y: { auto: false } },
      series: [{}, ...curves.map(series)],
      bands: curves[0]?.style === "edge" ? [{ series: [1, 2], fill: "#4d586128" }] : [],
      axes: [{ show: false }, this.#valueAxis()],
      hooks: { drawAxes: [(plot) => this.#drawLimits(plot)] },
    };
  }

  #valueAxis() {
    return {
      size: GUTTER,
      gap: 5,
      font: FONT,
      stroke: "#56616b",
      space: 18,
      ticks: { show: false },
      grid: { show: false },
      splits: (plot, axis, min, max, step) => {
        const first = Math.ceil(min / step - 1e-9);
        const count = Math.floor(max / step + 1e-9) - first + 1;
        return this.#lane.limits ?? Array.from({ length: count }, (_, k) => (first + k) * step);
      },
      values: (plot, splits, axis, space, step) => {
        const decimals = this.#lane.limits ? 1 : Math.min(String(step).split(".")[1]?.length ?? 0, 4);
        return splits.map((value) => figure(value, decimals));
      },
    };
  }

  #drawLimits(plot) {
    const { ctx, bbox } = plot;
    ctx.save();
    ctx.fillStyle = this.#lane.height < 56 ? "#bcc3c9" : "#98a1a9"; // many low lanes would look like ruled paper
    for (const limit of this.#lane.limits ?? []) {
      ctx.fillRect(bbox.left, Math.round(plot.valToPos(limit, "y", true)), bbox.width, Math.round(devicePixelRatio));
    }
    ctx.restore();
  }
}

function valueRange({ range = [], limits = [] }, curves) {
  const values = [range, limits, ...curves.map((curve) => curve.values)].flat().filter(Number.isFinite);
  const min = values.reduce((a, b) => Math.min(a, b), values[0] ?? 0);
  const max = values.reduce((a, b) => Math.max(a, b), min);
  return max - min > 1e-6 ? { min, max } : { min: min && min - 1, max: max + 1 };
}
