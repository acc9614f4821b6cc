// Turns what a node knows into a graph, and places it. Places are percentages,
// so that the drawing fits any screen while its text keeps its size.
import { h } from '../dom.js';
import { count, number } from '../format.js';
import { complete, LONG_ADDRESS } from '../state.js';

/** More would be unreadable; the table has them all. */
const MAX_DRAWN_ROUTES = 40;

/**
 * @typedef {{x: number, y: number}} Point
 * @typedef {Point & {address: string, role: string, via?: Vertex}} Vertex `via` is the next vertex towards this node
 * @typedef {{a: Vertex, b: Vertex, style: string, label: string, traced?: boolean}} Edge
 */

/** @param {number} quality from 0 to 1 */
export function toneOf(quality) {
  return quality >= 0.7 ? 'good' : quality >= 0.35 ? 'warn' : 'bad';
}

/** @param {api.Neighbor} neighbor */
export function roleOf({ role }) {
  return role === 'NEIGHBOR_ROLE_PARENT' ? 'parent' : role === 'NEIGHBOR_ROLE_CHILD' ? 'child' : '';
}

/**
 * @param {string} self
 * @param {api.Topology} topology
 * @param {{to: string, result: api.Traceroute} | undefined} trace
 */
export function buildGraph(self, { neighbors, routes, tree }, trace) {
  /** @type {Vertex[]} */
  const vertices = [{ address: self, role: 'this node', x: 0, y: 0 }];
  /** @type {Edge[]} */
  const edges = [];
  // A traceroute and the tree's root may give only the start of a long address.
  const find = (/** @type {string} */ address) => vertices.find((v) => v.address === address)
    ?? vertices.find((v) => Math.max(address.length, v.address.length) > LONG_ADDRESS && (v.address.startsWith(address) || address.startsWith(v.address)));
  /**
   * @param {Vertex} via
   * @param {string} address
   * @param {string} style
   * @param {string} label
   */
  const join = (via, address, style, label) => {
    const vertex = find(address) ?? { address: complete(address), role: '', via, x: 0, y: 0 };
    if (!vertices.includes(vertex)) vertices.push(vertex);
    const edge = edges.find(({ a, b }) => (a === via && b === vertex) || (a === vertex && b === via)) ?? { a: via, b: vertex, style, label };
    if (!edges.includes(edge) && vertex !== via) edges.push(edge);
    return { vertex, edge };
  };

  const parentFirst = [...neighbors].sort((a, b) => Number(roleOf(b) === 'parent') - Number(roleOf(a) === 'parent') || a.address.localeCompare(b.address));
  for (const n of parentFirst) {
    const style = n.usable ? `${toneOf(n.quality)} ${roleOf(n) && 'branch'}` : 'unusable';
    join(vertices[0], n.address, style, n.signal ? `${number(n.signal.snr, 0)} dB` : '').vertex.role = roleOf(n);
  }
  if (trace) {
    const { outward, back } = trace.result;
    for (const { start, hops } of [{ start: self, hops: outward }, { start: trace.to, hops: back }]) {
      // Walked from this node, so that each new vertex hangs from a known one.
      const steps = hops.map((hop, i) => ({ ends: [hops[i - 1]?.address ?? start, hop.address], snr: hop.snr }));
      if (start !== self) steps.reverse().forEach((step) => step.ends.reverse());
      for (const { ends, snr } of steps) {
        join(find(ends[0]) ?? vertices[0], ends[1], 'hop', snr === undefined ? '' : `${number(snr, 0)} dB`).edge.traced = true;
      }
    }
  }
  for (const route of routes.filter((r) => !r.backup).sort((a, b) => a.hops - b.hops).slice(0, MAX_DRAWN_ROUTES)) {
    if (find(route.destination)) continue;
    join(find(route.nextHop) ?? vertices[0], route.destination, route.hops > 2 ? 'far' : 'hop', route.hops > 2 ? count(route.hops - 1, 'hop') : '');
  }
  if (tree?.root) {
    const root = find(tree.root)
      ?? join((tree.parent && find(tree.parent)) || vertices[0], tree.root, 'far', tree.depth > 2 ? count(tree.depth - 1, 'hop') : '').vertex;
    root.role = root.role ? `${root.role}, root` : 'root';
  }
  // Turned so that the first branch points left if it is the parent's, and else right.
  spread(vertices, vertices[0], 0, 2 * Math.PI, 0);
  const turn = (tree?.parent ? Math.PI : 0) - Math.atan2(vertices[1]?.y ?? 0, vertices[1]?.x ?? 0);
  spread(vertices, vertices[0], turn, 2 * Math.PI, 0);
  fit(vertices);
  return { vertices, edges };
}

/**
 * Puts each vertex on the ring of its depth, within its share of the circle.
 * @param {Vertex[]} all
 * @param {Vertex} vertex
 * @param {number} start
 * @param {number} angle
 * @param {number} depth
 */
function spread(all, vertex, start, angle, depth) {
  const below = (/** @type {Vertex} */ v) => all.filter((other) => other.via === v);
  /** @type {(v: Vertex) => number} */
  const leaves = (v) => Math.max(1, below(v).reduce((sum, child) => sum + leaves(child), 0));
  // The first ring is the widest step, since it has the most to show.
  const radius = depth && depth + 0.3;
  vertex.x = radius * Math.cos(start + angle / 2);
  vertex.y = radius * Math.sin(start + angle / 2);
  // Beyond the first ring a wider fan would fold back across the middle.
  const fan = depth ? Math.min(angle, Math.PI / 2) : angle;
  let next = start + (angle - fan) / 2;
  for (const child of below(vertex)) {
    const share = (fan * leaves(child)) / leaves(vertex);
    spread(all, child, next, share, depth + 1);
    next += share;
  }
}

/**
 * Scales points to 0..100, with their longer side along the screen's.
 * @param {Point[]} points
 */
export function fit(points) {
  const range = (/** @type {'x' | 'y'} */ axis) => {
    const low = Math.min(...points.map((p) => p[axis]));
    return { low, size: Math.max(...points.map((p) => p[axis])) - low };
  };
  const [x, y] = [range('x'), range('y')];
  const turn = (x.size >= y.size) !== isWide();
  const scale = (/** @type {number} */ value, /** @type {typeof x} */ { low, size }) => (size < 1e-6 ? 50 : (100 * (value - low)) / size);
  for (const p of points) {
    const [across, down] = [scale(p.x, x), scale(p.y, y)];
    [p.x, p.y] = turn ? [down, across] : [across, down];
  }
}

/**
 * The style that puts an element at a point, or midway between two.
 * @param {Point} a
 * @param {Point} [b]
 */
export function at(a, b = a) {
  return { left: `${(a.x + b.x) / 2}%`, top: `${(a.y + b.y) / 2}%` };
}

/**
 * The classes of a drawing: one of a single row needs little height.
 * @param {Point[]} points
 * @param {boolean} crowded
 */
export function shapeOf(points, crowded) {
  return `${points.every((p) => p.y === points[0].y) ? 'flat' : ''} ${crowded ? 'crowded' : ''}`;
}

/** Where a label may lie from its point, with the best first. */
const SIDES = [[0, 1], [0, -1], [1, 0], [-1, 0], [1, 1], [-1, 1], [1, -1], [-1, -1]];

/**
 * The style that puts a point's label where it covers least of the point's lines.
 * Sizes are in pixels, of a typical label and drawing.
 * @param {Point} point
 * @param {{a: Point, b: Point}[]} lines
 */
export function labelPlace(point, lines) {
  const [perX, perY] = isWide() ? [5.4, 3] : [2.5, 3.6];
  const ends = lines.filter(({ a, b }) => a === point || b === point).map(({ a, b }) => (a === point ? b : a));
  const scored = SIDES.map(([dx, dy]) => {
    const gap = dx && dy ? 10 : 18;
    const [x, y] = [dx * (gap + 36), dy * (gap + 16)];
    /** @param {Point} end @param {number} along @param {number} margin */
    const covers = (end, along, margin) =>
      Number(Math.abs((end.x - point.x) * perX * along - x) < 36 + 2 * margin && Math.abs((end.y - point.y) * perY * along - y) < 16 + margin);
    const outside = (dx > 0 && point.x > 85) || (dx < 0 && point.x < 15);
    // The middle of a line counts most, since it has a label of its own.
    const cost = ends.reduce((sum, end) => sum + 3 * covers(end, 0.5, 9) + [0.1, 0.2, 0.3, 0.4, 0.7].filter((along) => covers(end, along, 0)).length, 0);
    return { cost: outside ? Infinity : cost, style: { '--dx': String(dx), '--dy': String(dy), '--gap': `${gap}px` } };
  });
  return scored.reduce((best, side) => (side.cost < best.cost ? side : best)).style;
}

function isWide() {
  return innerWidth > 760;
}

/** @param {Point} a @param {Point} b @param {string} style */
export function line(a, b, style) {
  return h('line', { class: style, x1: `${a.x}%`, y1: `${a.y}%`, x2: `${b.x}%`, y2: `${b.y}%` });
}

/** @param {[string, string][]} entries the style of a line, and what it means */
export function legend(entries) {
  return h('ul.legend', {}, entries.map(([style, meaning]) =>
    h('li', {}, h('svg.lines', { 'aria-hidden': true }, line({ x: 10, y: 50 }, { x: 90, y: 50 }, style)), meaning)));
}
