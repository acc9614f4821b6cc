// The messages that the console holds, by conversation. They keep the node's own
// order, since its clock may be wrong.
import { call, Stream, Task } from './api.js';
import { redraw } from './dom.js';
import { correspondents, isMany, node, recall, remember } from './state.js';

const RECENT = 300;
const PAGE = 50;
const MAX_THREADS = 500;
/** A conversation that grows past its limit starts again from its newest page. */
const MAX_MESSAGES = 1000;

/**
 * @typedef {object} Thread
 * @property {api.Message[]} messages oldest first
 * @property {string | undefined} older the token of the next page: empty at the start, and unset before the first
 * @property {Task} loading
 * @property {string} seen the id of the last message read
 */

/**
 * The conversations, with the most recent last.
 * @type {Map<string, Thread>}
 */
export const threads = new Map();
let cursor = '';
let listed = false;

export function isListed() {
  return listed;
}

/** @param {api.Message} message */
export function peerOf(message) {
  return message.direction === 'DIRECTION_IN' && !isMany(message.to) ? message.from : message.to;
}

/** @param {string} peer */
export function threadOf(peer) {
  const thread = threads.get(peer) ?? { messages: [], older: undefined, loading: new Task(), seen: recall(`seen.${peer}`) };
  threads.set(peer, thread);
  if (threads.size > MAX_THREADS) {
    const [oldest] = threads.keys();
    threads.delete(oldest);
    correspondents.delete(oldest);
  }
  return thread;
}

/**
 * Adds a message, unless the stream has brought it already.
 * @param {api.Message} message
 */
export function add(message) {
  const peer = peerOf(message);
  const thread = threadOf(peer);
  if (thread.messages.some((m) => m.id === message.id)) return;
  thread.messages.push(message);
  if (!isMany(peer)) correspondents.add(peer);
  if (thread.messages.length > (thread.older === undefined ? 2 * PAGE : MAX_MESSAGES)) {
    Object.assign(thread, { messages: thread.messages.slice(-PAGE), older: undefined });
  }
  threads.delete(peer);
  threads.set(peer, thread);
}

/** @type {Stream<api.Event>} */
export const events = new Stream({
  async path() {
    if (!cursor) {
      /** @type {api.MessagePage} */
      const page = await call('GET', `messages?pageSize=${RECENT}`);
      threads.clear();
      page.messages.reverse().forEach(add);
      [cursor, listed] = [page.cursor || '0', true];
    }
    return `events?cursor=${encodeURIComponent(cursor)}`;
  },
  each({ cursor: next, message }) {
    cursor = next;
    if (!message) return;
    const { messages } = threadOf(peerOf(message));
    const index = messages.findIndex((m) => m.id === message.id);
    if (index >= 0) messages[index] = message;
    // Any other is news of a message on a page that is not loaded.
    else if (!messages.length || /QUEUED|RECEIVED/.test(message.state) || Date.parse(message.createTime) >= Date.parse(messages[0].createTime)) add(message);
    redraw();
  },
  // The cursor may be too old, or of another store.
  refused: () => (cursor = ''),
});

/**
 * Loads a conversation's next page.
 * @param {string} peer
 */
export function loadOlder(peer) {
  const thread = threadOf(peer);
  return thread.loading.run(async () => {
    const query = new URLSearchParams({ peer, pageSize: String(thread.older ? PAGE : 2 * PAGE), pageToken: thread.older ?? '' });
    /** @type {api.MessagePage} */
    const page = await call('GET', `messages?${query}`);
    // The stream keeps what is held up to date, so that wins over the page.
    const held = new Map(thread.messages.map((m) => [m.id, m]));
    const paged = page.messages.reverse().map((m) => held.get(m.id) ?? m);
    const ids = new Set(paged.map((m) => m.id));
    const overlap = thread.older ? 0 : Math.max(0, thread.messages.findIndex((m) => ids.has(m.id)));
    thread.messages = [...paged, ...thread.messages.slice(overlap).filter((m) => !ids.has(m.id))];
    thread.older = page.nextPageToken;
  });
}

/**
 * Readings do not count: nobody waits for an answer to them.
 * @param {Thread} thread
 */
export function unread({ messages, seen }) {
  return messages.slice(messages.findIndex((m) => m.id === seen) + 1).filter((m) => m.direction === 'DIRECTION_IN' && !m.readings).length;
}

export function totalUnread() {
  return node.value ? [...threads.values()].reduce((sum, thread) => sum + unread(thread), 0) : 0;
}

/** @param {string} peer */
export function markRead(peer) {
  const thread = threadOf(peer);
  const last = thread.messages.at(-1)?.id;
  if (last && last !== thread.seen && !document.hidden) remember(`seen.${peer}`, (thread.seen = last));
}
