// The URL's fragment says what is chosen, so that a view can be bookmarked. The stream of events
// is opened with the same parameters, and each event replaces some parts of the picture.

import {byId} from './dom.js';
import {NetworkMap} from './map.js';
import {showChoices, showDetail, showSummary, showTree} from './panel.js';

const treeKeys = ['ingress', 'tree', 'source', 'group'];
const retryDelay = 1000;

const picture = {};
const map = new NetworkMap(chooseOnMap);
let events;
let retry;
let shownTree;
let mayChooseFirst = !location.hash;

const parameters = () => new URLSearchParams(location.hash.slice(1));

function choose(keys, values) {
  const next = parameters();
  for (const key of keys) {
    if (values[key]) next.set(key, values[key]);
    else next.delete(key);
  }
  mayChooseFirst = false;
  history.replaceState(null, '', '#' + next);
  connect();
}

function chooseOnMap(nodeAndLink) {
  choose(['node', 'link'], nodeAndLink);
}

const keysOf = choice => choice.isFlow ? choice : {ingress: choice.ingress, tree: choice.tree};
const isChosen = choice => treeKeys.every(key => parameters().get(key) === (keysOf(choice)[key] ?? null));
const toggleTree = choice => choose(treeKeys, isChosen(choice) ? {} : keysOf(choice));

function connect() {
  const query = parameters();
  const tree = JSON.stringify(treeKeys.map(key => query.get(key)));
  if (tree !== shownTree) picture.tree = null;
  shownTree = tree;
  query.set('search', byId('search').value);
  clearTimeout(retry);
  events?.close();
  events = new EventSource('events?' + query);
  events.onmessage = event => {
    showConnection(true);
    Object.assign(picture, JSON.parse(event.data));
    render();
  };
  events.onerror = () => {
    showConnection(false);
    events.close();
    retry = setTimeout(connect, retryDelay);
  };
}

function showConnection(live) {
  document.body.className = live ? 'live' : 'stale';
  byId('connection').textContent = live ? 'live' : 'disconnected';
}

const nodeNamed = name => picture.layout.nodes.findIndex(node => node.name === name);

function render() {
  if (mayChooseFirst && picture.choices.listed.length > 0) toggleTree(picture.choices.listed[0]);
  const query = parameters();
  const link = picture.layout.links.findIndex(ends => ends.some(end => end.node === query.get('node') && String(end.number) === query.get('link')));
  const chosen = {ingress: nodeNamed(query.get('ingress')), node: link < 0 ? nodeNamed(query.get('node')) : -1, link};
  map.show(picture, chosen);
  showSummary(picture);
  showChoices(picture, isChosen, toggleTree);
  showTree(picture);
  showDetail(picture, chosen, chooseOnMap);
}

byId('search').oninput = connect;
byId('find-node').onchange = ({target}) => {
  const wanted = target.value.toLowerCase();
  const found = nodeNamed(target.value);
  const position = found >= 0 ? found : picture.layout.nodes.findIndex(node => node.name.toLowerCase().includes(wanted));
  if (!wanted || position < 0) return;
  chooseOnMap({node: picture.layout.nodes[position].name});
  map.focus(position);
};
addEventListener('keydown', event => event.key === 'Escape' && chooseOnMap({}));
addEventListener('hashchange', connect);
connect();
