// The script tag. It loads nothing more, and stores nothing, until the visitor agrees.

import type { DirectOp } from '#bindings'
import { type Bytes, SERVE_PAGE } from '../direct/calls.js'
import type { Drop } from '../drop/drop.js'
import { DEFAULT_QUOTA, eraseSite, parseSize } from '../drop/site.js'
import type { DropOptions, DropStats, DropTag, DropTagState } from '../drop/types.js'
import { type Answer, type Offer, onAnswerElsewhere, recall, remember } from './consent.js'
import { Prompt } from './prompt.js'

/** The build writes in which file beside this one exports `Drop`: the whole SDK in the package, and less on a Jet. */
declare const DROP_MODULE: string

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
  #earn: DropOptions['earn']
  /** Whether the last thing asked for was a start. */
  #wanted = false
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
      direct: dataset.direct !== undefined && dataset.direct !== 'false',
    }
    this.#sdk = new URL(DROP_MODULE, src).href
    this.#siteAsks = dataset.consent === 'granted'
    // Later, so that `window.safecloudDrop` is set when the first event fires.
    this.#inTurn(() => this.#begin())
  }

  ask(): void {
    this.#guard(() => {
      if (this.#wanted) this.#view().showBadge()
      else this.#enter('asking')
      this.#view().open()
    })
  }

  start(options?: Pick<DropOptions, 'earn'>): Promise<void> {
    this.#wanted = true
    return this.#inTurn(async () => {
      if (options?.earn) {
        this.#earn = options.earn
        // The tag may have started by itself, and would go on working for free.
        await this.#drop?.stop()
      }
      if (this.#drop || !this.#wanted) return
      this.#enter('connecting')
      const { Drop } = (await import(this.#sdk)) as typeof import('../drop/drop.js')
      if (!this.#wanted) return
      const drop = await Drop.start({ ...this.#offer, earn: this.#earn, keepTrying: true })
      const follow = () => {
        this.#drop = drop.state === 'stopped' ? undefined : drop
        if (drop.state === 'stopped' && drop.error) this.#fail(drop.error)
        else this.#enter(drop.state)
      }
      drop.addEventListener('statechange', follow)
      follow()
    })
  }

  stop(options?: { erase?: boolean }): Promise<void> {
    const erase = options?.erase
    this.#wanted = false
    if (erase && !this.#siteAsks) remember('no', this.#offer)
    return this.#inTurn(async () => {
      await this.#drop?.stop()
      if (erase) await eraseSite()
      this.#enter(erase ? 'declined' : 'stopped')
    })
  }

  async stats(): Promise<DropStats | undefined> {
    return this.#drop?.stats().catch(() => undefined)
  }

  async [SERVE_PAGE](op: DirectOp, channel: number, bytes: Bytes): Promise<Bytes | undefined> {
    return this.#drop?.[SERVE_PAGE](op, channel, bytes)
  }

  #begin(): void {
    if (Number.isNaN(this.#offer.quota + this.#offer.bandwidth)) {
      throw { code: 'invalid', message: 'data-quota and data-bandwidth take a size such as "500MB"' }
    }
    if (!globalThis.indexedDB) throw { code: 'unsupported', message: 'this window has no IndexedDB' }
    const { connection } = navigator as { connection?: { saveData?: boolean } }
    if (connection?.saveData) this.#enter('declined')
    else if (this.#siteAsks) this.start()
    else {
      onAnswerElsewhere(() => this.#guard(() => this.#follow(recall(this.#offer))))
      this.#follow(recall(this.#offer))
    }
  }

  #follow(answer: Answer | undefined): void {
    // A no erases at every load, in case the tab where it was said closed too soon.
    if (answer === 'no') this.stop({ erase: true })
    else if (answer === 'yes') this.start()
    else if (!this.#wanted) this.ask()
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

  async #guard(work: () => void | Promise<void>): Promise<void> {
    try {
      await work()
    } catch (thrown) {
      this.#fail(thrown)
    }
  }

  #inTurn(work: () => void | Promise<void>): Promise<void> {
    this.#queue = this.#queue.then(() => this.#guard(work))
    return this.#queue
  }

  #fail(thrown: unknown): void {
    const { code, message = 'it failed' } = Object(thrown) as NonNullable<DropTag['error']>
    this.#wanted = false
    this.error = { code: typeof code === 'string' ? code : 'unsupported', message }
    console.warn(`Safecloud: no Drop runs on this page: ${message}`)
    this.#enter('unavailable')
  }

  #enter(state: DropTagState): void {
    if (state === this.state) return
    this.state = state
    // Whoever said yes keeps a way to erase, even while nothing runs. A site that asks by itself offers its own.
    const mayHoldBlocks = !this.#siteAsks && state !== 'asking' && (this.#wanted || recall(this.#offer) === 'yes')
    if (mayHoldBlocks) this.#view().showBadge()
    else this.#prompt?.hide()
    this.dispatchEvent(new Event('statechange'))
    dispatchEvent(new CustomEvent('safecloud:drop', { detail: this }))
  }
}

const page = globalThis as { safecloudDrop?: unknown }
const script = document.currentScript
// An element with the id `safecloudDrop` shows up under that name too, and is not a running tag.
if (script instanceof HTMLScriptElement && script.src && !Object.hasOwn(page, 'safecloudDrop'))
  page.safecloudDrop = new Tag(script)
