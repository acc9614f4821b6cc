// What several views share: the node, the names of addresses, and the route.
import { link, Resource } from './api.js';

/** An address with more characters than this is shown, and sometimes sent, only in part. */
export const LONG_ADDRESS = 12;

/** @type {Resource<api.Node>} */
export const node = new Resource('node', 2000);
/** @type {Resource<api.ConsoleSettings>} */
export const settings = new Resource('console', 60_000);
/** @type {Resource<api.Topology>} */
export const topology = new Resource('topology', 2000);
/** @type {Resource<api.Mac>} */
export const mac = new Resource('mac', 2000);
/** @type {Resource<{groups: api.Group[]}>} */
export const groups = new Resource('groups', 10_000);

/** @type {Map<string, api.Contact>} */
let byAddress = new Map();
/** @type {Resource<{contacts: api.Contact[]}>} */
export const contacts = new Resource('contacts', 10_000, (list) => {
  byAddress = new Map(list.contacts.map((contact) => [contact.address, contact]));
});

/** @param {Exclude<keyof api.Capabilities, `max${string}`>} capability */
export function can(capability) {
  return node.value?.capabilities[capability] ?? false;
}

export function mayWrite() {
  return link.session?.readOnly === false;
}

/** @param {string} address */
export function contactOf(address) {
  return byAddress.get(address);
}

/**
 * Whether a destination is a group or everyone.
 * @param {string} peer
 */
export function isMany(peer) {
  return peer === 'broadcast' || peer.startsWith('group:');
}

/**
 * What to call an address, a group or "broadcast".
 * @param {string} peer
 */
export function nameOf(peer) {
  if (peer === 'broadcast') return 'Everyone';
  if (peer.startsWith('group:')) return peer.slice('group:'.length);
  if (peer === node.value?.address) return node.value.name || 'This node';
  return contactOf(peer)?.name ?? (/^\d{1,3}$/.test(peer) ? `Node ${peer}` : short(peer));
}

/** @param {string} address */
export function short(address) {
  return address.length > LONG_ADDRESS ? `${address.slice(0, 8)}…` : address;
}

/** The nodes of the conversations. */
export const correspondents = new Set(/** @type {string[]} */ ([]));

/** Every other node that the console has heard of. */
export function knownAddresses() {
  const { neighbors, routes } = topology.value ?? { neighbors: [], routes: [] };
  const all = new Set([...byAddress.keys(), ...correspondents, ...neighbors.map((n) => n.address), ...routes.map((r) => r.destination)]);
  all.delete(node.value?.address ?? '');
  return [...all];
}

/**
 * Completes the start of a long address, as a traceroute may give, if one known
 * address fits it.
 * @param {string} start
 */
export function complete(start) {
  const fitting = knownAddresses().filter((address) => address.length > LONG_ADDRESS && address.startsWith(start));
  return fitting.length === 1 ? fitting[0] : start;
}

/**
 * Evens out what keyboards type differently: a phone's apostrophe is curly.
 * @param {string} name
 */
function asTyped(name) {
  return name.toLowerCase().normalize().replaceAll('’', "'").replace(/\s+/g, ' ');
}

/**
 * Turns a contact's name, or the start of a known address, into the address.
 * Anything else is left for the node to judge.
 * @param {string} typed
 */
export function resolve(typed) {
  const text = typed.trim().toLowerCase();
  const bare = (/** @type {string} */ address) => address.toLowerCase().replace(/^0x|:/g, '');
  const known = knownAddresses();
  const tests = [
    (/** @type {string} */ a) => bare(a) === bare(text),
    (/** @type {string} */ a) => asTyped(contactOf(a)?.name ?? '') === asTyped(text) && text !== '',
    (/** @type {string} */ a) => bare(text).length >= 4 && bare(a).startsWith(bare(text)),
  ];
  for (const test of tests) {
    const found = known.filter(test);
    if (found.length > 1) throw new Error(`"${typed.trim()}" could be ${found.slice(0, 3).map(short).join(' or ')}: give the whole address.`);
    if (found.length === 1) return found[0];
  }
  return typed.trim();
}

/** The parts of the address after "#/". */
export function route() {
  try {
    return location.hash.slice(2).split('/').map(decodeURIComponent);
  } catch {
    return [''];
  }
}

/** @param {string[]} parts */
export function href(...parts) {
  return `#/${parts.map(encodeURIComponent).join('/')}`;
}

/**
 * Reads what this browser keeps, if it allows storage.
 * @param {string} key
 */
export function recall(key) {
  try {
    return localStorage.getItem(`larch.v1.${key}`) ?? '';
  } catch {
    return '';
  }
}

/** @param {string} key @param {string} value */
export function remember(key, value) {
  try {
    localStorage.setItem(`larch.v1.${key}`, value);
  } catch {
    // The console works without it.
  }
}
