// The script tag. It loads nothing more, and stores nothing, until the visitor agrees.

import type { Drop } from '../drop/drop.js'
import { DEFAULT_QUOTA, eraseSite, parseSize } from '../drop/site.js'
import type { DropStats, DropTag, DropTagState } from '../drop/types.js'
import { type Answer, type Offer, onAnswerElsewhere, recall, remember } from './consent.js'
import { Prompt } from './prompt.js'

/** Someone else's connection is not ours to fill. */
const DEFAULT_BANDWIDTH = 2e6

class Tag extends EventTarget implements DropTag {
  state: DropTagState = 'stopped'
  error: DropTag['error']
  readonly #offer: Offer
  readonly #sdk: string
  readonly #siteAsks: boolean
  #prompt: Prompt | undefined
  #drop: Drop | undefined
  /** Starts and stops run one after another, in the order asked. */
  #queue = Promise.resolve()

  constructor({ src, dataset }: HTMLScriptElement) {
    super()
    const size = (text: string | undefined, otherwise: number) =>
      text === undefined ? otherwise : (parseSize(text) ?? Number.NaN)
    const jet = dataset.jet ?? new URL('.', src).href
    this.#offer = {
      jet,
      quota: size(dataset.quota, DEFAULT_QUOTA),
      bandwidth: size(dataset.bandwidth, DEFAULT_BANDWIDTH),
    }
    this.#sdk = new URL('index.js', src).href
    this.#siteAsks = dataset.consent === 'granted'
    this.#attempt(() => this.#begin())
  }

  ask(): void {
    this.#attempt(() => {
      this.#view().open()
      if (!this.#drop) this.#enter('asking')
    })
  }

  start(): Promise<void> {
    return this.#attempt(async () => {
      if (this.#drop) return
      this.#enter('connecting')
      const { Drop } = (await import(this.#sdk)) as typeof import('../index.js')
      const drop = await Drop.start({ ...this.#offer, keepTrying: true })
      const follow = () => {
        this.#drop = drop.state === 'stopped' ? undefined : drop
        if (drop.state === 'stopped' && drop.error) this.#fail(drop.error)
        else this.#enter(drop.state)
      }
      drop.addEventListener('statechange', follow)
      follow()
    })
  }

  stop({ erase = false } = {}): Promise<void> {
    if (erase) remember('no', this.#offer)
    return this.#attempt(async () => {
      await this.#drop?.stop()
      if (erase) await eraseSite()
      this.#enter(erase ? 'declined' : 'stopped')
    })
  }

  async stats(): Promise<DropStats | undefined> {
    return this.#drop?.stats().catch(() => undefined)
  }

  #begin(): void {
    if (Number.isNaN(this.#offer.quota + this.#offer.bandwidth)) {
      throw { code: 'invalid', message: 'data-quota and data-bandwidth take a size such as "500MB"' }
    }
    if (!globalThis.indexedDB) throw { code: 'unsupported', message: 'this window has no IndexedDB' }
    if ((navigator as { connection?: { saveData?: boolean } }).connection?.saveData) return void this.#enter('declined')
    if (this.#siteAsks) return void this.start()
    onAnswerElsewhere(() => this.#follow(recall(this.#offer)))
    this.#follow(recall(this.#offer))
  }

  #follow(answer: Answer | undefined): void {
    if (answer === 'yes') this.start()
    else if (answer === 'no') this.stop().then(() => this.#enter('declined'))
    else if (!this.#drop) this.ask()
  }

  #view(): Prompt {
    this.#prompt ??= new Prompt(this.#offer, {
      accept: () => {
        remember('yes', this.#offer)
        this.start()
      },
      refuse: () => this.stop({ erase: true }),
      dismiss: () => this.#enter('stopped'),
      stats: () => this.stats(),
    })
    return this.#prompt
  }

  #attempt(work: () => void | Promise<void>): Promise<void> {
    this.#queue = this.#queue.then(work).catch((thrown: unknown) => this.#fail(thrown))
    return this.#queue
  }

  #fail(thrown: unknown): void {
    const { code, message = 'it failed' } = Object(thrown) as NonNullable<DropTag['error']>
    this.error = { code: typeof code === 'string' ? code : 'unsupported', message }
    console.warn(`Safecloud: no Drop runs on this page: ${message}`)
    this.#enter('unavailable')
  }

  #enter(state: DropTagState): void {
    if (state === this.state) return
    this.state = state
    const running = ['connecting', 'online', 'standby'].includes(state)
    // A site that asks by itself also offers its own way to stop.
    if (running && !this.#siteAsks) this.#view().showBadge()
    else if (state !== 'asking') this.#prompt?.hide()
    this.dispatchEvent(new Event('statechange'))
    dispatchEvent(new CustomEvent('safecloud:drop', { detail: this }))
  }
}

const page = globalThis as { safecloudDrop?: unknown }
const script = document.currentScript
// An element with the id `safecloudDrop` shows up under that name too, and is not a running tag.
if (script instanceof HTMLScriptElement && script.src && !Object.hasOwn(page, 'safecloudDrop'))
  page.safecloudDrop = new Tag(script)
