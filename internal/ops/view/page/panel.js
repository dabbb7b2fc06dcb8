// The text beside the map.

import {byId, count, html, percent, rate, refill} from './dom.js';

const searchFrom = 7; // trees
const maxIndent = 8;
const maxNamedLosses = 2;

const hint = text => html('p', {class: 'hint'}, text);
const problem = text => html('p', {class: 'problem'}, text);
const name = text => html('bdi', {}, text); // so that a name written from the right reorders nothing around it
const row = (cell, ...values) => html('tr', {}, ...values.map(value => html(cell, {}, value)));

// show replaces an element's content only if it differs, so that a selection or a click in it is not lost.
function show(id, ...children) {
  const element = byId(id);
  const next = element.cloneNode();
  next.append(...children.filter(Boolean));
  if (!next.isEqualNode(element)) refill(element, [...next.childNodes]);
}

// losses returns each direction of a link that loses packets, the worst first.
const losses = ({layout, links}) => links
  .flatMap(({status, lossPPM}, i) => lossPPM.map((ppm, side) => ({status, ppm, ends: layout.links[i], side})))
  .filter(({status, ppm}) => status === 'lossy' && ppm > 0)
  .sort((a, b) => b.ppm - a.ppm);

// linkButton has the link's first end as its key, since that one always has a number.
const linkButton = ([{node, number}], choose, ...children) =>
  html('button', {'data-key': `${node} ${number}`, 'click': () => choose({node, link: number})}, ...children);

export function showSummary(picture, choose) {
  const {layout, links, silent} = picture;
  const lossy = losses(picture);
  const down = links.filter(link => link.status === 'down').length;
  const unanswered = Object.keys(silent).length;
  document.title = `${layout.title} · mrh-nos`;
  show('title', layout.title);
  show('summary',
    html('span', {}, count(layout.nodes.filter(node => !node.client).length, 'router')),
    html('span', {}, count(links.length, 'link')),
    down && html('span', {class: 'bad'}, `${down} down`),
    unanswered && html('span', {class: 'bad'}, `${count(unanswered, 'router')} not answering`),
    ...lossy.slice(0, maxNamedLosses).map(({ppm, ends, side}) =>
      linkButton(ends, choose, name(ends[side].node), ' → ', name(ends[1 - side].node), ` loses ${percent(ppm)}`)),
    lossy.length > maxNamedLosses && html('span', {class: 'lossy'}, `and ${lossy.length - maxNamedLosses} more`));
  show('node-names', ...layout.nodes.map(node => html('option', {value: node.name})));
}

export function showChoices({choices: {listed, matches, total}}, isChosen, choose) {
  byId('search').hidden = total < searchFrom && !byId('search').value;
  show('choices',
    ...listed.map(choice => html('button', {
      'aria-pressed': isChosen(choice), 'click': () => choose(choice),
      'data-key': JSON.stringify([choice.ingress, choice.tree, choice.source, choice.group]),
    },
      html('b', {}, name(choice.isFlow ? choice.group : choice.tree)),
      html('span', {}, 'from ', name(choice.ingress), choice.idle && ', idle'),
      html('code', {}, choice.isFlow ? `${choice.source}, in ${choice.tree}` : `(${choice.source || '*'}, ${choice.group})`))),
    matches > listed.length && hint(`${count(matches - listed.length, 'more', 'more')}: search to see them.`),
    matches === 0 && hint(total ? 'No tree matches.' : 'No router has a tree.'));
}

export function showTree({tree, traffic}) {
  if (!tree) return show('tree');
  const figure = (value, label, style = '') => html('div', {class: style}, html('b', {}, value), label);
  const {reached, unknown, lossy, egresses, hops} = tree;
  const isShort = reached.length + unknown.length < egresses;
  const hasPaths = egresses > 0 || !tree.isRange;
  show('tree',
    tree.scheme && html('div', {class: 'figures'},
      hasPaths && figure(`${reached.length}/${egresses}`, 'egresses', isShort ? 'bad' : unknown.length ? 'unknown' : lossy.length ? 'lossy' : ''),
      unknown.length > 0 && figure(unknown.length, 'unknown', 'unknown'),
      lossy.length > 0 && figure(lossy.length, 'with loss', 'lossy'),
      figure(traffic ? rate(traffic.bitsPerSecond, 'b/s') : '…', 'entering', 'rate'),
      hasPaths && figure(hops.length, 'copies'),
      hasPaths && figure(`${Math.max(0, ...hops.map(hop => hop.bytes))} B`, 'max header'),
      figure(tree.scheme, 'scheme')),
    tree.isRange && hint('Each flow of this range has a tree of its own, and is listed above once it has a sender and a receiver.'),
    ...tree.problems.map(problem));
}

export function showDetail(picture, chosen, choose) {
  if (chosen.link >= 0 && picture.ends) return showLink(picture);
  show('headers');
  if (chosen.node >= 0) return showNode(picture, chosen.node, choose);
  show('detail', html('h2', {}, 'Link'), hint('Click a link for its numbers, its cost and the header that it carries.'));
}

function showNode({layout, links, silent}, position, choose) {
  const node = layout.nodes[position];
  const buttons = layout.links.flatMap((ends, i) => {
    const [near, far] = ends[0].node === node.name ? ends : ends.toReversed();
    return near.node !== node.name ? [] : linkButton(ends, choose,
      html('b', {}, name(far.node)), html('span', {class: links[i].status}, near.number ? `link ${near.number}, ` : '', links[i].status));
  });
  show('detail', html('h2', {}, node.client ? 'Client' : 'Router'), html('h3', {}, name(node.name)),
    node.index && hint(`Index ${node.index}`), silent[position] && problem(silent[position]), ...buttons);
}

function showLink({ends, headers, tree}) {
  const line = (label, value) => ends.some(value) &&
    html('tr', {}, html('th', {}, label), ...ends.map(end => html('td', {}, value(end) || '–')));
  const measured = value => end => end.packets !== null && value(end);
  show('detail', html('h2', {}, 'Link'), html('table', {class: 'ends'},
    row('th', 'From', ...ends.map(end => name(end.node))),
    line('Status', end => html('span', {class: end.status}, end.status, end.drained && ', drained')),
    line('Number', end => end.number),
    line('Interface', end => end.interface),
    line('Cost', end => end.cost),
    line('Rate', measured(end => rate(end.bitsPerSecond, 'b/s'))),
    line('Packet rate', measured(end => rate(end.packetsPerSecond, 'pps'))),
    line('Packets', measured(end => end.packets.toLocaleString('en'))),
    line('Loss', end => end.lossPPM && html('span', {class: 'lossy'}, percent(end.lossPPM))),
    line('Lost packets', end => end.lostPackets?.toLocaleString('en')),
    line('BFD', end => end.bfd),
    line('Backup path', end => end.backup?.join(' → '))));
  show('headers', ...(headers ?? []).flatMap(explain), tree && !headers && hint('No copy of the tree crosses this link now.'));
}

function explain({from, to, hex, wrapped, fields, error}) {
  const title = html('h3', {}, name(from), ' → ', name(to), html('small', {}, count(hex.length / 2, 'byte')));
  if (!hex) return [html('h2', {}, 'Header'), title, hint('A client gets the datagram without the header.')];
  const field = f => html('tr', {},
    html('td', {}, `${f.offset >> 3}.${f.offset & 7}`), html('td', {}, f.width),
    html('td', {}, '\u2002'.repeat(Math.max(0, Math.min(f.depth, maxIndent))) + f.name),
    html('td', {}, html('code', {}, f.value), f.note && html('span', {}, f.note)));
  return [
    html('h2', {}, 'Header'), title, wrapped && hint('This link is on the backup path of that one. A second header, not shown, wraps the copy here.'),
    html('pre', {}, hex.match(/.{1,8}/g).join(' ')),
    fields && html('table', {class: 'fields'}, row('th', 'Byte', 'Bits', 'Field', 'Value'), ...fields.map(field)),
    error && problem(error),
  ];
}
