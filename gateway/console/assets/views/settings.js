// The node's health, its radio and Wi-Fi, and this browser's own settings.
import { call, link, Task } from '../api.js';
import { h, valueOf } from '../dom.js';
import { count, duration, modem, number } from '../format.js';
import { can, mayWrite, node, recall, remember } from '../state.js';
import { attempt, badge, button, card, copyable, facts, field, input, loaded, notice, openDialog, page, select, submitting, toast } from '../ui.js';
import { radio } from './radio.js';
import { wifiCard } from './wifi.js';

const BANDWIDTHS_HZ = [7810, 10420, 15630, 20830, 31250, 41670, 62500, 125_000, 250_000, 500_000];
const BIT_RATES = [250_000, 1_000_000, 2_000_000];
/** @type {[Parameters<typeof can>[0], string][]} */
const FEATURES = [
  ['secure', 'Encryption'], ['receipts', 'Receipts'], ['data', 'Files'], ['groups', 'Groups'], ['broadcast', 'Broadcast'],
  ['readings', 'Sensors'], ['ping', 'Ping'], ['traceroute', 'Traceroute'],
];

const checking = new Task();

export function settingsView() {
  return page('Settings', null, h('div.columns', {},
    h('div.stack', {}, card('Radio', null, loaded(radio, radioForm)), wifiCard()),
    h('div.stack', {}, card('This node', null, loaded(node, nodeFacts)), browserCard())));
}

/** @param {api.Node} n */
function nodeFacts(n) {
  const features = (/** @type {boolean} */ has) => FEATURES.filter(([name]) => can(name) === has).map(([, label]) => label).join(', ');
  return [
    facts([
      ['Name', n.name], ['Address', n.address ? copyable(n.address, 'the address') : 'None yet'], ['Protocol', n.protocol],
      ['It has', features(true)], ['It lacks', features(false)], ['Largest message', count(n.capabilities.maxBytes, 'byte')],
      ['Outbox', `${n.outbox} of ${n.outboxLimit}`], ['Running for', duration(n.uptime)], ['Version', n.version],
    ]),
    h('h3', {}, 'Services'),
    h('ul.list', {}, n.services.map(({ name, serving, problem }) =>
      h('li', { key: name }, h('div', {}, name, h('small.muted', {}, problem)), serving ? badge('Running', 'good') : badge('Down', 'bad')))),
  ];
}

/**
 * Reads a number that may have a decimal comma.
 * @param {string} label
 * @param {string} text
 */
function parse(label, text) {
  const value = Number(text.trim().replace(',', '.').replace('−', '-'));
  if (!text.trim() || !Number.isFinite(value)) throw new Error(`${label}: "${text}" is not a number.`);
  return value;
}

/**
 * Insists on 0x: some firmware means "12" as decimal, and some as hex.
 * @param {string} text
 */
function parseSyncWord(text) {
  if (!/^0x[\da-f]{1,2}$/i.test(text.trim())) throw new Error('Sync word: give one byte in hex with 0x, as in 0x12.');
  return Number(text);
}

/** @param {api.Modem} now @param {import('../ui.js').Fields} fields */
function changesOf(now, fields) {
  const typed = {
    frequencyHz: Math.round(parse('Frequency', fields('frequency').replace(/\s*mhz\s*$/i, '')) * 1e6),
    powerDbm: parse('Power', fields('power').replace(/\s*dbm\s*$/i, '')),
    ...(now.bitRate ? { bitRate: Number(fields('bitRate')) } : {
      spreadingFactor: Number(fields('spreadingFactor')), bandwidthHz: Number(fields('bandwidth')), codingRate: Number(fields('codingRate')),
      preamble: parse('Preamble', fields('preamble')), syncWord: parseSyncWord(fields('syncWord')),
    }),
  };
  return Object.fromEntries(Object.entries(typed).filter(([name, value]) => now[/** @type {keyof api.Modem} */ (name)] !== value));
}

/** @param {string} outcome @param {Partial<api.Modem> | {resetFirst: true}} change */
function confirmChange(outcome, change) {
  openDialog({
    title: 'Change the radio?',
    confirm: 'Change',
    body: () => [h('p', {}, outcome), notice('Nodes hear each other only on the same settings. A change here can cut this node off until the others follow.', 'warn')],
    async action() {
      await call('PATCH', 'radio/modem', change);
      await radio.refresh();
      toast('The radio has its new settings.');
    },
  });
}

/** @param {api.Radio} r */
function radioForm({ modem: m, region }) {
  /**
   * @param {string} name
   * @param {number} initial
   * @param {number[]} values
   * @param {(value: number) => string} label
   */
  const choice = (name, initial, values, label) =>
    select([...new Set([...values, initial])].sort((a, b) => a - b).map((value) => [value, label(value)]), { name, initial });
  const onsubmit = submitting(checking, async (fields) => {
    const changes = changesOf(m, fields);
    const next = { ...m, ...changes };
    if (!Object.keys(changes).length) toast('Nothing has changed.');
    else confirmChange(`It will use ${number(next.frequencyHz / 1e6, 6)} MHz · ${modem(next)} · ${next.powerDbm} dBm.`, changes);
  });
  // The key fills the form anew when the settings change, and at no other time.
  return h('form.stack', { key: JSON.stringify(m), onsubmit },
    h('fieldset.fields', { disabled: !mayWrite() },
      field('Frequency, MHz', input('frequency', { inputmode: 'decimal', initial: m.frequencyHz / 1e6 })),
      field('Power, dBm', input('power', { initial: m.powerDbm })),
      m.bitRate ? field('Bit rate', choice('bitRate', m.bitRate, BIT_RATES, (rate) => `${rate / 1000} kbit/s`)) : [
        field('Spreading factor', choice('spreadingFactor', m.spreadingFactor, [5, 6, 7, 8, 9, 10, 11, 12], (sf) => `SF${sf}`)),
        field('Bandwidth', choice('bandwidth', m.bandwidthHz, BANDWIDTHS_HZ, (hz) => `${hz / 1000} kHz`)),
        field('Coding rate', choice('codingRate', m.codingRate, [5, 6, 7, 8], (rate) => `4/${rate}`)),
        field('Preamble, symbols', input('preamble', { inputmode: 'numeric', initial: m.preamble })),
        field('Sync word', input('syncWord', { initial: `0x${m.syncWord.toString(16).padStart(2, '0')}` })),
      ]),
    region && h('p.muted', {}, `The node refuses settings that the rules of ${region} forbid.`),
    notice(checking.error),
    mayWrite() && h('div.row', {},
      h('button.button.primary', {}, 'Apply'),
      button('Back to the configuration', () => confirmChange('It will drop every change made here, and use its configuration again.', { resetFirst: true }))));
}

function browserCard() {
  const onchange = (/** @type {Event} */ event) => remember('theme', (document.documentElement.dataset.theme = valueOf(event)));
  // Loading the page again also forgets the messages that it holds.
  const signOut = () => attempt(() => call('DELETE', 'session').then(() => location.reload()));
  return card('This browser', link.session?.tokenRequired && button('Sign out', signOut, { class: 'small' }),
    field('Appearance', select([['', 'As the device'], ['light', 'Light'], ['dark', 'Dark']], { name: 'theme', initial: recall('theme'), onchange })),
    h('p.muted', {}, link.session?.tokenRequired && `Signed in with the token “${link.session.tokenName}”. `, 'Press ? for the keyboard’s shortcuts.'));
}
