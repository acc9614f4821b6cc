// Views describe the page as a tree, and patch() changes the document to match,
// so that focus, selection and typed text outlast live updates. Strings only
// ever become text nodes.

/**
 * @typedef {(event: never) => unknown} Handler
 * @typedef {Record<string, string | number | boolean | undefined | Handler | Record<string, string>>} Props
 *   Attributes and on* handlers, and also: `key`, which identifies an element in a list; `style`, an object;
 *   `value` and `checked`, which the field is held to; `initial`, its first value; and `created`, called with
 *   the new element.
 * @typedef {{selector: string, props: Props, children: Child[]}} Tag
 * @typedef {Tag | string | number | false | null | undefined} Leaf
 * @typedef {Leaf | Children} Child
 * @typedef {{length: number, [index: number]: Child}} Children
 * @typedef {{node: Element | Text, props: Props, children: Map<string, Shown>}} Shown
 */

const SVG = 'http://www.w3.org/2000/svg';
const NOT_ATTRIBUTES = new Set(['key', 'class', 'style', 'value', 'checked', 'initial', 'created']);

/**
 * Describes an element.
 * @param {string} selector a tag and classes, as in "p.muted"
 * @param {Props} [props]
 * @param {Child[]} children
 * @returns {Tag}
 */
export function h(selector, props = {}, ...children) {
  return { selector, props, children };
}

/**
 * Yields each child with what identifies it from one drawing to the next.
 * @param {Child} child
 * @param {string} place
 * @returns {Generator<[string, Tag | string]>}
 */
function* flatten(child, place) {
  if (child === false || child === null || child === undefined || child === '') return;
  if (typeof child !== 'object') yield [place, String(child)];
  else if ('selector' in child) yield [`${child.props.key === undefined ? place : `#${child.props.key}`} ${child.selector}`, child];
  else for (let i = 0; i < child.length; i++) yield* flatten(child[i], `${place}.${i}`);
}

/**
 * @param {Element} parent
 * @param {Map<string, Shown>} before what the last call returned
 * @param {Child} content
 */
export function patch(parent, before, content) {
  const wanted = new Map(flatten(content, ''));
  for (const [key, shown] of before) if (!wanted.has(key)) shown.node.remove();
  /** @type {Map<string, Shown>} */
  const after = new Map();
  let next = parent.firstChild;
  for (const [key, child] of wanted) {
    const shown = before.get(key) ?? { node: create(parent, child), props: {}, children: new Map() };
    if (shown.node === next) next = next.nextSibling;
    else parent.insertBefore(shown.node, next);
    if (typeof child !== 'string') update(shown, child, !before.has(key));
    else if (shown.node.nodeValue !== child) shown.node.nodeValue = child;
    after.set(key, shown);
  }
  return after;
}

/** @param {Element} parent @param {Tag | string} child */
function create(parent, child) {
  if (typeof child === 'string') return document.createTextNode(child);
  const [tag] = child.selector.split('.');
  return tag === 'svg' || parent.namespaceURI === SVG ? document.createElementNS(SVG, tag) : document.createElement(tag);
}

/** @param {Shown} shown @param {Tag} tag @param {boolean} isNew */
function update(shown, { selector, props, children }, isNew) {
  const element = /** @type {HTMLInputElement} */ (shown.node);
  const classes = [...selector.split('.').slice(1), props.class || ''].join(' ').trim();
  if (classes !== (element.getAttribute('class') ?? '')) element.setAttribute('class', classes);
  for (const name of Object.keys({ ...shown.props, ...props })) {
    const value = props[name];
    if (value === shown.props[name] || NOT_ATTRIBUTES.has(name)) continue;
    if (name.startsWith('on')) Reflect.set(element, name, value || null);
    else if (value === undefined || (value === false && !name.startsWith('aria-'))) element.removeAttribute(name);
    else element.setAttribute(name, value === true && !name.startsWith('aria-') ? '' : String(value));
  }
  // The content security policy forbids the attribute, but not this.
  for (const [name, value] of Object.entries(props.style ?? {})) element.style.setProperty(name, String(value));
  shown.props = props;
  shown.children = patch(element, shown.children, children);
  if (props.value !== undefined && element.value !== String(props.value)) element.value = String(props.value);
  if (props.checked !== undefined) element.checked = Boolean(props.checked);
  if (!isNew) return;
  if (typeof props.initial === 'boolean') element.checked = props.initial;
  else if (props.initial !== undefined) element.value = String(props.initial);
  const created = props.created;
  if (typeof created === 'function') queueMicrotask(() => created(/** @type {never} */ (element)));
}

let draw = () => {};
let scheduled = false;

/**
 * Sets what redraw() calls.
 * @param {() => void} drawPage
 */
export function onRedraw(drawPage) {
  draw = drawPage;
}

/** Draws the page at the next frame, once however often it is asked. */
export function redraw() {
  if (scheduled) return;
  scheduled = true;
  requestAnimationFrame(() => {
    scheduled = false;
    draw();
  });
}

/** Draws the page at once, for what must not lag behind the keyboard. */
export function drawNow() {
  draw();
}

/** @param {Event} event */
export function valueOf(event) {
  return /** @type {HTMLInputElement} */ (event.currentTarget).value;
}
