// Writing a message, with its cost as it is typed.
import { call, explain, link, Task } from '../api.js';
import { drawNow, h, redraw, valueOf } from '../dom.js';
import { count, duration, encode, hex } from '../format.js';
import { icon } from '../icons.js';
import { can, href, isMany, nameOf, node } from '../state.js';
import { add } from '../threads.js';
import { attempt, field, filePicker, iconButton, input, notice, select } from '../ui.js';

const ESTIMATE_PAUSE_MS = 150;

class Draft {
  text = '';
  /** @type {{name: string, size: number, data: string} | undefined} */
  file;
  showsOptions = false;
  options = { priority: '', deadline: '', hopLimit: '' };
  /** Stays the same until the draft changes, so that sending again after a lost answer makes no second message. */
  key = '';
  airtime = '';
  refusal = '';
  timer = 0;
  sending = new Task();

  /** @param {string} to */
  constructor(to) {
    this.to = to;
  }

  get size() {
    return this.file?.size ?? new TextEncoder().encode(this.text).length;
  }

  get limit() {
    return node.value?.capabilities[isMany(this.to) ? 'maxGroupBytes' : 'maxBytes'] ?? 0;
  }

  get sendable() {
    return (this.file !== undefined || this.text.trim() !== '') && this.size <= this.limit;
  }

  /** @returns {api.SendRequest} */
  get request() {
    const { priority, deadline, hopLimit } = this.options;
    return {
      to: this.to, ...(this.file ? { data: this.file.data } : { text: this.text }),
      priority: priority || undefined, deadline: deadline || undefined, hopLimit: hopLimit ? Number(hopLimit) : undefined,
    };
  }

  changed() {
    this.key = hex(crypto.getRandomValues(new Uint8Array(16)));
    this.sending.error = this.refusal = '';
    clearTimeout(this.timer);
    if (this.sendable && !link.offline) this.timer = setTimeout(() => this.estimate(), ESTIMATE_PAUSE_MS);
    else this.airtime = '';
    drawNow();
  }

  async estimate() {
    const key = this.key;
    try {
      /** @type {api.Estimate} */
      const cost = await call('POST', 'estimate', this.request);
      if (key === this.key) this.airtime = duration(cost.airtime);
    } catch (error) {
      if (key === this.key && !link.offline) [this.airtime, this.refusal] = ['', explain(error)];
    }
  }

  /** @param {File} file */
  async attach(file) {
    if (file.size > this.limit) {
      throw new Error(`That file has ${count(file.size, 'byte')}, and a message here holds ${count(this.limit, 'byte')}.`);
    }
    this.file = { name: file.name, size: file.size, data: encode(new Uint8Array(await file.arrayBuffer())) };
    this.changed();
  }

  send() {
    if (!this.sendable) return;
    this.sending.run(async () => {
      const request = this.request;
      /** @type {api.Message} */
      const message = await call('POST', 'messages', { ...request, idempotencyKey: this.key });
      add(message);
      // Whatever was typed meanwhile stays.
      if (request.text === undefined) this.file = undefined;
      else if (this.text.startsWith(request.text)) this.text = this.text.slice(request.text.length);
      this.changed();
      document.querySelector('.history')?.scrollTo(0, 0);
      if (message.to !== this.to) location.replace(href('messages', message.to));
    });
  }
}

/** @type {Map<string, Draft>} */
const drafts = new Map();

/** @param {Draft} draft */
function options(draft) {
  const bound = (/** @type {keyof Draft['options']} */ name) => ({
    value: draft.options[name],
    oninput(/** @type {Event} */ event) {
      draft.options[name] = valueOf(event);
      draft.changed();
    },
  });
  return h('div.fields', {},
    field('Priority', select([['PRIORITY_HIGH', 'High'], ['', 'Normal'], ['PRIORITY_LOW', 'Low']], bound('priority'))),
    field('Keep trying for', select([['60s', '1 minute'], ['600s', '10 minutes'], ['3600s', '1 hour'], ['', '1 day'], ['604800s', '1 week']], bound('deadline'))),
    can('hopLimit') && field('Most relays', input('hopLimit', { type: 'number', min: 0, max: 255, placeholder: 'Default', ...bound('hopLimit') })));
}

/** @param {string} to */
export function composer(to) {
  const draft = drafts.get(to) ?? new Draft(to);
  drafts.set(to, draft);
  const { size, limit, file } = draft;
  // A touch keyboard has no Shift+Enter, and should not open unasked.
  const hasKeyboard = !matchMedia('(pointer: coarse)').matches;
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    draft.send();
  };
  const text = h('textarea', {
    rows: Math.min(6, draft.text.split('\n').length), dir: 'auto', value: draft.text, placeholder: `Write to ${nameOf(to)}`,
    'aria-label': 'Message', 'aria-describedby': 'cost',
    created: (/** @type {HTMLElement} */ element) => hasKeyboard && element.focus(),
    oninput(/** @type {Event} */ event) {
      draft.text = valueOf(event);
      draft.changed();
    },
    onkeydown(/** @type {KeyboardEvent} */ event) {
      if (event.key === 'Enter' && hasKeyboard && !event.shiftKey && !event.isComposing) onsubmit(event);
    },
  });
  const detach = () => {
    draft.file = undefined;
    draft.changed();
  };
  const toggleOptions = () => {
    draft.showsOptions = !draft.showsOptions;
    redraw();
  };
  return h('form.composer', { onsubmit },
    notice(draft.sending.error || draft.refusal),
    draft.showsOptions && options(draft),
    h('div.write', {},
      can('data') && [
        iconButton('attach', 'Attach a file', () => document.getElementById('attachment')?.click()),
        filePicker('attachment', (chosen) => attempt(() => draft.attach(chosen))),
      ],
      file ? h('span.attached', {}, icon('file'), h('bdi', {}, file.name), iconButton('close', 'Remove the file', detach)) : text,
      iconButton('settings', 'Sending options', toggleOptions, { 'aria-expanded': draft.showsOptions, class: Object.values(draft.options).some(Boolean) && 'set' }),
      h('button.tool.send', { 'aria-label': 'Send', title: 'Send', disabled: !draft.sendable, 'aria-busy': draft.sending.busy }, icon('send'))),
    h('small.cost', { id: 'cost', class: size > limit && 'bad' },
      `${size.toLocaleString('en')} of ${count(limit, 'byte')}`,
      size > limit ? ` · ${count(size - limit, 'byte')} too long` : draft.airtime && ` · ${draft.airtime} on air per hop`));
}
