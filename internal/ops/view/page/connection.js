// The stream of events, and whether it is live.

import {byId} from './dom.js';

// The server sends an event each second, even if nothing has changed.
const staleAfter = 2500;
// A connection whose network has gone may never close by itself.
const reopenAfter = 10000;
const retryDelay = 1000;

function showState(live, text) {
  document.body.className = live ? 'live' : 'stale';
  if (byId('connection').textContent !== text) byId('connection').textContent = text;
}

export class Connection {
  #socket;
  #staleTimer;
  #reopenTimer;
  #received;

  constructor(received) {
    this.#received = received;
  }

  // open replaces the stream by one with these parameters.
  open(query) {
    const reopenIn = delay => {
      clearTimeout(this.#reopenTimer);
      this.#reopenTimer = setTimeout(() => this.open(query), delay);
    };
    if (this.#socket) Object.assign(this.#socket, {onmessage: null, onclose: null}).close();
    this.#socket = new WebSocket(new URL('events?' + query, location.href).href.replace(/^http/, 'ws'));
    this.#socket.onmessage = ({data}) => {
      showState(true, 'live');
      clearTimeout(this.#staleTimer);
      this.#staleTimer = setTimeout(showState, staleAfter, false, 'not live: no answer');
      reopenIn(reopenAfter);
      this.#received(JSON.parse(data));
    };
    this.#socket.onclose = ({reason}) => {
      clearTimeout(this.#staleTimer);
      showState(false, `not live: ${reason || 'disconnected'}`);
      reopenIn(retryDelay);
    };
    reopenIn(reopenAfter);
  }
}
