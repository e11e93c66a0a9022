// A drive's face. It is a bundle of its own, so all that has state, or throws a `SafecloudError`, is handed to it.

import type { DriveHandle } from '#bindings'
import type * as checks from '../arguments.js'
import type { isBlob, makeFile } from '../blobs.js'
import type { adapt } from '../content.js'
import type { Calls, notify } from '../engine.js'
import type { SafecloudError } from '../errors.js'
import type { Abortable, FetchOptions, Ref, StoreProgress } from '../types.js'
import { stretch } from './stretch.js'
import type {
  Conditional,
  Drive,
  DriveShare,
  DriveShareOptions,
  Entry,
  GetOptions,
  ListOptions,
  MoveOptions,
  PutOptions,
} from './types.js'

export { default as part } from '#parts/drive.wasm'
export { stretch }

/** Each may keep a request waiting at the Jet. */
const MAX_DRIVES = 128
const [FIRST_WAIT, LONGEST_WAIT] = [250, 5000]
const READ_ATTEMPTS = 8

export interface Tools {
  check: typeof checks
  adapt: typeof adapt
  isBlob: typeof isBlob
  makeFile: typeof makeFile
  notify: typeof notify
  calls: Calls
  closed: AbortSignal
  fetch(ref: Ref, options: FetchOptions): Promise<File>
}

type RawEntry = Omit<Entry, 'metadata'> & { metadata: string }
type Listener = EventListenerOrEventListenerObject

/** `Calls.run` makes it a `SafecloudError`. */
const invalid = (message: string) => ({ code: 'invalid', message })
const toEntry = (raw: RawEntry): Entry => ({ ...raw, metadata: JSON.parse(raw.metadata || '{}') })

/** A Cloud has one object for each drive, which remembers what it has seen. */
export async function openDrive(
  given: string,
  open: Map<string, Drive>,
  connect: (name: string) => Promise<DriveHandle>,
  tools: Tools,
): Promise<Drive> {
  const name = wellFormed(given, "a drive's name").normalize()
  const known = open.get(name) as OpenDrive | undefined
  if (known) return known.refresh()
  if (open.size >= MAX_DRIVES) throw invalid(`a Cloud has at most ${MAX_DRIVES} drives open`)
  const opened = new OpenDrive(await connect(name), tools)
  const drive = open.get(name) ?? opened
  open.set(name, drive)
  return drive
}

/** Half of a surrogate pair would become U+FFFD, and so another path's twin. */
function wellFormed(text: unknown, name: string): string {
  if (typeof text !== 'string' || /\p{Surrogate}/u.test(text))
    throw invalid(`${name} must be a string of whole characters`)
  return text
}

function version(ifVersion: Conditional['ifVersion']): string | undefined {
  if (ifVersion === null) return ''
  if (ifVersion !== undefined && (typeof ifVersion !== 'string' || !ifVersion))
    throw invalid("ifVersion must be an entry's version, or null")
  return ifVersion
}

function json(metadata: unknown): string | undefined {
  if (metadata === undefined) return undefined
  try {
    const text = JSON.stringify(metadata)
    if (text.startsWith('{') && Object.prototype.toString.call(metadata) === '[object Object]') return text
  } catch {}
  throw invalid('metadata must be an object that JSON can hold')
}

class OpenDrive extends EventTarget implements Drive {
  readonly #handle: DriveHandle
  readonly #tools: Tools
  /** With what each was added: one that is for `once`, or whose signal has fired, is gone unannounced. */
  readonly #listeners = new Map<Listener, AddEventListenerOptions>()
  #isWatching = false

  constructor(handle: DriveHandle, tools: Tools) {
    super()
    this.#handle = handle
    this.#tools = tools
  }

  get paidUntil(): Date | undefined {
    const [, until] = this.#handle.latest()
    return until ? new Date(until) : undefined
  }

  async refresh(): Promise<this> {
    await this.#call('look', undefined, () => ({}))
    return this
  }

  async put(path: string, data: Parameters<Drive['put']>[1], options?: PutOptions): Promise<Entry> {
    const { check, adapt, isBlob, notify } = this.#tools
    const given = check.callOptions(options, 'type', 'metadata', 'ifVersion', 'lastModified', 'onProgress')
    const onProgress = check.listener(given.onProgress, 'onProgress')
    const checked = () => {
      const own = Object(data) as Partial<Entry>
      // Upload widgets give their Files an `id` too.
      const isStored = typeof own.id === 'string' && !isBlob(data)
      const content = isStored ? undefined : adapt(data as Parameters<typeof adapt>[0])
      const entry = isStored && typeof own.version === 'string' ? own : {}
      const size = content?.inputs.reduce((sum, input) => sum + (input.size ?? Number.POSITIVE_INFINITY), 0)
      const hasTime = typeof own.lastModified === 'number' && Number.isSafeInteger(Math.trunc(own.lastModified))
      return {
        ...(content ?? check.reference(data as Ref)),
        path: wellFormed(path, 'path'),
        size,
        type: check.text(given.type ?? entry.type, 'type') ?? content?.type,
        metadata: json(given.metadata === undefined ? entry.metadata : given.metadata),
        lastModified: check.instant(given.lastModified ?? (hasTime ? own.lastModified : undefined), 'lastModified'),
        ifVersion: version(given.ifVersion),
        onProgress: (progress: StoreProgress) => notify(onProgress, progress),
      }
    }
    const named = () => {
      try {
        return checked()
      } catch (thrown) {
        const { code, message } = Object(thrown)
        throw code === 'invalid' && typeof path === 'string' ? invalid(`${check.quoted(path)}: ${message}`) : thrown
      }
    }
    return toEntry(await this.#call('put', given.signal, named))
  }

  async get(path: string, options?: GetOptions): Promise<File> {
    const { check, makeFile } = this.#tools
    const given = check.callOptions(options, 'start', 'end', 'onProgress')
    // A writer frees what it replaces. One that keeps overtaking this reader is made to wait.
    for (let attempt = 1; ; attempt++) {
      const isPaused = attempt > 2
      if (isPaused) await this.#call('pause', given.signal, () => ({}))
      try {
        const entry = await this.stat(path, { signal: given.signal })
        const file = await this.#tools.fetch(entry, given).catch((error) => {
          if (error.code !== 'not-found' || attempt === READ_ATTEMPTS) return this.#failAt(path, error)
        })
        if (file)
          return makeFile([file], check.entryName(entry) ?? '', { type: file.type, lastModified: entry.lastModified })
      } finally {
        if (isPaused) this.#call('resume', undefined, () => ({})).catch(() => {})
      }
    }
  }

  async stat(path: string, options?: Abortable): Promise<Entry> {
    const { signal } = this.#tools.check.callOptions(options)
    return toEntry(await this.#call('stat', signal, () => ({ path: wellFormed(path, 'path') })))
  }

  async *list(options?: ListOptions): AsyncIterableIterator<Entry> {
    const { prefix = '', signal } = this.#tools.check.callOptions(options, 'prefix')
    let from: string | undefined
    do {
      const page = await this.#call<[RawEntry[], string?]>('list', signal, () => ({
        path: wellFormed(prefix, 'prefix'),
        from,
      }))
      for (const entry of page[0]) yield toEntry(entry)
      from = page[1]
    } while (from !== undefined)
  }

  async move(from: string, to: string, options?: MoveOptions): Promise<Entry> {
    const { check } = this.#tools
    const { ifVersion, replace, signal } = check.callOptions(options, 'ifVersion', 'replace')
    const checked = () => ({
      path: wellFormed(from, 'from'),
      to: wellFormed(to, 'to'),
      ifVersion: version(ifVersion),
      ifTarget: version(check.flag(replace, 'replace') ? undefined : null),
    })
    return toEntry(await this.#call('move', signal, checked))
  }

  async remove(path: string, options?: Conditional): Promise<void> {
    const { ifVersion, signal } = this.#tools.check.callOptions(options, 'ifVersion')
    await this.#call('remove', signal, () => ({ path: wellFormed(path, 'path'), ifVersion: version(ifVersion) }))
  }

  async share(path: string, options?: DriveShareOptions): Promise<string> {
    const { check } = this.#tools
    const { expires, password, viewer, signal } = check.callOptions(options, 'expires', 'password', 'viewer')
    return this.#call('share', signal, () => ({
      ...check.grantTerms({ expires }),
      path: wellFormed(path, 'path'),
      viewer: viewer === undefined ? undefined : check.url(viewer, 'viewer'),
      password: password === undefined ? undefined : wellFormed(password, 'password'),
      stretch,
    }))
  }

  async shares(options?: Abortable): Promise<DriveShare[]> {
    const { signal } = this.#tools.check.callOptions(options)
    const shares = await this.#call<(Omit<DriveShare, 'expires'> & { expires?: number })[]>(
      'shares',
      signal,
      () => ({}),
    )
    return shares.map(({ expires, ...share }) =>
      expires === undefined ? share : { ...share, expires: new Date(expires) },
    )
  }

  async unshare(link: string | DriveShare, options?: Abortable): Promise<void> {
    const { signal } = this.#tools.check.callOptions(options)
    await this.#call('unshare', signal, () => ({
      link: wellFormed(typeof link === 'string' ? link : link?.link, 'link'),
    }))
  }

  async renew(options?: Parameters<Drive['renew']>[0]): Promise<Date | undefined> {
    const { until, signal } = this.#tools.check.callOptions(options, 'until')
    await this.#call('renew', signal, () => ({ until: this.#tools.check.time(until, 'until') }))
    return this.paidUntil
  }

  override addEventListener(type: string, listener: unknown, options?: boolean | AddEventListenerOptions): void {
    super.addEventListener(type, listener as Listener, options)
    if (type !== 'change' || !listener) return
    this.#listeners.set(listener as Listener, Object(options))
    if (!this.#isWatching) this.#watch()
  }

  override removeEventListener(type: string, listener: unknown, options?: boolean | EventListenerOptions): void {
    super.removeEventListener(type, listener as Listener, options)
    if (type === 'change') this.#listeners.delete(listener as Listener)
  }

  async #watch(): Promise<void> {
    this.#isWatching = true
    let [[since], wait] = [this.#handle.latest(), FIRST_WAIT]
    while (this.#isHeard()) {
      try {
        const [sequence, changes, isPartial] = await this.#call<[number, [string, RawEntry?][], boolean]>(
          'news',
          undefined,
          () => ({ since }),
        )
        ;[since, wait] = [sequence, FIRST_WAIT]
        if (isPartial) this.dispatchEvent(new Event('reset'))
        for (const [path, entry] of changes) {
          for (const [listener, { once }] of this.#listeners) if (once) this.#listeners.delete(listener)
          this.dispatchEvent(new CustomEvent('change', { detail: entry ? { path, entry: toEntry(entry) } : { path } }))
        }
      } catch {
        // The next call says what is wrong. Node must be free to exit meanwhile.
        await new Promise((resolve) => Object(setTimeout(resolve, wait)).unref?.())
        wait = Math.min(2 * wait, LONGEST_WAIT)
      }
    }
    this.#isWatching = false
  }

  #isHeard(): boolean {
    for (const [listener, { signal }] of this.#listeners) if (signal?.aborted) this.#listeners.delete(listener)
    return this.#listeners.size > 0 && !this.#tools.closed.aborted
  }

  /** The wasm names the path in its own errors. This does it for those of `fetch`. */
  #failAt(path: string, error: SafecloudError): Promise<never> {
    const { calls, check } = this.#tools
    const named = { code: error.code, message: `${check.quoted(path)}: ${error.message}` }
    return error.cause === undefined ? calls.run(undefined, () => Promise.reject(named)) : Promise.reject(error)
  }

  #call<T>(method: string, signal: AbortSignal | undefined, checked: () => object): Promise<T> {
    return this.#tools.calls.run(signal, (cancel) => this.#handle.call(method, checked(), cancel))
  }
}
