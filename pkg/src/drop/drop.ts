import type { DirectOp } from '#drop-bindings'
import { dropWasmUrl, workerUrl } from '#platform'
import * as check from '../arguments.js'
import { loadModule } from '../compile.js'
import { configuration } from '../configure.js'
import { type Bytes, type DirectCall, SERVE_PAGE } from '../direct/calls.js'
import { openChannels } from '../direct/load.js'
import { invalid, SafecloudError, toError } from '../errors.js'
import { earnSettings } from '../payment/arguments.js'
import type { Settings, Status } from './runner.js'
import { DEFAULT_QUOTA, DROP_NAME, deleteDatabase, eraseSite, parseSize } from './site.js'
import { stopped, Thread } from './thread.js'
import type { DropOptions, DropState, DropStats } from './types.js'

/** How long a stop waits for the write under way. */
const STOP_TIMEOUT = 5_000

/**
 * Keeps other people's ciphertext in this site's IndexedDB, and serves it. It runs in a worker.
 *
 * Start one only with the visitor's consent. A `statechange` event reports each change of {@link Drop.state}.
 */
export class Drop extends EventTarget {
  readonly #settings: Settings
  readonly #script: URL
  readonly #lifetime = new AbortController()
  readonly #channels: DirectCall | undefined
  /** Absent while the page is frozen or cached, and once stopped. */
  #thread: Thread | undefined
  #state: DropState = 'connecting'
  #error: SafecloudError | undefined
  #onStatus = () => {}
  #stopping: Promise<void> | undefined
  #lastStats: DropStats | undefined

  private constructor(settings: unknown, script: URL) {
    super()
    this.#channels = (settings as Settings).direct ? openChannels(this.#lifetime.signal) : undefined
    this.#settings = { ...(settings as Settings), direct: this.#channels !== undefined }
    this.#script = script
  }

  /** Resolves once it is registered with the Jet, or is standing by for another tab of this origin. */
  static async start(options: DropOptions): Promise<Drop> {
    const { jet, quota, bandwidth, direct, earn, keepTrying } = check.options(options, [
      'jet',
      'quota',
      'bandwidth',
      'direct',
      'earn',
      'keepTrying',
    ])
    const limits = {
      jets: check.jets(jet),
      quota: size(quota, 'quota') ?? DEFAULT_QUOTA,
      bandwidth: size(bandwidth, 'bandwidth'),
      direct: check.flag(direct, 'direct') ?? false,
      earn: earn === undefined ? undefined : earnSettings(earn),
    }
    const script = configuration.worker ?? workerUrl()
    if (!script || !hasIndexedDb()) {
      throw new SafecloudError(
        'unsupported',
        'a Drop needs IndexedDB, which is missing here: outside a browser, run `safecloud drop`',
      )
    }
    const wasm = dropWasmUrl()
    const module =
      wasm &&
      (await loadModule(
        wasm,
        'drop.wasm',
        "the page's policy must allow the Jet in connect-src; after an upgrade of the Jet, reload",
      ))
    const drop = new Drop({ ...limits, module }, new URL(script, location.href))
    await drop.#begin()
    const error = drop.#error
    if (error && (!keepTrying || drop.#state === 'stopped')) {
      await drop.stop()
      throw error
    }
    navigator.storage?.persist?.().catch(() => {})
    return drop
  }

  get state(): DropState {
    return this.#state
  }

  /** Why it is `connecting`, or why it stopped by itself. */
  get error(): SafecloudError | undefined {
    return this.#error
  }

  /** The figures now; once it is stopped, its last ones. */
  async stats(): Promise<DropStats> {
    await this.#stopping
    const stats = (await this.#thread?.call<DropStats>({ do: 'stats' })) ?? this.#lastStats
    if (!stats) throw stopped()
    const persistent = (await navigator.storage?.persisted?.().catch(() => false)) ?? false
    return { ...stats, state: this.#state, persistent }
  }

  /** Stops. With `erase`, the Drop stops in this origin's other tabs too, and its blocks and identity are deleted. */
  async stop(options?: { erase?: boolean | undefined }): Promise<void> {
    const { erase } = check.options(options, ['erase'])
    this.#stopping ??= this.#shutDown()
    await this.#stopping
    if (!erase) return
    await eraseSite().catch((thrown: unknown) => Promise.reject(toError(thrown)))
    if (this.#lastStats) this.#lastStats = { ...this.#lastStats, blocks: 0, bytes: 0, claims: [] }
  }

  /**
   * The Drop's signed consent to hold a file.
   * @internal
   */
  async invite(file: string): Promise<Uint8Array> {
    if (!this.#thread) throw stopped()
    return this.#thread.call({ do: 'invite', file })
  }

  /** @internal */
  async [SERVE_PAGE](op: DirectOp, _channel: number, bytes: Bytes): Promise<Bytes | undefined> {
    return this.#stopping ? undefined : this.#thread?.call({ do: 'servePage', op, bytes })
  }

  /** Resolves at the first word from the Jet, or of its absence. */
  #begin(): Promise<void> {
    const { signal } = this.#lifetime
    // A worker's socket, database and lock would keep the page out of the back/forward cache, and a
    // frozen page's would keep other tabs from taking over.
    const on = (type: string, listener: () => void) =>
      globalThis.addEventListener(type, listener, { signal, capture: true })
    for (const type of ['pagehide', 'freeze']) on(type, () => this.#suspend())
    for (const type of ['pageshow', 'resume']) on(type, () => this.#resume())

    const erasures = new BroadcastChannel(DROP_NAME)
    signal.addEventListener('abort', () => erasures.close())
    // This tab may have opened the database again before it heard.
    erasures.onmessage = () =>
      void this.stop()
        .then(deleteDatabase)
        .catch(() => {})

    this.#resume()
    return new Promise((resolve) => {
      this.#onStatus = resolve
    })
  }

  #resume(): void {
    this.#thread ??= new Thread(this.#script, this.#settings, this.#channels, (status) => {
      if (status.state === 'stopped') this.#end()
      this.#enter(status)
    })
  }

  #suspend(): void {
    this.#thread?.end()
    this.#thread = undefined
    this.#enter({ state: 'connecting' })
  }

  async #shutDown(): Promise<void> {
    this.#lifetime.abort()
    const thread = this.#thread
    const timer = setTimeout(() => thread?.end(), STOP_TIMEOUT)
    this.#lastStats = await thread?.call<DropStats>({ do: 'stats' }).catch(() => undefined)
    await thread?.call({ do: 'stop' }).catch(() => {})
    clearTimeout(timer)
    this.#end()
    this.#enter({ state: 'stopped' })
  }

  #end(): void {
    this.#lifetime.abort()
    this.#thread?.end()
    this.#thread = undefined
  }

  #enter({ state, error }: Status): void {
    if (this.#state === 'stopped') return
    const changed = state !== this.#state
    this.#state = state
    this.#error = error && toError(error)
    if (changed || error) this.#onStatus()
    if (changed) this.dispatchEvent(new Event('statechange'))
  }
}

function size(given: unknown, name: string): number | undefined {
  const bytes = parseSize(given)
  if (given !== undefined && bytes === undefined)
    throw invalid(`${name} must be a number of bytes, or text such as "500MB"`)
  return bytes
}

/** In a sandboxed frame, even asking can throw. */
function hasIndexedDb(): boolean {
  try {
    return Boolean(globalThis.indexedDB)
  } catch {
    return false
  }
}
