// Small helpers for the page. Text only ever goes in as text.

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  return document.getElementById(id) as T
}

export function element<K extends keyof HTMLElementTagNameMap>(
  tag: K,
  properties: Partial<HTMLElementTagNameMap[K]>,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[K] {
  const made = Object.assign(document.createElement(tag), properties)
  made.append(...children)
  return made
}

export function messageOf(thrown: unknown): string {
  const { message } = thrown as Error
  return `${message.charAt(0).toUpperCase()}${message.slice(1)}.`
}

/** Runs an action, and shows its failure in the alert with this id. */
export async function attempt(action: () => unknown, alertId = 'problem'): Promise<void> {
  const alert = byId(alertId)
  alert.hidden = true
  try {
    await action()
  } catch (thrown) {
    Object.assign(alert, { hidden: false, textContent: messageOf(thrown) })
  }
}

export function onSubmit(formId: string, action: () => unknown, alertId?: string): void {
  byId(formId).onsubmit = (event) => {
    event.preventDefault()
    attempt(action, alertId)
  }
}

/** A line in a list: a title, a note, buttons, and a progress bar while one of them works. */
export class Row {
  readonly item: HTMLLIElement
  readonly #note = element('span', { className: 'note' })

  constructor(title: Node | string, note: string) {
    this.item = element('li', {}, element('div', { className: 'label' }, element('bdi', {}, title), this.#note))
    this.say(note)
  }

  say(note: string, failed = false): void {
    Object.assign(this.#note, { textContent: note, className: failed ? 'note failed' : 'note' })
  }

  button(label: string, action: () => unknown): this {
    const button = element('button', { type: 'button' }, label)
    button.onclick = async () => {
      button.disabled = true
      try {
        await action()
      } catch (thrown) {
        this.say(messageOf(thrown), true)
      }
      button.disabled = false
    }
    this.item.append(button)
    return this
  }

  async withProgress<T>(work: (show: (done: number, total?: number) => void) => Promise<T>): Promise<T> {
    const bar = this.item.appendChild(element('progress', { ariaLabel: 'Progress' }))
    try {
      return await work((done, total) => Object.assign(bar, { max: total || 1, value: done }))
    } finally {
      bar.remove()
    }
  }
}

export function formatSize(bytes: number): string {
  const unit = Math.min(4, Math.floor(Math.log10(bytes || 1) / 3))
  return count(Number((bytes / 1000 ** unit).toPrecision(3)), 'byte').replace(
    /bytes?/,
    (word) => [word, 'kB', 'MB', 'GB', 'TB'][unit] ?? word,
  )
}

export function count(amount: number, singular: string, plural = `${singular}s`): string {
  return `${amount.toLocaleString()} ${amount === 1 ? singular : plural}`
}

export function formatTime(seconds: number): string {
  return `${Math.floor(Math.round(seconds) / 60)}:${String(Math.round(seconds) % 60).padStart(2, '0')}`
}
