// Names for addresses, and this node's own address to hand out.
import { call, Resource, Task } from '../api.js';
import { h, redraw, valueOf } from '../dom.js';
import { count } from '../format.js';
import { icon } from '../icons.js';
import { complete, contactOf, contacts, href, knownAddresses, mayWrite, node, topology } from '../state.js';
import { avatar, badge, button, card, checkbox, copyable, empty, field, filePicker, iconButton, input, loaded, named, notice, openDialog, page, toast } from '../ui.js';

/** The API's own limit, checked here to spare the upload. */
const MAX_CSV_BYTES = 384_000;
const MAX_UNNAMED = 20;

/** @type {Resource<api.AddressCode>} */
const code = new Resource('node/qr', 30_000);
const importing = new Task();
let filter = '';

/** @param {string} address */
function pathOf(address) {
  return `contacts/${encodeURIComponent(address)}`;
}

/**
 * Completes the start of a known address. A name is not looked up: saving would rename its contact.
 * @param {string} typed
 */
function inFull(typed) {
  const text = typed.trim();
  return /^[\da-f]{4,}$/i.test(text) ? complete(text.toLowerCase()) : text;
}

/** @param {string} [address] none for a new contact */
export function editContact(address = '') {
  const contact = contactOf(address);
  openDialog({
    title: contact ? 'Edit the contact' : 'New contact',
    confirm: 'Save',
    body: () => [
      field('Name', input('name', { required: true, maxlength: 64, initial: contact?.name, autocapitalize: 'words' })),
      field('Address', input('address', { required: true, initial: address, readonly: address !== '' })),
      checkbox('sensor', 'It is a sensor, not a person', contact?.sensor ?? false),
    ],
    action: (fields) => call('PUT', pathOf(inFull(fields('address'))), { name: fields('name'), sensor: fields('sensor') !== '' }).then(() => contacts.refresh()),
  });
}

/** @param {api.Contact} contact */
function remove({ address, name }) {
  openDialog({
    title: 'Remove the contact?',
    confirm: 'Remove',
    danger: true,
    body: () => h('p', {}, h('bdi', {}, name), ' will show as its address again. Its messages stay.'),
    action: () => call('DELETE', pathOf(address)).then(() => contacts.refresh()),
  });
}

/** @param {File} file */
function importFile(file) {
  importing.run(async () => {
    if (file.size > MAX_CSV_BYTES) throw new Error(`That file has ${count(file.size, 'byte')}, and an import takes ${count(MAX_CSV_BYTES, 'byte')}.`);
    /** @type {{imported: number}} */
    const { imported } = await call('POST', 'contacts:import', file);
    await contacts.refresh();
    toast(`Imported ${count(imported, 'contact')}.`);
  });
}

/** @param {api.AddressCode} symbol */
function qr({ rows }) {
  const d = rows.flatMap((row, y) => [...row.matchAll(/1+/g)].map((run) => `M${run.index} ${y}h${run[0].length}v1h-${run[0].length}z`)).join('');
  return h('svg.qr', { viewBox: `0 0 ${rows.length} ${rows.length}`, role: 'img', 'aria-label': 'The address as a QR code' }, h('path', { d }));
}

/** @param {string} address @param {import('../dom.js').Child} actions */
function row(address, actions) {
  return h('li', { key: address }, avatar(address),
    h('div', {}, h('span', {}, h('a', { href: href('messages', address) }, named(address)), contactOf(address)?.sensor && badge('Sensor')), h('code.muted', {}, address)),
    mayWrite() && actions);
}

export function contactsView() {
  topology.read();
  const address = node.value?.address;
  const unnamed = knownAddresses().filter((known) => !contactOf(known)).slice(0, MAX_UNNAMED);
  const oninput = (/** @type {Event} */ event) => {
    filter = valueOf(event);
    redraw();
  };
  const actions = [
    mayWrite() && [
      button('Import', () => document.getElementById('csv')?.click(), { 'aria-busy': importing.busy }, 'up'),
      filePicker('csv', importFile, '.csv,.tsv,.txt,text/csv'),
    ],
    h('a.button', { href: 'v1/contacts.csv', download: 'contacts.csv' }, icon('down'), 'Export'),
    mayWrite() && button('Add', () => editContact(), { class: 'primary' }, 'plus'),
  ];
  return page('Contacts', actions, notice(importing.error), h('div.split', {},
    h('div.stack', {},
      card('Address book', input('filter', { type: 'search', placeholder: 'Find', 'aria-label': 'Find a contact', value: filter, oninput }), loaded(contacts, (book) => {
        const shown = book.contacts.filter((c) => `${c.name} ${c.address}`.toLowerCase().includes(filter.trim().toLowerCase()));
        if (!shown.length) {
          return empty('contacts', book.contacts.length ? 'Nothing matches' : 'No contacts yet', 'Add one, or import a CSV file with the columns address and name. Names stay on this node.');
        }
        return h('ul.list', {}, shown.map((c) => row(c.address, [iconButton('edit', `Edit ${c.name}`, () => editContact(c.address)), iconButton('trash', `Remove ${c.name}`, () => remove(c))])));
      })),
      unnamed.length > 0 && card('Known, but not named', null, h('ul.list', {}, unnamed.map((known) => row(known, button('Name it', () => editContact(known), { class: 'small' })))))),
    card('This node’s address', null, address
      ? [loaded(code, qr), copyable(address, 'the address'), h('p.muted', {}, 'Others scan or copy it to write to this node.')]
      : h('p.muted', {}, 'This node has no address yet.'))));
}
