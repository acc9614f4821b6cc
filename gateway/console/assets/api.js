// Talks to the public API. Whatever a drawing reads is kept fresh, and whatever it
// stops reading is dropped, as is everything while the tab is hidden: a browser
// has only six connections to a host for all of its tabs.
import { redraw } from './dom.js';

const TICK_MS = 500;
const RETRY_MS = 2000;
const READ_TIMEOUT_MS = 15_000;
const WRITE_TIMEOUT_MS = 60_000;
// Marks a poll as not sampled, or polls would bury the traces of messages.
const UNTRACED = `00-${'1'.repeat(32)}-${'1'.repeat(16)}-00`;

/** How the browser stands with the gateway. */
export const link = {
  /** @type {api.Session | undefined} */
  session: undefined,
  needsToken: false,
  offline: false,
};

/**
 * @template T
 * @param {string} method
 * @param {string} path under /v1
 * @param {object} [body] sent as JSON, unless it is a file
 * @param {AbortSignal} [signal] takes the place of the timeout
 * @returns {Promise<T>}
 */
export async function call(method, path, body, signal) {
  const reads = method === 'GET' || path === 'estimate';
  const timeout = new AbortController();
  const timer = setTimeout(() => timeout.abort(), reads ? READ_TIMEOUT_MS : WRITE_TIMEOUT_MS);
  let response, text;
  try {
    response = await fetch(`v1/${path}`, {
      method,
      headers: reads ? { traceparent: UNTRACED } : {},
      body: body instanceof Blob ? body : JSON.stringify(body),
      signal: signal ?? timeout.signal,
    });
    text = await response.text();
  } catch {
    if (signal?.aborted) throw new Error('Stopped.');
    link.offline = true;
    throw new Error('The node does not answer.');
  } finally {
    clearTimeout(timer);
    redraw();
  }
  let answer;
  try {
    answer = JSON.parse(text);
  } catch {
    link.offline = true;
    throw new Error(`Something other than the node answered, with status ${response.status}.`);
  }
  link.offline = false;
  if (response.status === 401) Object.assign(link, { session: undefined, needsToken: true });
  if (!response.ok) throw new Error(answer.message || `The node answered with status ${response.status}.`);
  return answer;
}

/** @param {unknown} error */
export function explain(error) {
  return error instanceof Error ? error.message : String(error);
}

/** @typedef {{tend(): void, drop(): void}} Live */

/** @type {Set<Live>} */
let wanted = new Set();

/**
 * Runs a drawing, and keeps alive just what it reads.
 * @param {() => void} draw
 */
export function track(draw) {
  const before = wanted;
  wanted = new Set();
  draw();
  for (const live of before) if (!wanted.has(live)) live.drop();
  tend();
}

/** A page that was left may be kept for the Back button, with its connections. */
let left = false;

function tend() {
  for (const live of wanted) {
    if (document.hidden || left) live.drop();
    else live.tend();
  }
}
setInterval(tend, TICK_MS);
document.addEventListener('visibilitychange', tend);
for (const type of ['pagehide', 'pageshow']) {
  addEventListener(type, () => {
    left = type === 'pagehide';
    tend();
  });
}

/**
 * A route that is polled while it is shown. Its last value outlasts an error.
 * @template T
 */
export class Resource {
  /** @type {T | undefined} */
  value;
  error = '';
  #due = 0;
  #pending = 0;
  #latest = 0;

  /**
   * @param {string} path
   * @param {number} everyMs
   * @param {(value: T) => void} [arrived]
   */
  constructor(path, everyMs, arrived) {
    this.path = path;
    this.everyMs = everyMs;
    this.arrived = arrived;
  }

  /** Returns the value, if there is one yet, and keeps it fresh. */
  read() {
    wanted.add(this);
    return this.value;
  }

  async refresh() {
    const turn = ++this.#latest;
    this.#pending++;
    try {
      const value = /** @type {T} */ (await call('GET', this.path));
      if (turn !== this.#latest) return;
      [this.value, this.error] = [value, ''];
      this.arrived?.(value);
    } catch (error) {
      if (turn === this.#latest) this.error = explain(error);
    } finally {
      this.#pending--;
      this.#due = performance.now() + (this.error ? RETRY_MS : this.everyMs);
    }
  }

  tend() {
    if (!this.#pending && performance.now() >= this.#due) this.refresh();
  }

  drop() {
    this.#due = 0;
  }
}

/**
 * Server-sent events that are followed while they are shown.
 * @template T
 */
export class Stream {
  error = '';
  /** @type {EventSource | undefined} */
  #source;
  #opening = false;
  #dropped = false;
  #due = 0;

  /**
   * @param {{path: () => string | Promise<string>, each: (item: T) => void, opened?: () => void, refused?: () => void}} handlers
   *   `path` is asked before each connection. `refused` tells that the gateway turned it down.
   */
  constructor(handlers) {
    this.handlers = handlers;
  }

  follow() {
    wanted.add(this);
  }

  async tend() {
    this.#dropped = false;
    // A connection that died in silence would never say so itself.
    if (link.offline) return this.drop();
    if (this.#source || this.#opening || performance.now() < this.#due) return;
    this.#opening = true;
    try {
      const path = await this.handlers.path();
      if (!this.#dropped) this.#open(path);
    } catch (error) {
      this.#fail(explain(error));
    } finally {
      this.#opening = false;
    }
  }

  /** @param {string} path */
  #open(path) {
    const source = (this.#source = new EventSource(`v1/${path}`));
    source.onopen = () => {
      this.error = '';
      this.handlers.opened?.();
      redraw();
    };
    source.onmessage = (event) => this.handlers.each(JSON.parse(event.data));
    source.onerror = (event) => {
      if (source.readyState === EventSource.CLOSED || event instanceof MessageEvent) this.handlers.refused?.();
      this.#fail('Live updates are interrupted. Trying again.');
    };
  }

  /** @param {string} error */
  #fail(error) {
    this.drop();
    this.error = error;
    this.#due = performance.now() + RETRY_MS;
    redraw();
  }

  drop() {
    this.#dropped = true;
    this.#source?.close();
    this.#source = undefined;
  }
}

/** Something that the user set going: it runs once at a time, and keeps its error. */
export class Task {
  busy = false;
  error = '';

  /** @param {() => Promise<unknown>} work */
  async run(work) {
    if (this.busy) return;
    [this.busy, this.error] = [true, ''];
    redraw();
    try {
      await work();
    } catch (error) {
      this.error = explain(error);
    }
    this.busy = false;
    redraw();
  }
}
