// The page's side of a running Drop: gets it a thread, and talks to it there.

import { SafecloudError, toError } from '../errors.js'
import { type Command, type News, type Port, Runner, type Settings, type Status } from './runner.js'

const START_TIMEOUT = 60_000

export function stopped(): SafecloudError {
  return new SafecloudError('aborted', 'the Drop is stopped')
}

/** A worker; or, if the page's Content-Security-Policy forbids that, this thread. */
export class Thread {
  readonly #ending = new AbortController()
  readonly #waiting = new Map<number, { resolve(value: unknown): void; reject(error: SafecloudError): void }>()
  readonly #started: Promise<Port>
  #lastId = 0

  constructor(script: URL, settings: Settings, onStatus: (status: Status) => void) {
    const { signal } = this.#ending
    const report = (status: Status) => signal.aborted || onStatus(status)
    this.#started = inWorker(script, signal).then(async (worker) => {
      const port = worker ?? onThisThread(signal)
      port.onmessage = ({ data }: MessageEvent<News>) => ('state' in data ? report(data) : this.#settle(data))
      await this.#send(port, { do: 'start', settings })
      return port
    })
    this.#started.catch((thrown: unknown) => report({ state: 'stopped', error: toError(thrown) }))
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

  #settle(news: News): void {
    if (!('id' in news)) return
    const waiter = this.#waiting.get(news.id)
    this.#waiting.delete(news.id)
    if (news.error) waiter?.reject(toError(news.error))
    else waiter?.resolve(news.value)
  }
}

async function inWorker(script: URL, ending: AbortSignal): Promise<Port | undefined> {
  if (script.origin === location.origin) return startWorker(script, ending)
  // A worker's own script must be of the page's origin, but it may import one of any.
  const loader = URL.createObjectURL(
    new Blob([`importScripts(${JSON.stringify(script.href)})`], { type: 'text/javascript' }),
  )
  return startWorker(loader, ending).finally(() => URL.revokeObjectURL(loader))
}

function startWorker(script: string | URL, ending: AbortSignal): Promise<Port | undefined> {
  let worker: Worker
  try {
    worker = new Worker(script, { name: 'Safecloud Drop' })
  } catch {
    return Promise.resolve(undefined)
  }
  let timer: ReturnType<typeof setTimeout> | undefined
  return new Promise<Port | undefined>((resolve, reject) => {
    timer = setTimeout(reject, START_TIMEOUT, new SafecloudError('offline', "the Drop's worker did not load in time"))
    ending.addEventListener('abort', () => {
      worker.terminate()
      reject(stopped())
    })
    worker.onmessage = () => resolve(worker)
    worker.onerror = (event) => {
      // It must not surface as the host page's own error.
      event.preventDefault()
      resolve(undefined)
    }
  }).finally(() => clearTimeout(timer))
}

function onThisThread(ending: AbortSignal): Port {
  const deliver = (to: Port, data: unknown) => queueMicrotask(() => to.onmessage?.({ data } as MessageEvent))
  const near: Port = { onmessage: null, postMessage: (data) => deliver(far, data) }
  const far: Port = { onmessage: null, postMessage: (data) => deliver(near, data) }
  const runner = new Runner(far)
  ending.addEventListener('abort', () => void runner.stop())
  return near
}
