// The latest value of each sensor, and its history.
import { Resource } from '../api.js';
import { h, redraw, valueOf } from '../dom.js';
import { count, reading, when } from '../format.js';
import { href, nameOf } from '../state.js';
import { badge, button, card, empty, input, loaded, named, page, save, tile } from '../ui.js';
import { plot, sparkline } from './plot.js';

/** Each small plot costs a request, so only the first sensors shown have one. */
const MAX_SPARKLINES = 24;
const SPARKLINE_VALUES = 40;
const PLOT_VALUES = 1000;
const MAX_HISTORIES = 100;

/** @type {Resource<{sensors: api.SensorValue[], nextPageToken: string}>} */
const latest = new Resource('sensors', 2000);
/** @type {Map<string, {messageId: string, resource: Resource<{values: api.SensorValue[]}>}>} */
const histories = new Map();
let filter = '';

/**
 * A sensor's values, read again whenever it has a new one.
 * @param {api.SensorValue} sensor
 * @param {number} size
 */
function historyOf({ address, name, messageId }, size) {
  const path = `sensors/${encodeURIComponent(address)}/${encodeURIComponent(name)}?pageSize=${size}`;
  const history = histories.get(path) ?? { messageId, resource: new Resource(path, Infinity) };
  histories.delete(path);
  histories.set(path, history);
  if (histories.size > MAX_HISTORIES) histories.delete(histories.keys().next().value);
  if (history.messageId !== messageId) {
    history.messageId = messageId;
    history.resource.refresh();
  }
  return history.resource;
}

/** @param {api.SensorValue[]} values */
function samplesOf(values) {
  return values.map(({ time, value }) => ({ time: Date.parse(time), value })).sort((a, b) => a.time - b.time);
}

/** @param {string[]} route */
export function sensorsView([address, name]) {
  const oninput = (/** @type {Event} */ event) => {
    filter = valueOf(event);
    redraw();
  };
  const search = (latest.value?.sensors.length ?? 0) > 8 && input('filter', { type: 'search', placeholder: 'Find a sensor', 'aria-label': 'Find a sensor', value: filter, oninput });
  return page('Sensors', search, loaded(latest, ({ sensors, nextPageToken }) => {
    if (!sensors.length) {
      return h('div.card', {}, empty('sensors', 'No readings yet', 'Values that other nodes send to this one appear here. To send one, post this to /v1/messages on another node:',
        h('code.sample', {}, '{"to": "ADDRESS", "readings": {"values": [{"name": "temperature", "value": 21.5}]}}')));
    }
    const shown = sensors.filter((s) => `${nameOf(s.address)} ${s.address} ${s.name}`.toLowerCase().includes(filter.trim().toLowerCase()));
    const chosen = sensors.find((s) => s.address === address && s.name === name) ?? shown[0];
    return [
      chosen ? detail(chosen) : h('p.muted', {}, 'Nothing matches.'),
      h('div.tiles.sensors', {}, shown.map((sensor, i) => h('a.tile', {
        key: `${sensor.address} ${sensor.name}`, href: href('sensors', sensor.address, sensor.name), 'aria-current': sensor === chosen,
        onclick: () => document.querySelector('main')?.scrollTo(0, 0),
      },
      h('span', {}, sensor.name, sensor.expired && badge('Expired', 'warn')),
      h('strong', {}, reading(sensor.value)),
      sparkline(samplesOf((i < MAX_SPARKLINES && historyOf(sensor, SPARKLINE_VALUES).read()?.values) || [])),
      h('small.muted', {}, named(sensor.address), ` · ${when(sensor.time)}`)))),
      nextPageToken && h('p.muted', {}, `These are the first ${count(sensors.length, 'sensor')}; /v1/sensors lists the rest.`),
    ];
  }));
}

/** @param {api.SensorValue} sensor */
function detail(sensor) {
  const history = historyOf(sensor, PLOT_VALUES);
  // Times and numbers only, so no cell can be a formula.
  const download = () => save(`${sensor.name}.csv`,
    ['time,value', ...samplesOf(history.value?.values ?? []).map((s) => `${new Date(s.time).toISOString()},${s.value}`), ''].join('\r\n'));
  return card(`${sensor.name} at ${nameOf(sensor.address)}`, button('CSV', download, { class: 'small', disabled: !history.value }, 'down'),
    loaded(history, ({ values }) => {
      const numbers = values.map((v) => v.value);
      return values.length > 0 && [
        plot(samplesOf(values), `History of ${sensor.name}`),
        h('div.figures', {},
          tile('Lowest', reading(Math.min(...numbers))), tile('Highest', reading(Math.max(...numbers))),
          tile('Mean', reading(Number(numbers.reduce((sum, n) => sum + n / numbers.length, 0).toPrecision(4)))), tile('Values', values.length)),
      ];
    }));
}
