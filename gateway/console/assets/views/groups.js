// Creating, joining and leaving groups.
import { call } from '../api.js';
import { h } from '../dom.js';
import { can, groups, href, mayWrite, node, resolve } from '../state.js';
import { addressInput, attempt, button, copyable, facts, field, iconButton, input, named, openDialog } from '../ui.js';

/** @param {string} peer */
export function groupOf(peer) {
  return groups.value?.groups.find((group) => `group:${group.name}` === peer);
}

/** @param {string} name */
function pathOf(name) {
  return `groups/${encodeURIComponent(name)}`;
}

export function addGroup() {
  openDialog({
    title: 'Create or join a group',
    confirm: 'Continue',
    body: () => [
      field('Name', input('name', { required: true, maxlength: 32, pattern: '[A-Za-z0-9][A-Za-z0-9._\\-]*' }), 'Letters, digits, dots, dashes and underscores.'),
      can('secure')
        ? field('Secret', input('secret'), 'To join a group, paste its secret. Leave this empty to create one.')
        : field('Address', input('address'), 'To join a group, give its address. Left empty, the protocol picks one.'),
    ],
    async action(fields) {
      const [name, secret, address] = [fields('name').toLowerCase(), fields('secret').trim(), fields('address').trim()];
      // A hub must create a group before anyone joins it.
      const joins = secret || (address && node.value?.protocol !== 'hub');
      /** @type {api.Group} */
      const group = await (joins ? call('POST', `${pathOf(name)}/join`, { secret, address }) : call('POST', 'groups', { name, address }));
      await groups.refresh();
      // Unlike a change of the hash, this leaves the next dialog open.
      history.pushState(null, '', href('messages', `group:${group.name}`));
      if (!group.secret) return;
      openDialog({
        title: `The secret of ${group.name}`,
        body: () => [h('p', {}, 'Whoever has it can join, read and write. Keep a copy now: the node does not show it again.'), copyable(group.secret, 'the secret')],
      });
    },
  });
}

/** @param {string} name */
export function showGroup(name) {
  const managesMembers = mayWrite() && node.value?.protocol === 'hub' && node.value.address === '0';
  /** @param {string} member @param {boolean} remove */
  const setMember = (member, remove) => call('POST', `${pathOf(name)}/members`, { member, remove }).then(() => groups.refresh());
  openDialog({
    title: `Group ${name}`,
    confirm: 'Add the member',
    action: managesMembers ? async (fields) => setMember(resolve(fields('member')), false).then(() => showGroup(name)) : undefined,
    body() {
      const { address, encrypted, members } = groupOf(`group:${name}`) ?? { address: '', encrypted: false, members: [] };
      return [
        facts([['Address', address && copyable(address, 'the address')], ['Encrypted', encrypted ? 'Yes' : 'No']]),
        members.length > 0 && h('ul.list', { 'aria-label': 'Members' }, members.map((member) => h('li', { key: member }, h('div', {}, named(member)),
          managesMembers && iconButton('trash', 'Remove the member', () => attempt(() => setMember(member, true)))))),
        managesMembers && field('New member', addressInput('member')),
        mayWrite() && button('Leave the group', () => leave(name)),
      ];
    },
  });
}

/** @param {string} name */
function leave(name) {
  openDialog({
    title: `Leave ${name}?`,
    confirm: 'Leave',
    danger: true,
    body: () => h('p', {}, 'Its messages stay on this node.', can('secure') && ' To come back you need its secret.'),
    action: () => call('DELETE', pathOf(name)).then(() => groups.refresh()),
  });
}
