// Ping and traceroute.
import { call, Task } from '../api.js';
import { h, redraw, valueOf } from '../dom.js';
import { duration, number, signal } from '../format.js';
import { can, complete, contactOf, mayWrite, resolve } from '../state.js';
import { addressInput, button, card, facts, field, named, notice } from '../ui.js';

export const probe = {
  target: '',
  task: new Task(),
  stop: new AbortController(),
  /** @type {{to: string, result: api.Traceroute} | undefined} */
  trace: undefined,
  /** @type {api.Ping | undefined} */
  ping: undefined,
};

/** @param {string} address */
export function aim(address) {
  probe.target = contactOf(address)?.name ?? address;
  redraw();
}

/** @param {'ping' | 'traceroute'} kind */
function startProbe(kind) {
  probe.task.run(async () => {
    if (!probe.target.trim()) throw new Error('Give the name or address of a node.');
    const to = resolve(probe.target);
    Object.assign(probe, { stop: new AbortController(), ping: undefined, trace: undefined });
    if (kind === 'ping') probe.ping = await call('POST', kind, { to }, probe.stop.signal);
    else probe.trace = { to, result: await call('POST', kind, { to }, probe.stop.signal) };
  });
}

/** @param {string} hint */
export function probeCard(hint) {
  if (!mayWrite() || !(can('ping') || can('traceroute'))) return null;
  const { task, trace, ping } = probe;
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    startProbe(can('traceroute') ? 'traceroute' : 'ping');
  };
  const oninput = (/** @type {Event} */ event) => {
    probe.target = valueOf(event);
    redraw();
  };
  /** @param {string} title @param {api.Hop[]} hops */
  const path = (title, hops) => hops.length > 0 && h('div', {}, h('h3', {}, title), h('ol.hops', {}, hops.map((hop) =>
    h('li', {}, named(complete(hop.address)), h('span.muted', {}, hop.snr !== undefined && `${number(hop.snr)} dB`)))));
  return card('Test the way to a node', null,
    h('form.stack', { onsubmit },
      field('Node', addressInput('target', { value: probe.target, oninput })),
      h('div.row', {},
        can('traceroute') && h('button.button.primary', { 'aria-busy': task.busy }, 'Traceroute'),
        can('ping') && button('Ping', () => startProbe('ping'), { 'aria-busy': task.busy }),
        task.busy && button('Stop', () => probe.stop.abort()))),
    notice(task.error),
    h('div.stack', { role: 'status' },
      task.busy && h('div.loading', {}, h('span.spinner'), 'Waiting for the answer…'),
      ping && facts([['Answer from', named(ping.from)], ['Round trip', duration(ping.roundTrip)], ['Hops', ping.hops], ['Last hop', signal(ping.signal)]]),
      trace && [facts([['Round trip', duration(trace.result.roundTrip)]]), path('Out', trace.result.outward), path('Back', trace.result.back)],
      !task.busy && !ping && !trace && h('p.muted', {}, hint)));
}
