// The page's side of a running Drop: gets it a thread, and talks to it there.

import { fetchWorker } from '#platform'
import type { DirectCall } from '../direct/calls.js'
import { SafecloudError, toError } from '../errors.js'
import { type Command, type Port, Runner, type Settings, type Status, type WorkerMessage } from './runner.js'

const START_TIMEOUT = 60_000

type Fail = (thrown: unknown) => void

export function stopped(): SafecloudError {
  return new SafecloudError('aborted', 'the Drop is stopped')
}

/** A worker; or, if the page's Content-Security-Policy forbids that, this thread. */
export class Thread {
  readonly #ending = new AbortController()
  readonly #waiting = new Map<number, { resolve(value: unknown): void; reject(error: SafecloudError): void }>()
  readonly #started: Promise<Port>
  #lastId = 0

  constructor(script: URL, settings: Settings, channels: DirectCall | undefined, onStatus: (status: Status) => void) {
    const { signal } = this.#ending
    const report = (status: Status) => signal.aborted || onStatus(status)
    const fail = (thrown: unknown) => report({ state: 'stopped', error: toError(thrown) })
    // Opening the database waits for as long as another tab holds up its erasure.
    const tooLate = new SafecloudError(
      'unavailable',
      'the Drop did not start in time: another tab may be holding its database',
    )
    const timer = setTimeout(fail, START_TIMEOUT, tooLate)
    this.#started = inWorker(script, settings.module !== undefined, signal, fail).then(async (worker) => {
      const port = typeof worker === 'string' ? onThisThread(worker, signal) : worker
      port.onmessage = ({ data }: MessageEvent<WorkerMessage>) => {
        if ('state' in data) report(data)
        else if ('asks' in data)
          channels?.(...data.asks)
            .catch(() => undefined)
            .then((bytes) => this.#send(port, { do: 'hear', question: data.question, bytes }))
            .catch(() => {})
        else this.#settle(data)
      }
      await this.#send(port, { do: 'start', settings })
      return port
    })
    this.#started.catch(fail).finally(() => clearTimeout(timer))
  }

  async call<T>(command: Command): Promise<T> {
    return this.#send(await this.#started, command) as Promise<T>
  }

  /** Frees the socket, the database and the lock: at once, in a worker. */
  end(): void {
    this.#ending.abort()
    for (const { reject } of this.#waiting.values()) reject(stopped())
    this.#waiting.clear()
  }

  #send(port: Port, command: Command): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.#ending.signal.aborted) throw stopped()
      this.#waiting.set(++this.#lastId, { resolve, reject })
      port.postMessage({ id: this.#lastId, command })
    })
  }

  #settle(message: WorkerMessage): void {
    if (!('id' in message)) return
    const waiter = this.#waiting.get(message.id)
    this.#waiting.delete(message.id)
    if (message.error) waiter?.reject(toError(message.error))
    else waiter?.resolve(message.value)
  }
}

/** If the page forbids workers, the wasm that its script holds. One that merely failed to load is an error. */
async function inWorker(script: URL, hasModule: boolean, ending: AbortSignal, onCrash: Fail): Promise<Port | string> {
  // A worker's own script must be of the page's origin, but it may import one of any.
  const source = new Blob([`importScripts(${JSON.stringify(script.href)})`], { type: 'text/javascript' })
  const loader = script.origin === location.origin ? undefined : URL.createObjectURL(source)
  const worker = await startWorker(loader ?? script.href, ending, onCrash).finally(
    () => loader && URL.revokeObjectURL(loader),
  )
  if (worker) return worker
  const response = await fetchWorker(script, ending).catch(() => undefined)
  // The base64 of wasm's magic number.
  const wasm = (await response?.text())?.match(/AGFzbQ[\w+/=]+/)?.[0] ?? ''
  if ((wasm || hasModule) && response?.headers.get('content-type')?.includes('javascript')) return wasm
  throw new SafecloudError('offline', `cannot load ${script}: if it is elsewhere, say so with configure({ worker })`)
}

async function startWorker(url: string, ending: AbortSignal, onCrash: Fail): Promise<Port | undefined> {
  let worker: Worker
  try {
    worker = new Worker(url, { name: 'Safecloud Drop' })
  } catch {
    return undefined
  }
  return new Promise((resolve, reject) => {
    let ready = false
    ending.addEventListener('abort', () => {
      worker.terminate()
      reject(stopped())
    })
    worker.onmessage = () => {
      ready = true
      resolve(worker)
    }
    worker.onerror = (event) => {
      // It must not surface as the host page's own error.
      event.preventDefault()
      if (ready) onCrash(new Error(event.message))
      else resolve(undefined)
    }
  })
}

function onThisThread(wasm: string, ending: AbortSignal): Port {
  const deliver = (to: Port, data: unknown) => queueMicrotask(() => to.onmessage?.({ data } as MessageEvent))
  const near: Port = { onmessage: null, postMessage: (data) => deliver(far, data) }
  const far: Port = { onmessage: null, postMessage: (data) => deliver(near, data) }
  const runner = new Runner(far, wasm)
  ending.addEventListener('abort', () => void runner.stop())
  return near
}
