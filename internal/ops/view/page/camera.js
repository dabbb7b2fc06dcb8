// A camera turns the layout's coordinates into pixels, and follows the wheel, drags, pinches, keys and the buttons.

import {byId} from './dom.js';

// The room around a layout is a share of the window, up to some pixels.
const margin = {share: 0.13, x: 80, y: 50};
const maxFitScale = 3.2;
// One axis may be stretched by this factor, to fill the window.
const maxStretch = 1.5;
const dragThreshold = 4;
const zoomStep = 1.5;
const panStep = 60;

export class Camera {
  scale = 1;
  #x = 0;
  #y = 0;
  #stretch = {x: 1, y: 1};
  #layout;
  #fitScale = 1;
  #moved = false; // by the user, so that a new layout or window size leaves it alone
  #pointers = new Map(); // where each pressed pointer last moved the map
  #dragging = false;
  #element;
  #changed;

  constructor(element, changed) {
    this.#element = element;
    this.#changed = changed;
    new ResizeObserver(() => this.show(this.#layout)).observe(element.parentElement);
    element.addEventListener('wheel', event => {
      event.preventDefault();
      this.#zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), this.#pointOf(event));
    }, {passive: false});
    element.addEventListener('pointerdown', event => event.button === 0 && this.#pointers.set(event.pointerId, this.#pointOf(event)));
    addEventListener('pointermove', event => this.#drag(event));
    for (const end of ['pointerup', 'pointercancel']) addEventListener(end, event => this.#release(event));
    addEventListener('keydown', event => this.#press(event));
    byId('zoom-in').onclick = () => this.#zoom(zoomStep);
    byId('zoom-out').onclick = () => this.#zoom(1 / zoomStep);
    byId('zoom-fit').onclick = () => this.#fit();
  }

  get size() {
    return this.#element.getBoundingClientRect();
  }

  project({X, Y}) {
    return {x: X * this.#stretch.x * this.scale + this.#x, y: Y * this.#stretch.y * this.scale + this.#y};
  }

  // show fits a layout into the window, unless the user has chosen a part of it.
  show(layout) {
    this.#layout = layout;
    if (layout && !this.#moved) {
      const [left, right] = extent(layout.places.map(p => p.X));
      const [top, bottom] = extent(layout.places.map(p => p.Y));
      const {width, height} = this.size;
      const within = (length, most) => Math.max(1, length - 2 * Math.min(margin.share * length, most));
      const room = {x: within(width, margin.x), y: within(height, margin.y)};
      const fit = {x: room.x / (right - left), y: room.y / (bottom - top)};
      this.#fitScale = Math.min(fit.x, fit.y, maxFitScale);
      this.#stretch = {x: Math.min(fit.x / this.#fitScale, maxStretch), y: Math.min(fit.y / this.#fitScale, maxStretch)};
      this.#center({X: (left + right) / 2, Y: (top + bottom) / 2}, this.#fitScale);
    }
    this.#changed();
  }

  center(place) {
    this.#moved = true;
    this.#center(place, Math.max(this.scale, 1));
    this.#changed();
  }

  // reveal moves a point of the window to its middle, if it is outside or at the edge.
  reveal({x, y}) {
    const {width, height} = this.size;
    const edge = 16;
    if (x < edge || y < edge || x > width - edge || y > height - edge) this.#pan(width / 2 - x, height / 2 - y);
  }

  #center({X, Y}, scale) {
    this.scale = scale;
    this.#x = this.size.width / 2 - X * this.#stretch.x * scale;
    this.#y = this.size.height / 2 - Y * this.#stretch.y * scale;
  }

  #fit() {
    this.#moved = false;
    this.show(this.#layout);
  }

  #zoom(factor, {x, y} = {x: this.size.width / 2, y: this.size.height / 2}) {
    factor = Math.max(this.#fitScale / 2, Math.min(this.scale * factor, 2 * maxFitScale)) / this.scale;
    this.scale *= factor;
    this.#pan((this.#x - x) * (factor - 1), (this.#y - y) * (factor - 1));
  }

  #pan(dx, dy) {
    this.#x += dx;
    this.#y += dy;
    this.#moved = true;
    this.#changed();
  }

  #pointOf({clientX, clientY}) {
    return {x: clientX - this.size.left, y: clientY - this.size.top};
  }

  // #drag pans with one pointer. With two, it follows their middle, and zooms as they part.
  #drag(event) {
    const [from, to] = [this.#pointers.get(event.pointerId), this.#pointOf(event)];
    if (!from || !this.#dragging && distance(from, to) < dragThreshold) return;
    this.#dragging = true;
    this.#element.setPointerCapture(event.pointerId); // so that the drag does not end in a click on a link
    this.#pointers.set(event.pointerId, to);
    const other = [...this.#pointers.values()].find(point => point !== to);
    if (!other) return this.#pan(to.x - from.x, to.y - from.y);
    this.#pan((to.x - from.x) / 2, (to.y - from.y) / 2);
    this.#zoom(Math.max(1, distance(to, other)) / Math.max(1, distance(from, other)), {x: (to.x + other.x) / 2, y: (to.y + other.y) / 2});
  }

  #release({pointerId}) {
    this.#pointers.delete(pointerId);
    this.#dragging &&= this.#pointers.size > 0;
  }

  // #press leaves alone the browser's shortcuts, the text fields, and the arrows that scroll the panel.
  #press(event) {
    const action = {
      'ArrowLeft': () => this.#pan(panStep, 0), 'ArrowRight': () => this.#pan(-panStep, 0),
      'ArrowUp': () => this.#pan(0, panStep), 'ArrowDown': () => this.#pan(0, -panStep),
      '+': () => this.#zoom(zoomStep), '=': () => this.#zoom(zoomStep), '-': () => this.#zoom(1 / zoomStep), '0': () => this.#fit(),
    }[event.key];
    const usedElsewhere = event.target.closest(event.key.startsWith('Arrow') ? 'input, aside' : 'input');
    if (!action || usedElsewhere || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }
}

const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
const extent = values => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
