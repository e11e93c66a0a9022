import type { CloudHandle } from '#bindings'
import * as check from './arguments.js'
import { loadAll } from './load.js'
import type { Bindings } from './platform/modules.js'
import type { CloudState, Ref } from './types.js'

/** What the id of a shared drive's entry starts with. */
const SHARED_ENTRY = 'scentry1onrwi4tjozst'

type OnState = (state: CloudState) => void
export type Connect = (bindings: Bindings, onState: OnState, cancel: Promise<void>) => Promise<CloudHandle>

/**
 * A Cloud's connection in the wasm. One that began in the smaller module which a Jet serves gets a second at its first
 * need of a shared drive. New calls go to that, and what is under way or open stays on the first.
 */
export class Handles {
  readonly #all: CloudHandle[] = []
  readonly #connect: (bindings: Bindings, cancel: Promise<void>) => Promise<CloudHandle>
  readonly #closed: AbortSignal
  #whole: Promise<CloudHandle> | undefined

  private constructor(connect: Connect, onState: OnState, closed: AbortSignal) {
    this.#closed = closed
    this.#connect = async (bindings, cancel) => {
      const handle: CloudHandle = await connect(
        bindings,
        (state) => this.#isCurrent(bindings) && onState(state),
        cancel,
      )
      this.#all.unshift(handle)
      if (this.#all.length > 1) onState('online')
      if (closed.aborted) handle.close()
      return handle
    }
  }

  static async connect(
    bindings: Bindings,
    connect: Connect,
    onState: OnState,
    closed: AbortSignal,
    cancel: Promise<void>,
  ): Promise<Handles> {
    const handles = new Handles(connect, onState, closed)
    await handles.#connect(bindings, cancel)
    return handles
  }

  get current(): CloudHandle {
    return this.#all[0] as CloudHandle
  }

  /** The one that has shared drives. */
  async whole(): Promise<CloudHandle> {
    if ('createDrive' in this.current) return this.current
    const closing = () => new Promise<void>((resolve) => this.#closed.addEventListener('abort', () => resolve()))
    this.#whole ??= loadAll()
      .then((bindings) => this.#connect(bindings, closing()))
      .finally(() => {
        this.#whole = undefined
      })
    return this.#whole
  }

  /** Runs a call on one that can open a ref. */
  on<T>(ref: Ref, call: (handle: CloudHandle, target: check.Reference) => Promise<T>): Promise<T> {
    const target = check.reference(ref)
    return isSharedEntry(target.text) ? this.whole().then((whole) => call(whole, target)) : call(this.current, target)
  }

  /** Runs a call on each in turn until one is not denied it. Each remembers the grants that it has delegated from. */
  any<T>(call: (handle: CloudHandle) => Promise<T>): Promise<T> {
    const [first, second] = this.#all as [CloudHandle, CloudHandle?]
    return call(first).catch((error) => (second && error?.code === 'denied' ? call(second) : Promise.reject(error)))
  }

  each(call: (handle: CloudHandle) => void): void {
    this.#all.forEach(call)
  }

  traffic(): number[] {
    const all = this.#all.map((handle) => handle.traffic())
    return [0, 1, 2].map((way) => all.reduce((sum, traffic) => sum + (traffic[way] ?? 0), 0))
  }

  #isCurrent(bindings: Bindings): boolean {
    return this.#all.length === 0 || this.current instanceof bindings.CloudHandle
  }
}

export const isSharedEntry = (id: unknown): boolean => String(id).trim().startsWith(SHARED_ENTRY)
