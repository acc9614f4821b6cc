// The duty budget, the channel, and frames as they pass.
import { Resource, Stream } from '../api.js';
import { h, redraw, valueOf } from '../dom.js';
import { count, decode, duration, exactClock, hex, modem, number, percent, seconds, signal } from '../format.js';
import { icon } from '../icons.js';
import { mac } from '../state.js';
import { badge, button, card, copyable, counters, empty, facts, input, loaded, meter, notice, page, tile } from '../ui.js';
import { sparkline } from './plot.js';

const MAX_FRAMES = 200;
const MAX_LOAD_SAMPLES = 150;

/** @type {import('./plot.js').Sample[]} */
let loads = [];
/** @type {Resource<api.Radio>} */
export const radio = new Resource('radio', 2000, ({ channelLoad }) => {
  loads = [...loads, { time: performance.now(), value: channelLoad }].slice(-MAX_LOAD_SAMPLES);
});

/**
 * Newest first.
 * @type {api.Frame[]}
 */
let frames = [];
/**
 * What stays on the screen while it is paused.
 * @type {api.Frame[] | undefined}
 */
let frozen;
let filter = '';
let opened = '';

/**
 * The sequence alone starts again with radiod.
 * @param {api.Frame} frame
 */
const keyOf = (frame) => `${frame.sequence} ${frame.time}`;

/** @type {Resource<{frames: api.Frame[]}>} */
const recent = new Resource(`radio/frames?limit=${MAX_FRAMES}`, Infinity, (list) => {
  const newest = list.frames.at(-1);
  const since = frames.filter((f) => !newest || (Number(f.sequence) > Number(newest.sequence) && Date.parse(f.time) >= Date.parse(newest.time)));
  frames = [...since, ...[...list.frames].reverse()].slice(0, MAX_FRAMES);
});

/** @type {Stream<api.Frame>} */
const stream = new Stream({
  path: () => 'radio/frames/stream',
  // Frames have no cursor, so the list fills whatever gap there was.
  opened: () => recent.refresh(),
  each(frame) {
    if (!frames.some((f) => keyOf(f) === keyOf(frame))) frames = [frame, ...frames].slice(0, MAX_FRAMES);
    redraw();
  },
});

export function radioView() {
  stream.follow();
  return page('Radio', null,
    loaded(radio, (r) => [notice(r.problem), r.warnings.map((warning) => notice(warning, 'warn')), summary(r)]),
    frameCard(),
    counters('Radio counters', radio.value?.counters ?? []),
    counters('Channel access counters', mac.value?.counters ?? []));
}

/** @param {api.Radio} r */
function summary(r) {
  const { limit = 1, used, left, reserve } = r.duty ?? {};
  const spent = seconds(used) / (limit * 3600);
  const queue = mac.read();
  const note = (/** @type {string} */ text) => h('small.muted', {}, text);
  const onlyReserve = seconds(left) <= seconds(reserve);
  return h('div.tiles', {},
    tile('Duty budget', limit < 1 ? `${duration(left)} left` : 'No limit',
      meter(spent, 'Duty budget used', onlyReserve ? 'bad' : spent > 0.7 ? 'warn' : 'good'),
      note(`${duration(used)} used in the last hour${limit < 1 ? ` · limit ${percent(limit)}` : ''}${onlyReserve ? '. The rest is for acknowledgements' : ''}`)),
    tile('Channel load', percent(r.channelLoad), loads.length > 1 ? sparkline(loads, 0, 0.1) : meter(r.channelLoad, 'Channel load'), note('of the last minute')),
    tile('Send queue', queue && count(queue.queueLength, 'frame'),
      queue && [meter(queue.queueLength / (queue.queueLimit || 1), 'Queue used'), note(`${queue.mac.toUpperCase()}, room for ${queue.queueLimit}`)]),
    tile(r.chip === 'ether' ? 'Virtual air' : r.board || r.chip, `${number(r.modem.frequencyHz / 1e6, 4)} MHz`,
      note(modem(r.modem)), note([`${r.modem.powerDbm} dBm`, r.region].filter(Boolean).join(' · '))));
}

function frameCard() {
  const wanted = filter.trim().toLowerCase();
  const shown = (frozen ?? frames).filter((f) => `${f.kind} ${f.summary}`.toLowerCase().includes(wanted));
  const oninput = (/** @type {Event} */ event) => {
    filter = valueOf(event);
    redraw();
  };
  const pause = () => {
    frozen = frozen ? undefined : frames;
    redraw();
  };
  return card('Frames',
    [input('filter', { type: 'search', placeholder: 'Filter', 'aria-label': 'Filter the frames', value: filter, oninput }), button(frozen ? 'Resume' : 'Pause', pause)],
    notice(stream.error, 'warn'),
    loaded(recent, () => shown.length
      ? h('ol.frames', {}, shown.map(frameRow))
      : empty('radio', wanted ? 'No frame matches' : 'Nothing on the air yet', 'Frames appear here as this radio sends and hears them.')));
}

/** @param {api.Frame} frame */
function frameRow(frame) {
  const key = keyOf(frame);
  const heard = frame.direction === 'DIRECTION_IN';
  const bytes = decode(frame.data);
  const onclick = () => {
    opened = opened === key ? '' : key;
    redraw();
  };
  return h('li', { key },
    h('button.frame', { type: 'button', 'aria-expanded': opened === key, onclick },
      h('time.muted', {}, exactClock(frame.time)),
      h('span.way', { class: !heard && 'out' }, icon(heard ? 'down' : 'up'), heard ? 'Heard' : 'Sent'),
      badge(frame.kind || 'unknown', frame.kind ? '' : 'warn'),
      h('code', {}, frame.summary || hex(bytes.slice(0, 32))),
      h('span.muted.size', {}, heard && h('span.rssi', {}, `${number(frame.rssi, 0)} dBm · `), `${bytes.length} B`)),
    opened === key && facts([
      ['Fields', frame.summary && h('code', {}, frame.summary)], ['Airtime', duration(frame.airtime)],
      ['Signal', heard && signal(frame)], ['Bytes', copyable(hex(bytes), 'the bytes')],
    ]));
}
