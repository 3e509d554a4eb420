// Panning and zooming a canvas by mouse, touch and keys.
//
// While it moves, the picture already drawn is shifted by the compositor, which costs the same for any network. It is
// drawn afresh once the movement pauses.

const MARGIN = 48; // px around the fitted network
const MOST_ZOOM = 2000;
const CLICK_SLACK = 5; // px
const PAN_KEYS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ZOOM_KEYS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 };

/** A point (x, y) of the model is at (left + x * scale, top - y * scale) on the screen. */
export class Viewport {
  view = { scale: 1, left: 0, top: 0 };
  #painted = this.view;
  #fittedScale = 1;
  #untouched = true;
  #pointers = new Map();
  #travel = 0;
  #timer;
  #frame;
  #canvas;
  #options;

  /** `options` has the model's `bounds`, the `pause` in ms before a repaint, `paint(context, view, width, height)` and `pick(x, y)`. */
  constructor(frame, canvas, options) {
    [this.#frame, this.#canvas, this.#options] = [frame, canvas, options];
    frame.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    frame.addEventListener("keydown", (event) => this.#key(event));
    frame.addEventListener("pointerdown", (event) => this.#press(event));
    frame.addEventListener("pointermove", (event) => this.#drag(event));
    for (const name of ["pointerup", "pointercancel"]) frame.addEventListener(name, (event) => this.#lift(event));
    new ResizeObserver(() => (this.#untouched ? this.fit() : this.repaint())).observe(frame);
  }

  fit() {
    const { clientWidth: width, clientHeight: height } = this.#frame;
    if (!width) return;
    const { minX, maxX, minY, maxY } = this.#options.bounds;
    const scale = Math.min((width - 2 * MARGIN) / (maxX - minX), (height - 2 * MARGIN) / (maxY - minY));
    this.#fittedScale = Number.isFinite(scale) ? scale : 1;
    this.#centre((minX + maxX) / 2, (minY + maxY) / 2, this.#fittedScale);
    this.#untouched = true;
  }

  /** Bring a point of the model to the middle, at no less than `zoom` times the fitted scale. */
  visit(x, y, zoom) {
    this.#centre(x, y, Math.max(this.view.scale, zoom * this.#fittedScale));
    this.#untouched = false;
  }

  zoom(factor, x = this.#frame.clientWidth / 2, y = this.#frame.clientHeight / 2) {
    const { scale, left, top } = this.view;
    const allowed = Math.min(Math.max(scale * factor, this.#fittedScale / 2), this.#fittedScale * MOST_ZOOM) / scale;
    this.#move({ scale: scale * allowed, left: x + (left - x) * allowed, top: y + (top - y) * allowed });
  }

  /** With `unlessMoving`, leave it to the repaint that ends the movement. */
  repaint(unlessMoving = false) {
    const { clientWidth: width, clientHeight: height } = this.#frame;
    if (!width || (unlessMoving && this.#timer)) return;
    clearTimeout(this.#timer);
    this.#timer = null;
    Object.assign(this.#canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    this.#canvas.style.transform = "";
    const context = this.#canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    this.#options.paint(context, (this.#painted = this.view), width, height);
  }

  #centre(x, y, scale) {
    this.view = { scale, left: this.#frame.clientWidth / 2 - x * scale, top: this.#frame.clientHeight / 2 + y * scale };
    this.repaint();
  }

  #pan(across, down) {
    this.#move({ ...this.view, left: this.view.left + across, top: this.view.top + down });
  }

  #move(view) {
    [this.view, this.#untouched] = [view, false];
    const grown = view.scale / this.#painted.scale;
    const [across, down] = [view.left - grown * this.#painted.left, view.top - grown * this.#painted.top];
    this.#canvas.style.transform = `translate(${across}px, ${down}px) scale(${grown})`;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.repaint(), this.#options.pause);
  }

  #place({ clientX, clientY }) {
    const { left, top } = this.#frame.getBoundingClientRect();
    return [clientX - left, clientY - top];
  }

  #wheel(event) {
    event.preventDefault();
    this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), ...this.#place(event));
  }

  #key(event) {
    if (event.ctrlKey || event.metaKey) return;
    if (event.key in PAN_KEYS) this.#pan(...PAN_KEYS[event.key].map((way) => 60 * way));
    else if (event.key in ZOOM_KEYS) this.zoom(ZOOM_KEYS[event.key]);
    else if (event.key === "0") this.fit();
    else return;
    event.preventDefault();
  }

  #press(event) {
    this.#frame.setPointerCapture(event.pointerId);
    this.#travel = this.#pointers.size ? Infinity : 0;
    this.#pointers.set(event.pointerId, this.#place(event));
  }

  #drag(event) {
    const from = this.#pointers.get(event.pointerId);
    if (!from) return;
    const to = this.#place(event);
    this.#pointers.set(event.pointerId, to);
    const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    this.#travel += distance(from, to);
    const other = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (other) this.zoom(distance(to, other) / Math.max(distance(from, other), 1), ...other);
    else this.#pan(to[0] - from[0], to[1] - from[1]);
  }

  #lift(event) {
    const pressed = this.#pointers.delete(event.pointerId);
    if (pressed && event.type === "pointerup" && this.#travel < CLICK_SLACK) this.#options.pick(...this.#place(event));
  }
}
