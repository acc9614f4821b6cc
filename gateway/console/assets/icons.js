import { h } from './dom.js';

// Strokes on a grid of 24.
const PATHS = {
  messages: 'M6 4h12a3 3 0 0 1 3 3v7a3 3 0 0 1-3 3h-7l-5 4v-4a3 3 0 0 1-3-3V7a3 3 0 0 1 3-3zM8 9h8M8 12.5h5',
  mesh: 'M12 3a2.5 2.5 0 1 0 .01 0zM5 16a2.5 2.5 0 1 0 .01 0zM19 16a2.5 2.5 0 1 0 .01 0zM10.8 7.8l-4.6 8.4M13.2 7.8l4.6 8.4M7.5 18.5h9',
  radio: 'M12 8a2 2 0 1 0 .01 0zM12 12v9M8 6a5.7 5.7 0 0 0 0 8M16 6a5.7 5.7 0 0 1 0 8M5 3.5a9.5 9.5 0 0 0 0 13M19 3.5a9.5 9.5 0 0 1 0 13',
  sensors: 'M4 4v16h16M8 15l3.5-5 3.5 3 5-7',
  contacts: 'M12 4a4 4 0 1 0 .01 0zM4.5 20c1-3.5 4-5 7.5-5s6.5 1.5 7.5 5',
  settings: 'M4 7h8M17 7h3M4 17h3M12 17h8M14.5 4.5a2.5 2.5 0 1 0 .01 0zM9.5 14.5a2.5 2.5 0 1 0 .01 0z',
  group: 'M9.5 4 7.5 20M16.5 4l-2 16M5 9h15M4 15h15',
  send: 'M12 19V5M6 11l6-6 6 6',
  attach: 'M17 8v8a5 5 0 0 1-10 0V6.5a3.3 3.3 0 0 1 6.6 0V16a1.6 1.6 0 0 1-3.2 0V8',
  file: 'M6 3h8l5 5v13H6zM14 3v5h5',
  plus: 'M12 5v14M5 12h14',
  close: 'M6 6l12 12M18 6 6 18',
  back: 'M15 5l-7 7 7 7',
  check: 'M5 12.5 9.5 17 19 7.5',
  receipt: 'M2 12.5 6.5 17 16 7.5M12 16.5l.5.5L22 7.5',
  clock: 'M12 3a9 9 0 1 0 .01 0zM12 7v5l3 2',
  alert: 'M12 3.5 21.5 20h-19zM12 10v4M12 17v.1',
  lock: 'M5.5 11h13v9h-13zM8 11V8a4 4 0 0 1 8 0v3',
  unlock: 'M5.5 11h13v9h-13zM8 11V8a4 4 0 0 1 7.6-1.7',
  copy: 'M9 9h11v11H9zM5 15H4V4h11v1',
  edit: 'M4 20l1-4.5L16.5 4 20 7.5 8.5 19zM14 6.5l3.5 3.5',
  trash: 'M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13',
  down: 'M12 4v11M7 10.5l5 5 5-5M5 20h14',
  up: 'M12 16V5M7 9.5l5-5 5 5M5 20h14',
  route: 'M6 16a2.5 2.5 0 1 0 .01 0zM18 3a2.5 2.5 0 1 0 .01 0zM8.5 18.5H16a3.2 3.2 0 0 0 0-6.5H8a3.2 3.2 0 0 1 0-6.5h7.5',
  wifi: 'M2.5 9a14 14 0 0 1 19 0M5.5 12.5a9.5 9.5 0 0 1 13 0M8.7 16a5 5 0 0 1 6.6 0M12 19.5v.1',
};

/** @typedef {keyof typeof PATHS} IconName */

/** @param {IconName} name */
export function icon(name) {
  return h('svg.icon', { viewBox: '0 0 24 24', 'aria-hidden': true }, h('path', { d: PATHS[name] }));
}
