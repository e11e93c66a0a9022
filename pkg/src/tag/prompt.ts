// What the visitor sees: a question, and afterwards a badge that leads to "Stop and erase".
//
// It lives in a shadow tree in the top layer, out of reach of the host's CSS, and is built without
// markup or inline style, which a Content-Security-Policy may forbid.

import type { DropStats } from '../drop/types.js'
import type { Offer } from './consent.js'

interface Actions {
  accept(): void
  refuse(): void
  dismiss(): void
  stats(): Promise<DropStats | undefined>
}

const REFRESH_EVERY = 2000

const STYLE = `
:host{all:initial!important}
:host::before,:host::after{content:none!important}
div{position:fixed;inset:auto auto 16px 16px;z-index:2147483647;margin:0;padding:0;border:0;overflow:visible;background:none;direction:ltr;
font:14px/1.45 system-ui,sans-serif;color-scheme:light dark;color:CanvasText}
section{box-sizing:border-box;width:min(340px,100vw - 32px);padding:16px;border:1px solid #8888;border-radius:10px;background:Canvas;box-shadow:0 4px 20px #0003}
h2{margin:0;font-size:16px}
p{margin:8px 0 12px;overflow-wrap:anywhere}
button{font:inherit;min-height:36px;margin-right:8px;padding:0 14px;border:1px solid #888;border-radius:18px;background:Canvas;color:inherit;cursor:pointer}
button:focus-visible{outline:2px solid Highlight;outline-offset:2px}
div>button{min-height:28px;font-size:12px}
@media print{div{display:none}}`

function element<K extends keyof HTMLElementTagNameMap>(
  tag: K,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[K] {
  const made = document.createElement(tag)
  made.append(...children)
  return made
}

function button(label: string, onclick: () => void): HTMLButtonElement {
  return Object.assign(element('button', label), { onclick })
}

function size(bytes: number): string {
  const unit = Math.min(4, Math.floor(Math.log10(bytes || 1) / 3))
  return `${Number((bytes / 1000 ** unit).toPrecision(3))} ${['bytes', 'kB', 'MB', 'GB', 'TB'][unit]}`
}

export class Prompt {
  readonly #host = document.createElement('safecloud-drop')
  readonly #layer = Object.assign(element('div'), { lang: 'en', popover: 'manual' })
  readonly #offer: Offer
  readonly #actions: Actions
  #running = false
  #refreshing: ReturnType<typeof setInterval> | undefined

  constructor(offer: Offer, actions: Actions) {
    this.#offer = offer
    this.#actions = actions
    const shadow = this.#host.attachShadow({ mode: 'open' })
    const sheet = new CSSStyleSheet()
    sheet.replaceSync(STYLE)
    shadow.adoptedStyleSheets = [sheet]
    shadow.append(this.#layer)
  }

  /** Asks; or, while the Drop runs, shows what it holds. */
  open(): void {
    const { quota, bandwidth, direct, jet } = this.#offer
    if (this.#running) return void this.#showFigures()
    this.#showPanel(
      'Help this site store files?',
      `While this site is open, your browser would keep up to ${size(quota)} of other people's encrypted files for ` +
        `${new URL(jet, location.href).host}, and send and receive up to ${size(bandwidth)} a second. ` +
        (direct ? 'It would send them straight to other visitors, so you and they see each other’s IP address. ' : '') +
        'You cannot read them, and you can stop and erase them at any time.',
      [button('Allow', this.#actions.accept), button('No thanks', this.#actions.refuse)],
      this.#actions.dismiss,
    )
  }

  showBadge(): void {
    if (!this.#running) this.#collapse()
    this.#running = true
  }

  hide(): void {
    this.#running = false
    clearInterval(this.#refreshing)
    this.#host.remove()
  }

  #collapse(): void {
    const figures = Object.assign(element('span'), { ariaHidden: 'true' })
    const badge = button('Sharing storage', () => this.open())
    badge.append(figures)
    this.#show(badge)
    const refresh = async () => {
      const stats = document.hidden ? undefined : await this.#actions.stats()
      if (stats) figures.textContent = `: ${size(stats.bytes)} kept, ${size(stats.served.bytes)} served`
    }
    this.#refreshing = setInterval(refresh, REFRESH_EVERY)
    refresh()
  }

  async #showFigures(): Promise<void> {
    const stats = await this.#actions.stats()
    if (!this.#running) return
    const close = () => this.#collapse()
    this.#showPanel(
      'You are helping to store files',
      `Your browser keeps ${stats ? `${size(stats.bytes)} of ` : ''}encrypted files, of at most ${size(this.#offer.quota)}.` +
        (stats ? ` This tab has served ${size(stats.served.bytes)}.` : ''),
      [button('Close', close), button('Stop and erase', this.#actions.refuse)],
      close,
    )
  }

  #showPanel(title: string, text: string, buttons: HTMLButtonElement[], onEscape: () => void): void {
    const panel = element(
      'section',
      element('h2', title),
      Object.assign(element('p', text), { id: 'text' }),
      ...buttons,
    )
    Object.assign(panel, { role: 'dialog', ariaLabel: title }).setAttribute('aria-describedby', 'text')
    panel.addEventListener('keydown', ({ key }) => key === 'Escape' && onEscape())
    this.#show(panel)
  }

  /** It never takes the focus from the page, but keeps it if it had it. */
  #show(content: HTMLElement): void {
    clearInterval(this.#refreshing)
    const hadFocus = document.activeElement === this.#host
    this.#layer.replaceChildren(content)
    if (!this.#host.isConnected) {
      // Beside the body, which may not be parsed yet and which frameworks replace.
      document.documentElement.append(this.#host)
      this.#layer.showPopover?.()
    }
    if (hadFocus) this.#layer.querySelector('button')?.focus()
  }
}
