import type { DriveHandle, PauseHandle, RawEntry } from '#bindings'
import * as check from '../arguments.js'
import { isBlob, makeFile } from '../blobs.js'
import { type Calls, notify } from '../calls.js'
import { adapt } from '../content.js'
import { invalid, SafecloudError } from '../errors.js'
import { stretch } from '../kdf.js'
import type { Abortable, FetchOptions, Ref, StoreProgress } from '../types.js'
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

/** Each may keep a request waiting at the Jet. */
const MAX_DRIVES = 128
const [FIRST_WAIT, LONGEST_WAIT] = [250, 5000]
const READ_ATTEMPTS = 8

/** What a drive uses of its Cloud. */
export interface DriveContext {
  calls: Calls
  closed: AbortSignal
  jet(): string
  fetch(ref: Ref, options: FetchOptions): Promise<File>
}

type Listener = EventListenerOrEventListenerObject

const toEntry = (raw: RawEntry): Entry => ({ ...raw, metadata: JSON.parse(raw.metadata || '{}') })

/** A Cloud has one object for each drive, which remembers what it has seen. */
export async function openDrive(
  given: string,
  open: Map<string, Drive>,
  connect: (name: string) => Promise<DriveHandle>,
  cloud: DriveContext,
): Promise<Drive> {
  const name = wellFormed(given, "a drive's name").normalize()
  const known = open.get(name) as OpenDrive | undefined
  if (known) return known.refresh()
  if (open.size >= MAX_DRIVES) throw invalid(`a Cloud has at most ${MAX_DRIVES} drives open`)
  const opened = new OpenDrive(await connect(name), cloud)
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
  readonly #cloud: DriveContext
  /** With what each was added: one that is for `once`, or whose signal has fired, is gone unannounced. */
  readonly #listeners = new Map<Listener, AddEventListenerOptions>()
  #isWatching = false

  constructor(handle: DriveHandle, cloud: DriveContext) {
    super()
    this.#handle = handle
    this.#cloud = cloud
  }

  get paidUntil(): Date | undefined {
    const until = this.#handle.paidUntil()
    return until === undefined ? undefined : new Date(until)
  }

  async refresh(): Promise<this> {
    await this.#run(undefined, (cancel) => this.#handle.look(cancel))
    return this
  }

  async put(path: string, data: Parameters<Drive['put']>[1], options?: PutOptions): Promise<Entry> {
    const given = check.callOptions(options, 'type', 'metadata', 'ifVersion', 'lastModified', 'onProgress')
    const listener = check.listener(given.onProgress, 'onProgress')
    const onProgress = (progress: StoreProgress) => notify(listener, progress)
    const put = (cancel: Promise<void>) => {
      try {
        const [{ source, ...checked }, at] = [checkPut(data, given), wellFormed(path, 'path')]
        return 'inputs' in source
          ? this.#handle.put(at, source.inputs, source.isFolder, checked, onProgress, cancel)
          : this.#handle.copy(at, source, checked, cancel)
      } catch (thrown) {
        const isInvalid = thrown instanceof SafecloudError && thrown.code === 'invalid'
        throw isInvalid && typeof path === 'string' ? atPath(path, thrown) : thrown
      }
    }
    return toEntry(await this.#run(given.signal, put))
  }

  async get(path: string, options?: GetOptions): Promise<File> {
    const given = check.callOptions(options, 'start', 'end', 'onProgress')
    // A writer frees what it replaces. One that keeps overtaking this reader is made to wait.
    for (let attempt = 1; ; attempt++) {
      const pause = attempt > 2 ? await this.#pause(given.signal) : undefined
      try {
        const entry = await this.stat(path, { signal: given.signal })
        const file = await this.#cloud.fetch(entry, given).catch((error: SafecloudError) => {
          if (error.code !== 'not-found' || attempt === READ_ATTEMPTS)
            throw error.cause === undefined ? atPath(path, error) : error
        })
        if (file)
          return makeFile([file], check.entryName(entry) ?? '', { type: file.type, lastModified: entry.lastModified })
      } finally {
        pause?.free()
      }
    }
  }

  async stat(path: string, options?: Abortable): Promise<Entry> {
    const { signal } = check.callOptions(options)
    return toEntry(await this.#run(signal, (cancel) => this.#handle.stat(wellFormed(path, 'path'), cancel)))
  }

  async *list(options?: ListOptions): AsyncIterableIterator<Entry> {
    const { prefix = '', signal } = check.callOptions(options, 'prefix')
    let from: string | undefined
    do {
      const [entries, next] = await this.#run(signal, (cancel) =>
        this.#handle.list(wellFormed(prefix, 'prefix'), from, cancel),
      )
      for (const entry of entries) yield toEntry(entry)
      from = next
    } while (from !== undefined)
  }

  async move(from: string, to: string, options?: MoveOptions): Promise<Entry> {
    const { ifVersion, replace, signal } = check.callOptions(options, 'ifVersion', 'replace')
    const move = (cancel: Promise<void>) =>
      this.#handle.rename(
        wellFormed(from, 'from'),
        wellFormed(to, 'to'),
        version(ifVersion),
        check.flag(replace, 'replace') ?? false,
        cancel,
      )
    return toEntry(await this.#run(signal, move))
  }

  async remove(path: string, options?: Conditional): Promise<void> {
    const { ifVersion, signal } = check.callOptions(options, 'ifVersion')
    await this.#run(signal, (cancel) => this.#handle.remove(wellFormed(path, 'path'), version(ifVersion), cancel))
  }

  async share(path: string, options?: DriveShareOptions): Promise<string> {
    const { expires, password, viewer, signal } = check.callOptions(options, 'expires', 'password', 'viewer')
    return this.#run(signal, (cancel) => {
      const page = viewer === undefined ? this.#cloud.jet() : check.url(viewer, 'viewer')
      const terms = {
        ...check.grantTerms({ expires }),
        password: password === undefined ? undefined : wellFormed(password, 'password'),
        stretch,
      }
      return this.#handle.share(wellFormed(path, 'path'), page, terms, cancel)
    })
  }

  async shares(options?: Abortable): Promise<DriveShare[]> {
    const shares = await this.#run(check.callOptions(options).signal, (cancel) => this.#handle.shares(cancel))
    return shares.map(({ expires, ...share }) =>
      expires === undefined ? share : { ...share, expires: new Date(expires) },
    )
  }

  async unshare(link: string | DriveShare, options?: Abortable): Promise<void> {
    await this.#run(check.callOptions(options).signal, (cancel) =>
      this.#handle.unshare(wellFormed(typeof link === 'string' ? link : link?.link, 'link'), cancel),
    )
  }

  async renew(options?: Parameters<Drive['renew']>[0]): Promise<Date | undefined> {
    const { until, signal } = check.callOptions(options, 'until')
    await this.#run(signal, (cancel) => this.#handle.renew(check.time(until, 'until'), cancel))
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
    let [since, wait] = [this.#handle.sequence(), FIRST_WAIT]
    while (this.#isHeard()) {
      try {
        const { sequence, changes, isPartial } = await this.#run(undefined, (cancel) =>
          this.#handle.changes(since, cancel),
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

  /** A pause that begins just as its call is aborted is ended too. */
  async #pause(signal: AbortSignal | undefined): Promise<PauseHandle> {
    let starting: Promise<PauseHandle> | undefined
    try {
      return await this.#run(signal, (cancel) => {
        starting = this.#handle.pause(cancel)
        return starting
      })
    } catch (error) {
      starting?.then((pause) => pause.free()).catch(() => {})
      throw error
    }
  }

  #isHeard(): boolean {
    for (const [listener, { signal }] of this.#listeners) if (signal?.aborted) this.#listeners.delete(listener)
    return this.#listeners.size > 0 && !this.#cloud.closed.aborted
  }

  #run<T>(signal: AbortSignal | undefined, work: (cancel: Promise<void>) => Promise<T>): Promise<T> {
    return this.#cloud.calls.run(signal, work)
  }
}

/** The wasm names the path in its own errors. This does it for those from here. */
function atPath(path: string, { code, message }: SafecloudError): SafecloudError {
  return new SafecloudError(code, `${check.quoted(path)}: ${message}`)
}

function checkPut(data: Parameters<Drive['put']>[1], given: PutOptions) {
  const own = Object(data) as Partial<Entry>
  // Upload widgets give their Files an `id` too.
  const isStored = typeof own.id === 'string' && !isBlob(data)
  const source = isStored ? check.reference(data as Ref) : adapt(data as Parameters<typeof adapt>[0])
  const entry = isStored && typeof own.version === 'string' ? own : {}
  const hasTime = typeof own.lastModified === 'number' && Number.isSafeInteger(Math.trunc(own.lastModified))
  return {
    source,
    type: check.text(given.type ?? entry.type, 'type') ?? ('inputs' in source ? source.type : undefined),
    metadata: json(given.metadata === undefined ? entry.metadata : given.metadata),
    lastModified: check.instant(given.lastModified ?? (hasTime ? own.lastModified : undefined), 'lastModified'),
    ifVersion: version(given.ifVersion),
  }
}
