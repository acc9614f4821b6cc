// The parts that every view is made of.
import { explain, link, Task } from './api.js';
import { drawNow, h, redraw } from './dom.js';
import { percent, sentence, words } from './format.js';
import { icon } from './icons.js';
import { contactOf, isMany, knownAddresses, nameOf, short } from './state.js';

/**
 * @typedef {import('./dom.js').Child} Child
 * @typedef {import('./dom.js').Props} Props
 * @typedef {import('./icons.js').IconName} IconName
 */

const TOAST_MS = 5000;

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {Props} [props]
 * @param {IconName} [symbol]
 */
export function button(label, onclick, props = {}, symbol) {
  return h('button.button', { type: 'button', onclick, ...props }, symbol && icon(symbol), label);
}

/**
 * @param {IconName} symbol
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {Props} [props]
 */
export function iconButton(symbol, label, onclick, props = {}) {
  return h('button.tool', { type: 'button', onclick, 'aria-label': label, title: label, ...props }, icon(symbol));
}

/** @param {string} title @param {Child} actions @param {Child[]} content */
export function page(title, actions, ...content) {
  return h('div.page', {}, h('header.page-head', {}, h('h1', {}, title), h('div.row', {}, actions)), content);
}

/** @param {string} title @param {Child} aside @param {Child[]} content */
export function card(title, aside, ...content) {
  return h('section.card', { 'aria-label': title }, h('header', {}, h('h2', {}, title), h('div.row', {}, aside)), content);
}

/** @param {string} label @param {Child} value @param {Child[]} below */
export function tile(label, value, ...below) {
  return h('div.tile', {}, h('span.muted', {}, label), h('strong', {}, value), below);
}

/** @param {string} text @param {string} [tone] "good", "warn" or "bad" */
export function badge(text, tone) {
  return h('span.badge', { class: tone }, text);
}

/**
 * @param {IconName} symbol
 * @param {string} title
 * @param {string} hint
 * @param {Child} [action]
 */
export function empty(symbol, title, hint, action) {
  return h('div.empty', {}, icon(symbol), h('strong', {}, title), h('p', {}, hint), action);
}

/** @param {string} text @param {string} [tone] */
export function notice(text, tone = 'bad') {
  return text && h('p.notice', { class: tone, role: 'alert' }, icon('alert'), h('span', {}, sentence(text)));
}

export function loading() {
  return h('div.loading', { role: 'status' }, h('span.spinner'), 'Loading…');
}

/**
 * Shows a resource, or that it loads or has failed.
 * @template T
 * @param {import('./api.js').Resource<T>} resource
 * @param {(value: T) => Child} show
 * @returns {Child}
 */
export function loaded(resource, show) {
  const value = resource.read();
  if (value === undefined) return notice(resource.error) || loading();
  return [!link.offline && notice(resource.error), show(value)];
}

/** @param {number} share from 0 to 1 @param {string} label @param {string} [tone] */
export function meter(share, label, tone) {
  const bounded = Math.min(1, Math.max(0, share));
  return h('span.meter', { class: tone, role: 'meter', 'aria-label': label, 'aria-valuenow': Math.round(bounded * 100), 'aria-valuetext': percent(bounded) },
    h('span', { style: { width: `${bounded * 100}%` } }));
}

/**
 * Labelled values; those without a value are left out.
 * @param {[string, Child][]} pairs
 */
export function facts(pairs) {
  return h('dl.facts', {}, pairs.map(([label, value]) => (value || value === 0) && h('div', {}, h('dt', {}, label), h('dd', {}, value))));
}

/** @param {string} title @param {api.Counter[]} list */
export function counters(title, list) {
  return list.length > 0 && h('details.card.counters', {}, h('summary', {}, title), facts(list.map((c) => [words(c.name), c.value])));
}

/** @param {string[]} headings @param {{key: string, cells: Child[]}[]} rows */
export function table(headings, rows) {
  return h('div.scroll', { tabindex: 0, role: 'group', 'aria-label': headings.join(', ') }, h('table', {},
    h('thead', {}, h('tr', {}, headings.map((heading) => h('th', { scope: 'col' }, heading)))),
    h('tbody', {}, rows.map(({ key, cells }) => h('tr', { key }, cells.map((cell) => h('td', {}, cell)))))));
}

/** @param {string} label @param {Child} control @param {string} [hint] */
export function field(label, control, hint) {
  return h('label.field', {}, h('span', {}, label), control, hint && h('small.muted', {}, hint));
}

/** @param {string} name @param {Props} [props] */
export function input(name, props = {}) {
  return h('input', { name, autocomplete: 'off', autocapitalize: 'off', spellcheck: 'false', ...props });
}

/**
 * A field that suggests the nodes that this one knows.
 * @param {string} name
 * @param {Props} [props]
 */
export function addressInput(name, props = {}) {
  return [
    input(name, { list: `known-${name}`, required: true, placeholder: 'Name or address', ...props }),
    h('datalist', { id: `known-${name}` }, knownAddresses().map((address) => h('option', { value: contactOf(address)?.name ?? address }, short(address)))),
  ];
}

/** @param {[string | number, string][]} options values and labels @param {Props} props */
export function select(options, props) {
  return h('select', props, options.map(([value, label]) => h('option', { value }, label)));
}

/** @param {string} name @param {string} label @param {boolean} initial */
export function checkbox(name, label, initial) {
  return h('label.check', {}, h('input', { type: 'checkbox', name, initial }), label);
}

/**
 * A name that cannot reorder the text around it.
 * @param {string} peer
 */
export function named(peer) {
  return h('bdi', { title: peer }, nameOf(peer));
}

/** @param {string} peer */
export function avatar(peer) {
  if (isMany(peer)) return h('span.avatar.many', {}, icon(peer === 'broadcast' ? 'radio' : 'group'));
  const hue = [...peer].reduce((sum, c) => (sum * 31 + c.charCodeAt(0)) % 360, 7);
  const name = contactOf(peer)?.name;
  const letters = name ? name.split(/\s+/).slice(0, 2).map((word) => [...word][0]).join('') : peer.replace(/^0x../, '').slice(0, 2);
  return h('span.avatar', { style: { '--hue': String(hue) }, 'aria-hidden': true }, letters.toUpperCase());
}

/** @param {string} text @param {string} what */
export function copyable(text, what) {
  return h('span.copyable', {}, h('code', {}, text), h('button.tool', {
    type: 'button', 'aria-label': `Copy ${what}`, title: `Copy ${what}`,
    onclick: async (/** @type {Event} */ event) => {
      getSelection()?.selectAllChildren(/** @type {Element} */ (/** @type {Element} */ (event.currentTarget).previousSibling));
      // Over plain HTTP, as on most nodes, only the old way exists.
      const copied = await (navigator.clipboard?.writeText(text).then(() => true, () => false) ?? document.execCommand('copy'));
      toast(copied ? `Copied ${what}.` : 'It is selected: copy it with your browser.');
    },
  }, icon('copy')));
}

/**
 * Saves a file under a type that no browser would run.
 * @param {string} name
 * @param {BlobPart} content
 */
export function save(name, content) {
  const url = URL.createObjectURL(new Blob([content], { type: 'application/octet-stream' }));
  Object.assign(document.createElement('a'), { href: url, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}

/**
 * The field behind a button that asks for a file.
 * @param {string} id
 * @param {(file: File) => unknown} chosen
 * @param {string} [accept]
 */
export function filePicker(id, chosen, accept) {
  return h('input', {
    id, type: 'file', hidden: true, accept,
    onchange: (/** @type {Event} */ event) => {
      const picker = /** @type {HTMLInputElement} */ (event.currentTarget);
      if (picker.files?.[0]) chosen(picker.files[0]);
      picker.value = '';
    },
  });
}

/** @typedef {(name: string) => string} Fields what a form holds, by name */

/** @param {Task} task @param {(fields: Fields) => Promise<unknown>} work */
export function submitting(task, work) {
  return (/** @type {Event} */ event) => {
    event.preventDefault();
    const data = new FormData(/** @type {HTMLFormElement} */ (event.currentTarget));
    task.run(() => work((name) => String(data.get(name) ?? '')));
  };
}

let toasted = { text: '', tone: '', timer: 0 };

/** @param {string} text @param {string} [tone] */
export function toast(text, tone = '') {
  clearTimeout(toasted.timer);
  toasted = { text, tone, timer: text ? setTimeout(() => toast(''), tone ? 2 * TOAST_MS : TOAST_MS) : 0 };
  redraw();
}

/**
 * Does something that has no form to show its error in.
 * @param {() => Promise<unknown>} work
 */
export function attempt(work) {
  return work().catch((error) => toast(sentence(explain(error)), 'bad'));
}

/**
 * @typedef {object} Dialog
 * @property {string} title
 * @property {() => Child} body
 * @property {string} [confirm] the label of the button that runs the action
 * @property {boolean} [danger]
 * @property {(fields: Fields) => Promise<unknown>} [action] the dialog stays, with the error, if this fails
 */

/** @type {(Dialog & {key: number, task: Task}) | undefined} */
let dialog;
let dialogs = 0;

/** @param {Dialog} content */
export function openDialog(content) {
  closeDialog();
  dialog = { ...content, key: ++dialogs, task: new Task() };
  drawNow();
}

export function closeDialog() {
  // Closing it, rather than only removing it, gives the focus back.
  document.querySelector('dialog')?.close();
  dialog = undefined;
  redraw();
}

/** The dialog and the toast. */
export function overlays() {
  const open = dialog;
  const close = () => dialog === open && closeDialog();
  return [
    open && h('dialog', { key: open.key, 'aria-label': open.title, onclose: close, created: (/** @type {HTMLDialogElement} */ d) => d.showModal() },
      h('form', { onsubmit: submitting(open.task, async (fields) => open.action?.(fields).then(close)) },
        h('h2', {}, open.title), open.body(), notice(open.task.error),
        h('footer', {},
          button(open.action ? 'Cancel' : 'Close', close),
          open.action && h('button.button', { class: open.danger ? 'danger' : 'primary', 'aria-busy': open.task.busy }, open.confirm)))),
    h('div.toasts', { role: 'status' }, toasted.text && h('p.toast', { class: toasted.tone }, toasted.text)),
  ];
}
