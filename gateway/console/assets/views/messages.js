// The list of conversations, and the open one.
import { call } from '../api.js';
import { h, redraw, valueOf } from '../dom.js';
import { day, when } from '../format.js';
import { icon } from '../icons.js';
import { can, contactOf, contacts, groups, href, isMany, mayWrite, nameOf, node, resolve, topology } from '../state.js';
import { events, isListed, loadOlder, markRead, peerOf, threadOf, threads, unread } from '../threads.js';
import { addressInput, avatar, button, empty, field, iconButton, input, loading, named, notice, openDialog } from '../ui.js';
import { bubble, preview, stateIcon } from './bubble.js';
import { composer } from './composer.js';
import { editContact } from './contacts.js';
import { addGroup, groupOf, showGroup } from './groups.js';

let filter = '';

/** @param {string[]} route */
export function messagesView([peer]) {
  topology.read();
  if (can('groups')) groups.read();
  if (!isListed() || !node.value) return h('div.page', {}, notice(events.error) || loading());
  if (peer) markRead(peer);
  const start = mayWrite() && button('New conversation', newConversation, { class: 'primary' }, 'plus');
  return h('div.chat', {}, sidebar(peer),
    peer ? conversation(peer) : h('section.thread', {}, empty('messages', 'Pick a conversation', 'Or write to any node by its name or address.', start)));
}

export function newConversation() {
  openDialog({
    title: 'New conversation',
    confirm: 'Open',
    body: () => field('To', addressInput('to'), 'A contact, an address, or the start of one that this node knows.'),
    async action(fields) {
      const to = resolve(fields('to'));
      await call('POST', 'estimate', { to, text: '.' }); // has the node check the address
      location.hash = href('messages', to);
    },
  });
}

/**
 * Conversations with messages come first, then whatever else one could write to.
 * @param {string | undefined} open
 */
function peers(open) {
  const all = new Set([
    ...[...threads].filter(([peer, thread]) => thread.messages.length || peer === open).map(([peer]) => peer).reverse(),
    ...(can('broadcast') ? ['broadcast'] : []),
    ...(groups.value?.groups ?? []).map((group) => `group:${group.name}`),
    ...(contacts.value?.contacts ?? []).filter((contact) => !contact.sensor).map((contact) => contact.address),
    ...(topology.value?.neighbors ?? []).map((neighbor) => neighbor.address),
  ]);
  const wanted = filter.trim().toLowerCase();
  return [...all].filter((peer) => `${nameOf(peer)} ${peer}`.toLowerCase().includes(wanted));
}

/** @param {string | undefined} open */
function sidebar(open) {
  const list = peers(open);
  const oninput = (/** @type {Event} */ event) => {
    filter = valueOf(event);
    redraw();
  };
  return h('section.conversations', { 'aria-label': 'Conversations' },
    h('header', {}, h('h1', {}, 'Messages'), mayWrite() && [
      can('groups') && iconButton('group', 'Create or join a group', addGroup),
      iconButton('plus', 'New conversation', newConversation),
    ]),
    input('filter', { type: 'search', placeholder: 'Find a conversation', 'aria-label': 'Find a conversation', value: filter, oninput }),
    h('ul', {}, list.map((peer) => entry(peer, peer === open))),
    !list.length && h('p.muted.note', {}, filter ? 'Nothing matches.' : 'No conversations yet.'));
}

/** @param {string} peer @param {boolean} isOpen */
function entry(peer, isOpen) {
  const thread = threads.get(peer);
  const last = thread?.messages.at(-1);
  const fresh = thread ? unread(thread) : 0;
  return h('li', { key: peer }, h('a', { href: href('messages', peer), 'aria-current': isOpen ? 'true' : undefined },
    avatar(peer),
    h('strong', {}, named(peer)),
    h('time.muted', {}, last && when(last.createTime)),
    h('span.preview', {}, last?.direction === 'DIRECTION_OUT' && stateIcon(last), h('bdi', {}, last ? preview(last) : 'No recent messages')),
    fresh > 0 && h('b.count', { 'aria-label': `${fresh} unread` }, fresh)));
}

/** @param {string} peer */
function heading(peer) {
  const group = groupOf(peer);
  const secure = peer.startsWith('group:') ? group?.encrypted : can('secure') && peer !== 'broadcast';
  const about = peer === 'broadcast' ? 'Every node in the mesh' : isMany(peer) ? (group ? 'Group' : 'A group that this node is not in') : peer;
  return h('header', {},
    h('a.tool.back', { href: href('messages'), 'aria-label': 'Back to the conversations' }, icon('back')),
    avatar(peer),
    h('div.who', {}, h('h2', {}, named(peer)),
      h('small.muted', {}, (group || !peer.startsWith('group:')) && [icon(secure ? 'lock' : 'unlock'), secure ? 'Encrypted · ' : 'Not private · '], about)),
    group && iconButton('settings', 'Group details', () => showGroup(group.name)),
    !isMany(peer) && mayWrite() && [
      can('traceroute') && h('a.tool', { href: href('mesh', 'node', peer), 'aria-label': 'Find it in the mesh', title: 'Find it in the mesh' }, icon('route')),
      iconButton('edit', contactOf(peer) ? 'Edit the contact' : 'Give it a name', () => editContact(peer)),
    ]);
}

/** @param {string} peer */
function conversation(peer) {
  const thread = threadOf(peer);
  const { messages, older, loading: task } = thread;
  if (older === undefined && !task.error) loadOlder(peer);
  // The node may spell the address another way than it was typed.
  if (messages.length && peerOf(messages[0]) !== peer) {
    threads.delete(peer);
    location.replace(href('messages', peerOf(messages[0])));
  }
  const hint = !isMany(peer) && can('receipts') ? 'A message waits on this node until the other confirms it.' : 'Messages here get no receipts.';
  return h('section.thread', { key: peer, 'aria-label': nameOf(peer) },
    heading(peer),
    h('div.history', { tabindex: 0, role: 'log', 'aria-label': 'Messages' }, h('div', {},
      notice(task.error),
      (older || task.error) && button(task.error ? 'Try again' : 'Earlier messages', () => loadOlder(peer), { class: 'earlier', 'aria-busy': task.busy }),
      !messages.length && !task.error && (older === undefined ? loading() : empty('messages', 'No messages yet', hint)),
      messages.map((message, i) => [
        (i === 0 || day(message.createTime) !== day(messages[i - 1].createTime)) && h('p.day', { key: `day ${message.id}` }, day(message.createTime)),
        bubble(message),
      ]))),
    notice(events.error, 'warn'),
    mayWrite() ? composer(peer) : h('p.muted.note', {}, 'Your token may only read.'));
}
