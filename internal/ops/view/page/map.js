// The map: links by state and rate, and the chosen tree.

import {Camera} from './camera.js';
import {byId, classes, percent, rate, refill, set, svg} from './dom.js';
import {Labels, shortNames} from './labels.js';

const clamp = (low, value, high) => Math.max(low, Math.min(value, high));

// A curve is a quadratic Bézier curve, in pixels.
class Curve {
  constructor(from, control, to) {
    Object.assign(this, {from, control, to});
    this.length = Math.hypot(to.x - from.x, to.y - from.y);
    this.path = `M${from.x} ${from.y}Q${control.x} ${control.y} ${to.x} ${to.y}`;
  }

  at(t) {
    const mix = axis => (1 - t) ** 2 * this.from[axis] + 2 * t * (1 - t) * this.control[axis] + t ** 2 * this.to[axis];
    return {x: mix('x'), y: mix('y')};
  }

  // mark returns a shape, which is drawn one unit wide along the x axis, on the curve.
  mark(t, size, shape, style) {
    const [p, ahead] = [this.at(t), this.at(t + 0.01)];
    const degrees = Math.atan2(ahead.y - p.y, ahead.x - p.x) * 180 / Math.PI;
    return svg('path', {d: shape, class: style, transform: `translate(${p.x} ${p.y}) rotate(${degrees}) scale(${size})`});
  }

  points() {
    const steps = clamp(1, Math.round(this.length / 10), 60);
    return Array.from({length: steps}, (_, i) => this.at((i + 0.5) / steps));
  }
}

const arrow = 'M1 0L-.8 -.85L-.4 0L-.8 .85z';
const cross = 'M-1 -1L1 1M-1 1L1 -1';

export class NetworkMap {
  #picture;
  #chosen;
  #choose;
  #layout;
  #nodes = [];
  #links = [];
  #scheduled = false;
  #camera = new Camera(byId('map'), () => this.#schedule());

  constructor(choose) {
    this.#choose = choose;
  }

  // show draws the picture. chosen has the positions of the ingress, and of the chosen node and link, or -1.
  show(picture, chosen) {
    this.#picture = picture;
    this.#chosen = chosen;
    // Each new stream sends the layout again.
    if (picture.layout !== this.#layout && JSON.stringify(picture.layout) !== JSON.stringify(this.#layout)) this.#build(picture.layout);
    this.#layout = picture.layout;
    this.#schedule();
  }

  center(node) {
    this.#camera.center(this.#layout.places[node]);
  }

  // build makes the elements that can be clicked. They outlast the redraws, so that no click or focus is lost.
  #build(layout) {
    this.#layout = layout;
    const position = new Map(layout.nodes.map((node, i) => [node.name, i]));
    const button = (label, choice, place, ...children) => svg('g', {
      'role': 'button', 'tabindex': 0, 'data-key': JSON.stringify(choice),
      'click': () => this.#choose(choice),
      'keydown': event => ['Enter', ' '].includes(event.key) && this.#choose(choice),
      'focus': ({target}) => this.#reveal(target, place),
    }, svg('title', {}, label), ...children);
    const labels = shortNames(layout.nodes.map(node => node.name));
    this.#nodes = layout.nodes.map((node, i) => {
      const shape = svg('rect');
      return {shape, degree: 0, label: labels[i], element: button(node.name, {node: node.name}, layout.places[i], shape)};
    });
    this.#links = layout.links.map(([a, b], i) => {
      const [target, line, ends] = [svg('path', {class: 'target'}), svg('path', {class: 'line'}), [position.get(a.node), position.get(b.node)]];
      for (const end of ends) this.#nodes[end].degree++;
      const middle = axis => (layout.places[ends[0]][axis] + 2 * layout.controls[i][axis] + layout.places[ends[1]][axis]) / 4;
      const element = button(`${a.node} – ${b.node}`, {node: a.node, link: a.number}, {X: middle('X'), Y: middle('Y')}, target, line);
      return {target, line, ends, element};
    });
    refill(byId('nodes'), this.#nodes.map(node => node.element));
    refill(byId('links'), this.#links.map(link => link.element));
    this.#camera.show(layout);
  }

  // reveal brings what the keyboard has focused into view, and labels it.
  #reveal(element, place) {
    if (element.matches(':focus-visible')) this.#camera.reveal(this.#camera.project(place));
    this.#schedule();
  }

  #schedule() {
    if (this.#scheduled || !this.#layout) return;
    this.#scheduled = true;
    requestAnimationFrame(() => {
      this.#scheduled = false;
      this.#draw();
    });
  }

  #draw() {
    const dots = this.#layout.places.map(place => this.#camera.project(place));
    const curves = this.#links.map(({ends}, i) => new Curve(dots[ends[0]], this.#camera.project(this.#layout.controls[i]), dots[ends[1]]));
    // Dots and lines grow with the zoom, but more slowly.
    const unit = clamp(0.5, this.#camera.scale ** 0.55, 1.6);
    const frame = {dots, curves, unit, radius: 7.5 * unit, marks: [], roles: this.#roles()};
    this.#drawTree(frame);
    this.#drawLinks(frame);
    this.#drawNodes(frame);
    this.#drawLabels(frame);
    byId('marks').replaceChildren(...frame.marks);
  }

  #roles() {
    const {tree} = this.#picture;
    const roles = this.#nodes.map(() => '');
    for (const hop of tree?.hops ?? []) roles[hop.to] = 'transit';
    for (const role of ['reached', 'unknown', 'missed']) {
      for (const node of tree?.[role] ?? []) roles[node] = role;
    }
    if (this.#chosen.ingress >= 0) roles[this.#chosen.ingress] = 'ingress';
    return roles;
  }

  #drawTree({dots, curves, unit, radius, marks}) {
    const bands = new Map(); // a tree that is split over packets has several hops on one link
    for (const {from, to, link, backup, unknown} of this.#picture.tree?.hops ?? []) {
      const key = `${from} ${to} ${link} ${backup}`;
      if (bands.has(key)) continue;
      const middle = {x: (dots[from].x + dots[to].x) / 2, y: (dots[from].y + dots[to].y) / 2};
      const curve = new Curve(dots[from], curves[link]?.control ?? middle, dots[to]);
      const style = classes({backup, unknown, routed: link < 0});
      bands.set(key, svg('path', {d: curve.path, class: style, 'stroke-width': 13 * unit},
        svg('title', {}, `${this.#layout.nodes[from].name} → ${this.#layout.nodes[to].name}`)));
      const size = 7 * unit;
      if (curve.length > 2 * radius + 3 * size) marks.push(curve.mark(1 - (radius + 1.7 * size) / curve.length, size, arrow, 'arrow ' + style));
    }
    byId('bands').replaceChildren(...bands.values());
  }

  #drawLinks({curves, unit, marks}) {
    // The wider path shows around the narrower, as an outline.
    [...byId('chosen-link').children].forEach((path, i) => set(path, {d: curves[this.#chosen.link]?.path ?? '', 'stroke-width': 13 * unit + 8 - 4 * i}));
    this.#links.forEach(({element, target, line}, i) => {
      const {status, bitsPerSecond} = this.#picture.links[i];
      const busy = bitsPerSecond > 0 && status !== 'down';
      // A line widens evenly with each tenfold rate, from 1 kb/s to 10 Gb/s.
      const width = busy ? clamp(2, 2 + 0.6 * Math.log10(bitsPerSecond / 1000), 6.2) * unit : Math.max(1.1, 1.4 * unit);
      set(element, {class: classes({[status]: true, busy})});
      set(target, {d: curves[i].path, 'stroke-width': 20 * unit});
      set(line, {d: curves[i].path, 'stroke-width': width});
      if (status === 'down') marks.push(curves[i].mark(0.5, Math.max(5, 5 * unit), cross, 'cross'));
    });
  }

  #drawNodes({dots, radius, roles}) {
    this.#nodes.forEach(({element, shape}, i) => {
      const r = roles[i] === 'ingress' ? radius + 2.5 : radius;
      const lossy = this.#picture.tree?.lossy.includes(i);
      set(element, {class: classes({[roles[i]]: roles[i], lossy, silent: i in this.#picture.silent, chosen: i === this.#chosen.node})});
      set(shape, {x: dots[i].x - r, y: dots[i].y - r, width: 2 * r, height: 2 * r, rx: this.#layout.nodes[i].client ? 2 : r});
    });
  }

  #drawLabels({dots, curves, unit, radius, roles}) {
    const window = this.#camera.size;
    const visible = p => p.x > 0 && p.y > 0 && p.x < window.width && p.y < window.height;
    const crosses = curves.filter((_, i) => this.#picture.links[i].status === 'down').map(curve => curve.at(0.5));
    const labels = new Labels(window, [...dots, ...crosses].filter(visible), radius, curves.flatMap(curve => curve.points()).filter(visible));
    const size = Math.round(clamp(11, 8 + 4.5 * unit, 15));
    const required = i => roles[i] === 'ingress' || i === this.#chosen.node || this.#links[this.#chosen.link]?.ends.includes(i) ||
      this.#nodes[i].element === document.activeElement;
    const rank = i => (required(i) ? 4000 : 0) + (['missed', 'unknown'].includes(roles[i]) || i in this.#picture.silent ? 2000 : 0) +
      (roles[i] === 'reached' ? 1000 : 0) + (roles[i] ? 500 : 0) + this.#nodes[i].degree;
    const hasTree = this.#picture.tree?.hops.length > 0;
    for (const i of [...dots.keys()].filter(i => visible(dots[i])).sort((a, b) => rank(b) - rank(a))) {
      const style = classes({strong: required(i), faint: hasTree && !roles[i] && !required(i)});
      labels.beside(dots[i], radius + (roles[i] === 'ingress' ? 2.5 : 0), this.#nodes[i].label, size, style, required(i));
    }
    this.#picture.links.forEach(({status, bitsPerSecond, lossPPM}, i) => {
      const tag = (text, style) => labels.tag(curves[i].at(0.5), text, Math.min(size, 12), style);
      if (status === 'lossy') tag(`${percent(Math.max(...lossPPM))} lost`, 'lossy');
      else if (bitsPerSecond > 0 && status !== 'down' && curves[i].length > 140) tag(rate(bitsPerSecond, 'b/s'), 'busy');
    });
    byId('labels').replaceChildren(...labels.elements);
  }
}
