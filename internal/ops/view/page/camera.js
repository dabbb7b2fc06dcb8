// A camera turns the layout's coordinates into pixels, and follows the wheel, drags and the buttons.

import {byId} from './dom.js';

const margin = {x: 80, top: 50, bottom: 90};
const maxFitScale = 3.2;
// One axis may be stretched by this factor, to fill the window.
const maxStretch = 1.5;
const dragThreshold = 4;

export class Camera {
  scale = 1;
  #x = 0;
  #y = 0;
  #stretch = {x: 1, y: 1};
  #layout;
  #fitScale = 1;
  #moved = false; // by the user, so that a new layout or window size leaves it alone
  #element;
  #changed;

  constructor(element, changed) {
    this.#element = element;
    this.#changed = changed;
    new ResizeObserver(() => this.show(this.#layout)).observe(element.parentElement);
    element.addEventListener('wheel', event => {
      event.preventDefault();
      const {left, top} = element.getBoundingClientRect();
      this.#zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.clientX - left, event.clientY - top);
    }, {passive: false});
    element.addEventListener('pointerdown', event => this.#drag(event));
    byId('zoom-in').onclick = () => this.#zoom(1.5);
    byId('zoom-out').onclick = () => this.#zoom(1 / 1.5);
    byId('zoom-fit').onclick = () => {
      this.#moved = false;
      this.show(this.#layout);
    };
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
      const room = {x: Math.max(1, this.size.width - 2 * margin.x), y: Math.max(1, this.size.height - margin.top - margin.bottom)};
      const fit = {x: room.x / (right - left), y: room.y / (bottom - top)};
      this.#fitScale = Math.min(fit.x, fit.y, maxFitScale);
      this.#stretch = {x: Math.min(fit.x / this.#fitScale, maxStretch), y: Math.min(fit.y / this.#fitScale, maxStretch)};
      this.#center({X: (left + right) / 2, Y: (top + bottom) / 2}, this.#fitScale, margin.top + room.y / 2);
    }
    this.#changed();
  }

  focus(place) {
    this.#moved = true;
    this.#center(place, Math.max(this.scale, 1), this.size.height / 2);
    this.#changed();
  }

  #center({X, Y}, scale, y) {
    this.scale = scale;
    this.#x = this.size.width / 2 - X * this.#stretch.x * scale;
    this.#y = y - Y * this.#stretch.y * scale;
  }

  #zoom(factor, x = this.size.width / 2, y = this.size.height / 2) {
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

  #drag(start) {
    if (start.button !== 0) return;
    const dragging = new AbortController();
    let last = start;
    addEventListener('pointermove', event => {
      const [dx, dy] = [event.clientX - last.clientX, event.clientY - last.clientY];
      if (last === start && Math.hypot(dx, dy) < dragThreshold) return;
      this.#element.setPointerCapture(event.pointerId); // so that the drag does not end in a click on a link
      this.#pan(dx, dy);
      last = event;
    }, {signal: dragging.signal});
    for (const end of ['pointerup', 'pointercancel']) addEventListener(end, () => dragging.abort(), {signal: dragging.signal});
  }
}

const extent = values => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
