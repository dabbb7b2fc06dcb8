// Labels keep their size at any zoom. Each is placed where it hides nothing, or else left out until there is room.

import {svg} from './dom.js';

const maxLength = 24;
const gap = 3;
const ruler = document.createElement('canvas').getContext('2d');

const overlap = (a, b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;
const contains = (box, p, margin = 0) =>
  p.x > box.x - margin && p.x < box.x + box.width + margin && p.y > box.y - margin && p.y < box.y + box.height + margin;

// shortNames cuts the middle out of long names, but not of those that would then look alike.
export function shortNames(names) {
  const short = names.map(name => {
    const letters = [...name];
    return letters.length > maxLength ? [...letters.slice(0, maxLength / 2 - 1), '…', ...letters.slice(-maxLength / 2)].join('') : name;
  });
  return short.map((text, i) => short.indexOf(text) === short.lastIndexOf(text) ? text : names[i]);
}

export class Labels {
  elements = [];
  #taken;
  #dots;
  #linePoints;
  #window;
  #font = getComputedStyle(document.body).fontFamily;

  // Labels never cover one of the dots, and keep away from the other dots and the points along the lines where they can.
  constructor(window, dots, radius, linePoints) {
    this.#window = window;
    this.#dots = dots;
    this.#linePoints = linePoints;
    this.#taken = dots.map(({x, y}) => ({x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius}));
  }

  // beside labels a dot. One that is required is shown even if it covers something.
  beside({x, y}, radius, text, size, style, required) {
    const {width, height} = this.#measure(text, size);
    const [far, near] = [radius + gap, radius * 0.7 + gap];
    const boxes = [
      [-width / 2, far], [-width / 2, -far - height], [far, -height / 2], [-far - width, -height / 2],
      [near, near], [near, -near - height], [-near - width, near], [-near - width, -near - height],
    ].map(([dx, dy]) => ({x: x + dx, y: y + dy, width, height}));
    const others = this.#dots.filter(p => p.x !== x || p.y !== y);
    const clutter = box => this.#linePoints.filter(p => contains(box, p)).length + 3 * others.filter(p => contains(box, p, far + gap)).length;
    const best = boxes.filter(box => this.#isFree(box)).map(box => [clutter(box), box]).sort((a, b) => a[0] - b[0])[0]?.[1];
    if (best || required) this.#add(best ?? boxes[0], text, size, style);
  }

  // tag puts text in a box of its own, centered on a point, if there is room.
  tag({x, y}, text, size, style) {
    const {width, height} = this.#measure(text, size);
    const box = {x: x - width / 2 - 6, y: y - height / 2 - 2, width: width + 12, height: height + 4};
    if (!this.#isFree(box)) return;
    this.elements.push(svg('rect', {...box, rx: box.height / 2, class: style}));
    this.#add(box, text, size, 'tag ' + style);
  }

  #measure(text, size) {
    ruler.font = `${size}px ${this.#font}`;
    return {width: ruler.measureText(text).width + 2, height: size + 2};
  }

  #isFree(box) {
    const inside = box.x >= 0 && box.y >= 0 && box.x + box.width <= this.#window.width && box.y + box.height <= this.#window.height;
    return inside && !this.#taken.some(other => overlap(box, other));
  }

  #add(box, text, size, style) {
    this.#taken.push(box);
    this.elements.push(svg('text', {x: box.x + box.width / 2, y: box.y + box.height / 2, 'font-size': size, class: style}, text));
  }
}
