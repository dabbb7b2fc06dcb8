// Every element is made here. Names become text nodes and attribute values, and never markup.

function fill(element, attributes, children) {
  set(element, attributes);
  element.append(...children.filter(child => child || child === 0));
  return element;
}

export const byId = id => document.getElementById(id);

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

// set treats a function as the listener for the event of that name.
export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.addEventListener(name, value);
    else if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
  }
}

// refill replaces an element's children. The keyboard's focus passes to the new one with the same data-key, or else to the element.
export function refill(element, children) {
  const focused = document.activeElement;
  const hadFocus = element.contains(focused) && focused !== element;
  element.replaceChildren(...children);
  if (!hadFocus) return;
  const successor = [...element.querySelectorAll('[data-key]')].find(child => child.dataset.key === focused.dataset.key);
  if (!successor) element.tabIndex = -1;
  (successor ?? element).focus({preventScroll: !successor});
}

// classes returns the keys whose values are true.
export const classes = flags => Object.keys(flags).filter(name => flags[name]).join(' ');

// rate writes 1234567 as "1.23 Mb/s".
export function rate(perSecond, unit) {
  let step = 0;
  for (; perSecond >= 999.5 && step < 4; step++) perSecond /= 1000;
  return `${Number(perSecond.toPrecision(3))} ${['', 'k', 'M', 'G', 'T'][step]}${unit}`;
}

export const percent = ppm => `${Number((ppm / 1e4).toPrecision(2))}%`;

export const count = (n, one, many = one + 's') => `${n.toLocaleString('en')} ${n === 1 ? one : many}`;
