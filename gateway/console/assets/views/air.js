// The demo's whole virtual mesh: frames as they move, and switches to break it.
import { call, Resource, Stream } from '../api.js';
import { h, redraw } from '../dom.js';
import { exactClock, number } from '../format.js';
import { mayWrite, node, topology } from '../state.js';
import { attempt, badge, card, loaded, notice } from '../ui.js';
import { at, fit, labelPlace, legend, line, shapeOf } from './graph.js';
import { probeCard } from './probe.js';

const FLIGHT_MS = 650;
const MAX_IN_FLIGHT = 120;
const LOG_LENGTH = 6;
const LOG_PAUSE_MS = 400;
/** Above this many links or stations, only the chosen station's have labels. */
const CROWDED = 24;
/** A link with less to spare than this is drawn as weak. */
const GOOD_MARGIN_DB = 6;

/** @typedef {api.Station & import('./graph.js').Point} Placed */

/** @type {Resource<api.VirtualMesh>} */
const air = new Resource('ether', 3000);
/** @type {Map<string, Placed>} */
let places = new Map();
/** @type {api.Transmission[]} */
let log = [];
let chosen = '';
let logTimer = 0;

/** @type {Stream<api.Transmission>} */
const transmissions = new Stream({
  path: () => 'ether/transmissions/stream',
  each(frame) {
    fly(frame);
    log = [frame, ...log].slice(0, LOG_LENGTH);
    // A large mesh sends faster than it is worth drawing.
    if (logTimer) return;
    logTimer = setTimeout(() => {
      logTimer = 0;
      redraw();
    }, LOG_PAUSE_MS);
  },
});

/** @param {{result: string}} reception */
const arrived = ({ result }) => result === 'RECEPTION_RESULT_RECEIVED';
/** @param {{result: string}} reception */
const clashed = ({ result }) => /COLLIDED|HALF_DUPLEX/.test(result);

/**
 * Animates a frame outside the drawing's own elements, which then need no redraw.
 * @param {api.Transmission} frame
 */
function fly({ from, receptions }) {
  const [sky, sender] = [document.querySelector('.sky'), places.get(from)];
  if (!sky || !sender || matchMedia('(prefers-reduced-motion: reduce)').matches) return;
  /** @param {string} className @param {Keyframe[]} keyframes */
  const launch = (className, keyframes) => {
    if (sky.childElementCount >= MAX_IN_FLIGHT) return;
    const spark = sky.appendChild(Object.assign(document.createElement('i'), { className }));
    spark.animate(keyframes, { duration: FLIGHT_MS, easing: 'ease-out' }).onfinish = () => spark.remove();
  };
  launch('ripple', [{ ...at(sender), scale: '0.4', opacity: 0.9 }, { ...at(sender), scale: '1.6', opacity: 0 }]);
  for (const reception of receptions) {
    const receiver = places.get(reception.to);
    if (receiver && arrived(reception)) launch('spark', [at(sender), at(receiver)]);
    else if (receiver && clashed(reception)) launch('spark lost', [at(sender), at(receiver)]);
  }
}

/** @param {string[]} path @param {boolean} on */
function flip(path, on) {
  return attempt(() => call('PATCH', `ether/${path.map(encodeURIComponent).join('/')}`, { on }).then(() => air.refresh()));
}

/**
 * @param {string} label
 * @param {string} note
 * @param {boolean} on
 * @param {string[]} path
 */
function switchRow(label, note, on, path) {
  return h('li', { key: path.join(' ') }, h('div', {}, h('strong', {}, label), h('small.muted', {}, note)),
    h('button.switch', { type: 'button', role: 'switch', 'aria-checked': on, 'aria-label': label, disabled: !mayWrite(), onclick: () => flip(path, !on) }));
}

/**
 * Joins the two directions of each link that can be heard at all.
 * @param {api.VirtualMesh} mesh
 */
function pairsOf({ links, sensitivityDbm }) {
  /** @type {Map<string, {a: Placed, b: Placed, on: boolean, ways: number, margin: number, snr: number}>} */
  const pairs = new Map();
  for (const { from, to, on, signal } of links) {
    const [a, b] = [from, to].sort().map((name) => places.get(name));
    if (!a || !b || !signal || signal.rssi < sensitivityDbm) continue;
    const key = `${a.name} ${b.name}`;
    const { ways = 0, margin = Infinity, snr = Infinity } = pairs.get(key) ?? {};
    pairs.set(key, { a, b, on, ways: ways + 1, margin: Math.min(margin, signal.rssi - sensitivityDbm), snr: Math.min(snr, signal.snr) });
  }
  return [...pairs.values()];
}

/** @typedef {ReturnType<typeof pairsOf>[number]} Pair */

export function airView() {
  transmissions.follow();
  topology.read(); // for the probe's suggestions
  return loaded(air, (mesh) => {
    const stations = mesh.stations.map((station) => ({ ...station }));
    fit(stations);
    places = new Map(stations.map((station) => [station.name, station]));
    const station = places.get(chosen) ?? places.get(node.value?.name ?? '') ?? stations[0];
    const pairs = pairsOf(mesh);
    const own = pairs.filter(({ a, b }) => a === station || b === station);
    return h('div.split', {},
      h('div.stack', {},
        card('Virtual air', h('small.muted', {}, 'Pick a link to cut it, or a node for its switches'),
          h('div.map.tall', { class: shapeOf(stations, stations.length > CROWDED) }, h('div.plane', {},
            h('svg.lines', { 'aria-hidden': true }, pairs.map((pair) => line(pair.a, pair.b, styleOf(pair)))),
            h('div.sky'),
            (pairs.length > CROWDED ? own : pairs).map(linkSwitch),
            stations.map((s) => stationButton(s, s === station, pairs)))),
          legend([['good', 'Strong'], ['warn', 'Weak'], ['unusable', 'One way, or an end is off'], ['cut', 'Cut']])),
        trafficCard()),
      h('div.stack', {},
        station && card(station.name, null, h('ul.list', {},
          switchRow('Radio', station.on ? 'On the air' : 'Off; the node keeps running', station.on, ['stations', station.name]),
          own.map(({ a, b, on, snr }) => switchRow(`Link to ${(a === station ? b : a).name}`, `SNR ${number(snr)} dB`, on, ['links', a.name, b.name])))),
        probeCard('Send a probe, and watch it cross the mesh. Cut its way, and send another.')));
  });
}

/** @param {Pair} pair */
function styleOf({ a, b, on, ways, margin }) {
  if (!on) return 'cut';
  if (!a.on || !b.on || ways < 2) return 'unusable';
  return margin < GOOD_MARGIN_DB ? 'warn' : 'good';
}

/** @param {Pair} pair */
function linkSwitch({ a, b, on, snr }) {
  return h('button.pill', {
    key: `${a.name} ${b.name}`, type: 'button', role: 'switch', 'aria-checked': on, 'aria-label': `Link between ${a.name} and ${b.name}`,
    style: at(a, b), disabled: !mayWrite(), onclick: () => flip(['links', a.name, b.name], !on),
  }, on ? `${number(snr, 0)} dB` : 'cut');
}

/** @param {Placed} station @param {boolean} isChosen @param {Pair[]} pairs */
function stationButton(station, isChosen, pairs) {
  const { name, on, joined } = station;
  const isSelf = name === node.value?.name;
  const onclick = () => {
    chosen = name;
    redraw();
  };
  return h('button.vertex', {
    key: name, type: 'button', style: at(station), title: name, 'aria-pressed': isChosen, onclick, class: !on || !joined ? 'off' : isSelf ? 'self' : 'near',
  }, h('i'), h('span', { style: labelPlace(station, pairs) }, name, h('small', {}, !on ? 'off' : !joined ? 'not running' : isSelf && 'this node')));
}

function trafficCard() {
  return card('On the air', null, notice(transmissions.error, 'warn'),
    !log.length && h('p.muted', {}, 'Quiet so far. Frames appear as they are sent.'),
    h('ul.list.traffic', {}, log.map(({ sequence, time, from, kind, receptions }) => h('li', { key: sequence },
      h('time.muted', {}, exactClock(time)),
      h('div', {}, h('span', {}, h('strong', {}, from), badge(kind || 'raw'))),
      receptions.some(clashed) && badge('Collided', 'bad'),
      h('small.muted', {}, `heard by ${receptions.filter(arrived).length}`)))));
}
