// The Wi-Fi networks of the node's host.
import { call, Resource } from '../api.js';
import { h } from '../dom.js';
import { sentence } from '../format.js';
import { icon } from '../icons.js';
import { mayWrite } from '../state.js';
import { badge, button, card, checkbox, field, iconButton, input, loaded, notice, openDialog } from '../ui.js';

/** @type {Resource<api.Wifi>} */
const wifi = new Resource('wifi', 10_000);

/** @param {string | undefined} ssid */
function warnIfInUse(ssid) {
  return ssid !== undefined && wifi.value?.current?.ssid === ssid && notice('The node is on this network now, so you may lose the console.', 'warn');
}

/** @param {api.WifiNetwork} [network] none for a new one */
function edit(network) {
  openDialog({
    title: network ? 'Edit the network' : 'Add a network',
    confirm: 'Save',
    body: () => [
      field('Name (SSID)', input('ssid', { required: true, initial: network?.ssid, readonly: network !== undefined })),
      // The API gives a mask for a saved password, and keeps it if it gets the mask back.
      field('Password', input('password', { type: 'password', autocomplete: 'new-password', initial: network?.password }), '8 to 63 characters, or none for an open network.'),
      checkbox('accessPoint', 'Offer this network when no other is in reach', network?.accessPoint ?? false),
      warnIfInUse(network?.ssid),
    ],
    action: (fields) => call('PUT', 'wifi/networks', { ssid: fields('ssid'), password: fields('password'), accessPoint: fields('accessPoint') !== '' })
      .then(() => wifi.refresh()),
  });
}

/** @param {string} ssid */
function forget(ssid) {
  openDialog({
    title: 'Forget the network?',
    confirm: 'Forget',
    danger: true,
    body: () => [h('p', {}, 'The node will no longer use ', h('bdi', {}, ssid), '.'), warnIfInUse(ssid)],
    action: () => call('DELETE', `wifi/networks?ssid=${encodeURIComponent(ssid)}`).then(() => wifi.refresh()),
  });
}

export function wifiCard() {
  return card('Wi-Fi', wifi.value?.enabled && mayWrite() && button('Add a network', () => edit(), { class: 'small' }, 'plus'),
    loaded(wifi, ({ enabled, reason, current, networks }) => !enabled ? h('p.muted', {}, sentence(reason)) : [
      h('p.muted', {}, current ? [current.accessPoint ? 'Offering ' : 'Connected to ', h('bdi', {}, current.ssid), current.ipv4 && ` as ${current.ipv4}`, '.'] : 'Not connected.'),
      h('ul.list', {}, networks.map((network) => h('li', { key: network.ssid }, icon('wifi'),
        h('div', {}, h('span', {}, h('bdi', {}, network.ssid), network.ssid === current?.ssid && badge('In use', 'good')),
          h('small.muted', {}, network.password ? 'With a password' : 'Open', network.accessPoint && ' · access point')),
        mayWrite() && [iconButton('edit', `Edit ${network.ssid}`, () => edit(network)), iconButton('trash', `Forget ${network.ssid}`, () => forget(network.ssid))]))),
    ]));
}
