// The text beside the map.

import {byId, count, html, rate} from './dom.js';

const searchFrom = 7; // trees
const maxIndent = 8;

const hint = text => html('p', {class: 'hint'}, text);
const problem = text => html('p', {class: 'problem'}, text);
const name = text => html('bdi', {}, text); // so that a name written from the right reorders nothing around it
const row = (cell, ...values) => html('tr', {}, ...values.map(value => html(cell, {}, value)));

// show replaces an element's content only if it differs, so that a selection or a click in it is not lost.
function show(id, ...children) {
  const element = byId(id);
  const next = element.cloneNode();
  next.append(...children.filter(Boolean));
  if (!next.isEqualNode(element)) element.replaceChildren(...next.childNodes);
}

export function showSummary({layout, links, silent}) {
  const down = links.filter(link => link.status === 'down').length;
  const unanswered = Object.keys(silent).length;
  document.title = `${layout.title} · mrh-nos`;
  show('title', layout.title);
  show('summary',
    html('span', {}, count(layout.nodes.filter(node => !node.client).length, 'router')),
    html('span', {}, count(links.length, 'link')),
    down && html('span', {class: 'bad'}, `${down} down`),
    unanswered && html('span', {class: 'bad'}, `${count(unanswered, 'router')} not answering`));
  show('node-names', ...layout.nodes.map(node => html('option', {value: node.name})));
}

export function showChoices({choices: {listed, matches, total}}, isChosen, choose) {
  byId('search').hidden = total < searchFrom && !byId('search').value;
  show('choices',
    ...listed.map(choice => html('button', {'aria-pressed': isChosen(choice), click: () => choose(choice)},
      html('b', {}, name(choice.isFlow ? choice.group : choice.tree)),
      html('span', {}, 'from ', name(choice.ingress), choice.idle && ', idle'),
      html('code', {}, choice.isFlow ? `${choice.source}, in ${choice.tree}` : `(${choice.source || '*'}, ${choice.group})`))),
    matches > listed.length && hint(`${count(matches - listed.length, 'more', 'more')}: search to see them.`),
    matches === 0 && hint(total ? 'No tree matches.' : 'No router has a tree.'));
}

export function showTree({tree}) {
  if (!tree) return show('tree');
  const figure = (value, label, bad) => html('div', {class: bad ? 'bad' : ''}, html('b', {}, value), label);
  show('tree',
    tree.scheme && html('div', {class: 'figures'},
      figure(`${tree.reached.length}/${tree.egresses}`, 'egresses', tree.reached.length < tree.egresses),
      figure(tree.hops.length, 'copies'),
      figure(`${Math.max(0, ...tree.hops.map(hop => hop.bytes))} B`, 'longest header'),
      figure(tree.scheme, 'scheme')),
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
    return near.node !== node.name ? [] : html('button', {'data-link': i, click: () => choose({node: ends[0].node, link: ends[0].number})},
      html('b', {}, name(far.node)), html('span', {class: links[i].status}, near.number ? `link ${near.number}, ` : '', links[i].status));
  });
  show('detail', html('h2', {}, node.client ? 'Client' : 'Router'), html('h3', {}, name(node.name)),
    node.index && hint(`Index ${node.index}`), silent[position] && problem(silent[position]), ...buttons);
}

function showLink({ends, headers, tree}) {
  const line = (label, value) => ends.some(value) &&
    html('tr', {}, html('th', {}, label), ...ends.map(end => html('td', {}, value(end) || '–')));
  const measured = value => end => end.status !== 'unknown' && value(end);
  show('detail', html('h2', {}, 'Link'), html('table', {class: 'ends'},
    row('th', 'From', ...ends.map(end => name(end.node))),
    line('Status', end => html('span', {class: end.status}, end.status, end.drained && ', drained')),
    line('Number', end => end.number),
    line('Interface', end => end.interface),
    line('Cost', end => end.cost),
    line('Rate', measured(end => rate(end.bitsPerSecond, 'b/s'))),
    line('Packet rate', measured(end => rate(end.packetsPerSecond, 'pps'))),
    line('Packets', measured(end => end.packets.toLocaleString('en'))),
    line('BFD', end => end.bfd),
    line('Backup path', end => end.backup?.join(' → '))));
  show('headers', ...(headers ?? []).flatMap(explain), tree && !headers && hint('No header of the tree is meant for this link.'));
}

function explain({from, to, hex, fields, error}) {
  const title = html('h3', {}, name(from), ' → ', name(to), html('small', {}, count(hex.length / 2, 'byte')));
  if (!hex) return [html('h2', {}, 'Header'), title, hint('A client gets the datagram without the header.')];
  const field = f => html('tr', {},
    html('td', {}, `${f.offset >> 3}.${f.offset & 7}`), html('td', {}, f.width),
    html('td', {}, '\u2002'.repeat(Math.max(0, Math.min(f.depth, maxIndent))) + f.name),
    html('td', {}, html('code', {}, f.value), f.note && html('span', {}, f.note)));
  return [
    html('h2', {}, 'Header'), title, html('pre', {}, hex.match(/.{1,8}/g).join(' ')),
    fields && html('table', {class: 'fields'}, row('th', 'Byte', 'Bits', 'Field', 'Value'), ...fields.map(field)),
    error && problem(error),
  ];
}
