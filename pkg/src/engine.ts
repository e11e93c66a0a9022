import instantiate, { onPanic } from '#bindings'
import { SafecloudError, toError } from './errors.js'

type Fail = (error: SafecloudError) => void

let started: Promise<void> | undefined
let main: WebAssembly.ModuleImports
const parts = new Map<string, Promise<unknown>>()
let panic: SafecloudError | undefined
const allCalls = new Set<Fail>()

/** Makes the bindings usable on this thread. */
export function startEngine(module: WebAssembly.Module): Promise<void> {
  started ??= instantiate({ module_or_path: module }).then((exports) => {
    main = { ...exports }
    onPanic((message: string) => {
      const error = new SafecloudError('unsupported', `Safecloud hit a bug, and needs a reload: ${message}`)
      panic = error
      queueMicrotask(() => {
        for (const fail of allCalls) fail(error)
      })
    })
  })
  return started
}

/** Loads code that not every page needs, and links its part of the wasm, if it has one, to the running engine. */
export async function loadPart<T extends object>(loading: T | Promise<T>): Promise<T> {
  try {
    const loaded = await loading
    const { part } = loaded as { part?: string }
    if (part && !parts.has(part)) {
      const bytes = Uint8Array.from(atob(part), (byte) => byte.charCodeAt(0))
      parts.set(part, WebAssembly.instantiate(bytes, { main }))
    }
    await parts.get(part ?? '')
    return loaded
  } catch (cause) {
    throw new SafecloudError('offline', 'cannot load a part of the package: serve all of its files from one folder', {
      cause,
    })
  }
}

/** Calls into the wasm that end together. Each settles, and fails only with a {@link SafecloudError}. */
export class Calls {
  readonly #running = new Set<Fail>()

  /** Runs `work`, which is handed a promise that resolves when it should stop. */
  run<T>(signal: AbortSignal | undefined, work: (cancel: Promise<void>) => Promise<T> | T): Promise<T> {
    let stopWork = () => {}
    const cancel = new Promise<void>((resolve) => {
      stopWork = resolve
    })
    let fail: Fail = () => {}
    const onAbort = () => fail(abortError(signal))
    const outcome = new Promise<T>((resolve, reject) => {
      fail = reject
      if (panic) throw panic
      if (signal?.aborted) throw abortError(signal)
      signal?.addEventListener('abort', onAbort)
      this.#running.add(fail)
      allCalls.add(fail)
      Promise.resolve(work(cancel)).then(resolve, reject)
    })
    return outcome
      .catch((thrown: unknown) => Promise.reject(toError(thrown)))
      .finally(() => {
        stopWork()
        signal?.removeEventListener('abort', onAbort)
        this.#running.delete(fail)
        allCalls.delete(fail)
      })
  }

  /** Fails every call under way. */
  failAll(error: SafecloudError): void {
    for (const fail of this.#running) fail(error)
  }
}

function abortError(signal: AbortSignal | undefined): SafecloudError {
  return new SafecloudError('aborted', 'the call was aborted', { cause: signal?.reason })
}

/** Calls a user's listener. What it throws is reported, and does not harm the transfer. */
export function notify<T>(listener: ((news: T) => void) | undefined, news: T): void {
  try {
    listener?.(news)
  } catch (thrown) {
    ;(globalThis.reportError ?? console.error)(thrown)
  }
}
