// The URL's fragment says what is chosen, so that a view can be bookmarked. The stream of events
// is opened with the same parameters, and each event replaces some parts of the picture.

import {Connection} from './connection.js';
import {byId, set} from './dom.js';
import {NetworkMap} from './map.js';
import {showChoices, showDetail, showSummary, showTree} from './panel.js';

const treeKeys = ['ingress', 'tree', 'source', 'group'];

const picture = {};
const map = new NetworkMap(chooseOnMap);
const connection = new Connection(parts => {
  Object.assign(picture, parts);
  render();
});
let userHasChosen = Boolean(location.hash);

const parameters = () => new URLSearchParams(location.hash.slice(1));

function choose(keys, values) {
  const next = parameters();
  for (const key of keys) {
    if (values[key]) next.set(key, values[key]);
    else next.delete(key);
  }
  history.replaceState(null, '', '#' + next);
  connect();
}

function chooseOnMap(nodeAndLink) {
  userHasChosen = true;
  choose(['node', 'link'], nodeAndLink);
}

const keysOf = choice => choice.isFlow ? choice : {ingress: choice.ingress, tree: choice.tree};
const isChosen = choice => treeKeys.every(key => parameters().get(key) === (keysOf(choice)[key] ?? null));

function toggleTree(choice) {
  userHasChosen = true;
  choose(treeKeys, isChosen(choice) ? {} : keysOf(choice));
}

// Until the user chooses, the page shows the first tree, and moves on only to one with traffic.
function chooseForUser({listed}) {
  const [first, current] = [listed.find(choice => !choice.isRange), listed.find(isChosen)];
  if (first && (!parameters().has('tree') || first.busy && !current?.busy)) choose(treeKeys, keysOf(first));
}

function connect() {
  const query = parameters();
  query.set('search', byId('search').value);
  connection.open(query);
}

const nodeNamed = name => picture.layout.nodes.findIndex(node => node.name === name);

function render() {
  const query = parameters();
  const link = picture.layout.links.findIndex(ends => ends.some(end => end.node === query.get('node') && String(end.number) === query.get('link')));
  const chosen = {ingress: nodeNamed(query.get('ingress')), node: link < 0 ? nodeNamed(query.get('node')) : -1, link};
  map.show(picture, chosen);
  showSummary(picture, chooseOnMap);
  showChoices(picture, isChosen, toggleTree);
  showTree(picture);
  showDetail(picture, chosen, chooseOnMap);
  if (!userHasChosen && !byId('search').value) chooseForUser(picture.choices);
}

// plain leaves out case and accents.
const plain = text => text.normalize('NFD').replace(/\p{M}/gu, '').toLowerCase();

function findNode() {
  const text = byId('find-node').value.trim();
  if (!text || !picture.layout) return;
  const names = picture.layout.nodes.map(node => node.name);
  const wanted = plain(text);
  const tests = [name => name === text, name => plain(name) === wanted, name => plain(name).startsWith(wanted), name => plain(name).includes(wanted)];
  const position = tests.map(test => names.findIndex(test)).find(found => found >= 0);
  byId('not-found').textContent = position === undefined ? `No router matches “${text}”.` : '';
  if (position === undefined) return;
  chooseOnMap({node: names[position]});
  map.center(position);
}

set(byId('find-node'), {
  change: findNode,
  keydown: event => event.key === 'Enter' && findNode(), // the same text again is no change
  input: () => byId('not-found').replaceChildren(),
});
byId('search').oninput = connect;
byId('legend').open = matchMedia('(min-width: 801px) and (min-height: 501px)').matches;
addEventListener('keydown', event => event.key === 'Escape' && chooseOnMap({}));
addEventListener('hashchange', () => {
  userHasChosen = true;
  connect();
});
connect();
