// The frame around the views: signing in, navigation, banners and shortcuts.
import { call, link, Resource, Task, track } from './api.js';
import { drawNow, h, onRedraw, patch } from './dom.js';
import { count, sentence } from './format.js';
import { icon } from './icons.js';
import { can, contacts, href, mayWrite, node, recall, route, settings } from './state.js';
import { events, totalUnread } from './threads.js';
import { badge, closeDialog, empty, facts, field, input, loading, notice, openDialog, overlays, submitting } from './ui.js';
import { contactsView } from './views/contacts.js';
import { meshView } from './views/mesh.js';
import { messagesView, newConversation } from './views/messages.js';
import { radioView } from './views/radio.js';
import { sensorsView } from './views/sensors.js';
import { settingsView } from './views/settings.js';

/**
 * @typedef {import('./dom.js').Child} Child
 * @typedef {{id: import('./icons.js').IconName, draw: (rest: string[]) => Child}} View
 */

/** @returns {View[]} */
function views() {
  /** @type {View[]} */
  const all = [
    { id: 'messages', draw: messagesView },
    { id: 'mesh', draw: meshView },
    { id: 'radio', draw: radioView },
    { id: 'sensors', draw: sensorsView },
    { id: 'contacts', draw: contactsView },
    { id: 'settings', draw: settingsView },
  ];
  return all.filter((view) => view.id !== 'sensors' || !node.value || can('readings'));
}

/** @type {Resource<api.Session>} */
const session = new Resource('session', 30_000, (value) => Object.assign(link, { session: value, needsToken: false }));
const signingIn = new Task();

function logo() {
  return h('img.logo', { src: 'console/icon.svg', alt: '' });
}

function signIn() {
  const onsubmit = submitting(signingIn, async (fields) => {
    link.session = await call('POST', 'session', { token: fields('token') });
    link.needsToken = false;
  });
  return h('main.gate', {}, h('form.card', { onsubmit },
    logo(), h('h1', {}, 'Sign in to this node'),
    h('p.muted', {}, 'Run ', h('code', {}, 'larch token show'), ' on the node to see its token.'),
    field('Token', input('token', { type: 'password', required: true, autocomplete: 'current-password', created: (/** @type {HTMLElement} */ e) => e.focus() })),
    notice(signingIn.error),
    h('button.button.primary', { 'aria-busy': signingIn.busy }, 'Sign in'),
    !isSecureContext && h('small.muted', {}, 'This connection is not encrypted, so others on the network could read the token. Start the node with --tls to prevent that.')));
}

/** @returns {[string, string]} a tone and its words */
function standing() {
  if (link.offline) return ['bad', 'Offline'];
  if (node.error || node.value?.services.some((service) => !service.serving)) return ['bad', 'Needs attention'];
  if (!node.value) return ['', 'Connecting'];
  if (!node.value.neighbors) return ['warn', 'No neighbours'];
  return node.value.joined ? ['good', count(node.value.neighbors, 'neighbour')] : ['warn', 'Joining'];
}

function banners() {
  if (link.offline) {
    return h('p.notice.bad.offline', { role: 'alert' }, icon('alert'), 'The node does not answer. This is what it last said; the console keeps trying.');
  }
  const { services, warnings } = node.value ?? { services: [], warnings: [] };
  const problems = node.error ? [node.error] : services.filter((service) => !service.serving).map((service) => service.problem);
  return [problems.map((problem) => notice(problem)), warnings.map((warning) => notice(warning, 'warn'))];
}

function shell() {
  for (const resource of [node, settings, contacts]) resource.read();
  events.follow();
  const [id, ...rest] = route();
  const view = views().find((v) => v.id === id) ?? views()[0];
  const content = view.draw(view.id === id ? rest : []);
  const [tone, words] = standing();
  const unread = totalUnread();
  document.title = `${unread ? `(${unread}) ` : ''}${sentence(view.id)} · ${node.value?.name || 'Larch'}`;
  return h('div.shell', { class: view.id === 'messages' && rest[0] && 'in-thread' },
    h('button.skip', { onclick: () => document.querySelector('main')?.focus() }, 'Skip to content'),
    h('header.brand', {}, logo(),
      h('div', {}, h('strong', {}, node.value?.name || 'Larch'), h('small', {}, node.value && `Larch · ${node.value.protocol}`))),
    h('nav', { 'aria-label': 'Views' }, views().map((v) =>
      h('a', { key: v.id, href: href(v.id), 'aria-current': v === view ? 'page' : undefined }, icon(v.id), h('span', {}, sentence(v.id)),
        v.id === 'messages' && unread > 0 && h('b.count', { 'aria-label': `${unread} unread` }, unread)))),
    h('div.standing', {}, !mayWrite() && badge('Read-only'), h('span', { role: 'status' }, h('i.dot', { class: tone }), words)),
    h('div.stage', {}, h('div.banners', {}, banners()), h('main', { key: view.id, tabindex: -1 }, content)));
}

function everything() {
  if (link.needsToken) return signIn();
  session.read();
  if (link.session) return [shell(), overlays()];
  return h('main.gate', {}, session.error ? empty('alert', 'Cannot reach the node', `${sentence(session.error)} The console keeps trying.`) : loading());
}

function showShortcuts() {
  openDialog({
    title: 'Keyboard',
    body: () => facts([
      [`1 to ${views().length}`, 'Go to a view'], ['N', 'New conversation'], ['Enter', 'Send the message'],
      ['Shift + Enter', 'New line'], ['Esc', 'Leave a field, or close a dialog'], ['?', 'This list'],
    ]),
  });
}

addEventListener('keydown', (event) => {
  const target = /** @type {HTMLElement} */ (event.target);
  if (event.ctrlKey || event.metaKey || event.altKey || !link.session || document.querySelector('dialog[open]')) return;
  if (target.matches('input, textarea, select')) {
    if (event.key === 'Escape') document.querySelector('main')?.focus();
    return;
  }
  const view = views()[Number(event.key) - 1];
  if (view) location.hash = href(view.id);
  else if (event.key === '?') showShortcuts();
  else if (event.key.toLowerCase() === 'n' && mayWrite()) newConversation();
  else return;
  event.preventDefault();
});

addEventListener('hashchange', () => {
  closeDialog();
  drawNow();
  if (document.activeElement === document.body) document.querySelector('main')?.focus();
});
addEventListener('resize', drawNow);

const root = /** @type {HTMLElement} */ (document.getElementById('root'));
/** @type {Map<string, import('./dom.js').Shown>} */
let shown = new Map();
document.documentElement.dataset.theme = recall('theme');
onRedraw(() => track(() => (shown = patch(root, shown, everything()))));
drawNow();
