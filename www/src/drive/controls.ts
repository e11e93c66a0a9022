// Buttons and dialogs whose every use ends in words on the screen.

import { element, messageOf } from '../dom.js'

/** It resolves with what to say, if its result does not show by itself. */
export type Action = () => unknown

/** For so long the words may cover what is under them. */
const FRESH_FOR = { result: 5000, failure: 15_000 }

export class Outcome {
  #fading: ReturnType<typeof setTimeout> | undefined
  readonly node = element('p', { className: 'outcome', role: 'status' })

  say(words: string, failed = false): void {
    this.node.textContent = words
    this.node.classList.toggle('failed', failed)
    this.node.classList.add('fresh')
    clearTimeout(this.#fading)
    this.#fading = setTimeout(() => this.node.classList.remove('fresh'), FRESH_FOR[failed ? 'failure' : 'result'])
  }

  fail(thrown: unknown): void {
    this.say(messageOf(thrown), true)
  }

  async of(action: Action): Promise<void> {
    this.say('')
    try {
      const words = await action()
      if (typeof words === 'string') this.say(words)
    } catch (thrown) {
      this.fail(thrown)
    }
  }

  button(label: string, action: Action, className = ''): HTMLButtonElement {
    const button = element('button', { type: 'button', className }, label)
    button.onclick = () => this.#whileBusy(button, action)
    return button
  }

  /** A row's buttons, which wrap together. */
  buttons(actions: Record<string, Action>): HTMLElement {
    const buttons = Object.entries(actions).map(([label, action]) => this.button(label, action, 'small'))
    return element('div', { className: 'buttons' }, ...buttons)
  }

  form(label: string, action: Action, ...fields: Node[]): HTMLFormElement {
    const button = element('button', { type: 'submit', className: 'primary' }, label)
    const form = element('form', {}, ...fields, button, ' ')
    form.onsubmit = (event) => {
      event.preventDefault()
      this.#whileBusy(button, action)
    }
    return form
  }

  /** A button that is really disabled loses the focus. */
  async #whileBusy(button: HTMLButtonElement, action: Action): Promise<void> {
    if (button.ariaDisabled) return
    button.ariaDisabled = 'true'
    await this.of(action)
    button.ariaDisabled = null
  }
}

export class Dialog {
  readonly outcome = new Outcome()
  readonly closer = element('button', { type: 'button', onclick: () => this.close() }, 'Close')
  readonly #node: HTMLDialogElement
  readonly #life = new AbortController()
  /** It fires when the dialog closes. */
  readonly signal = this.#life.signal

  constructor(title: string) {
    this.#node = element('dialog', { className: 'drive', ariaLabel: title }, element('h2', {}, title))
  }

  /** Resolves once it is closed. */
  show(...content: Node[]): Promise<void> {
    this.#node.append(...content, this.outcome.node)
    document.body.appendChild(this.#node).showModal()
    return new Promise((resolve) => {
      this.#node.onclose = () => {
        this.#life.abort()
        resolve(this.#node.remove())
      }
    })
  }

  close(): void {
    this.#node.close()
  }
}

/** Asks until `action` succeeds or the person gives up, and resolves with what the action has to say. */
export async function ask(title: string, verb: string, fields: Node[], action: Action): Promise<unknown> {
  const dialog = new Dialog(title)
  let working: Promise<unknown> | undefined
  const submit = async () => {
    working = (async () => action())()
    await working.catch((thrown) => {
      working = undefined
      throw thrown
    })
    dialog.close()
  }
  const form = dialog.outcome.form(verb, submit, ...fields)
  form.append(Object.assign(dialog.closer, { textContent: 'Cancel' }))
  await dialog.show(form)
  return working
}

/** Pages on plain HTTP have no clipboard. A click selects the whole link anyway. */
export const copying = (link: string): Record<string, Action> =>
  navigator.clipboard ? { Copy: () => navigator.clipboard.writeText(link).then(() => 'Copied.') } : {}

export const labelled = (label: string, field: HTMLElement) => element('label', {}, label, field)
export const note = (words: string) => element('p', { className: 'note' }, words)
/** The marks keep a name that reads from the right from turning the sentence round. */
export const quoted = (name: string) => `"\u2068${name}\u2069"`
