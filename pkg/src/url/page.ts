// The page's side of `cloud.url`. Keys and decryption stay here, and the URL holds only a random token.

import { configuration } from '../configure.js'
import { SafecloudError } from '../errors.js'
import { type Greeting, type Piece, type Question, VERSION, type Welcome } from './messages.js'
import { untilNeeded } from './pacing.js'
import { answer, bare, type Resource } from './respond.js'

const WORKER_TIMEOUT = 10_000
/** Browsers stop a worker that has had no event for 30 seconds, even in the middle of a response. */
const KEEP_AWAKE_EVERY = 10_000

const resources = new Map<string, Resource>()
let base: Promise<string> | undefined

/** A URL that works until `closing` fires or the page closes. */
export async function publish(resource: Resource, closing: AbortSignal): Promise<string> {
  base ??= connect().catch((error: unknown) => {
    base = undefined
    throw error
  })
  const start = await base
  const token = crypto.randomUUID()
  resources.set(token, resource)
  closing.addEventListener('abort', () => resources.delete(token))
  return start + token
}

function unsupported(message: string, cause?: unknown): SafecloudError {
  return new SafecloudError('unsupported', message, { cause })
}

async function connect(): Promise<string> {
  if (typeof document === 'undefined' || !('serviceWorker' in navigator)) {
    throw unsupported(
      '`url` needs a service worker, and so a page on HTTPS or localhost: use `fetch`, `stream` or `play` here',
    )
  }
  const workers = navigator.serviceWorker
  workers.addEventListener('message', serve)
  workers.startMessages()
  const script = configuration.serviceWorker ?? '/sw.js'
  // An app's own worker is never replaced.
  const registration =
    (await workers.getRegistration()) ??
    (await workers.register(script).catch((cause: unknown) => {
      throw unsupported(
        `cannot register ${script}: copy safecloud-wasm/sw.js there, or say where it is with configure({ serviceWorker })`,
        cause,
      )
    }))
  if (!location.href.startsWith(registration.scope))
    throw unsupported(`${script} does not cover this page: serve it from the page's folder, or above`)

  const greeted = workers.ready.then(async ({ active }) => {
    const { base } = await greet(active)
    if (!workers.controller)
      await new Promise((resolve) => workers.addEventListener('controllerchange', resolve, { once: true }))
    return base
  })
  const silent = unsupported(
    "this site's service worker does not answer Safecloud's URLs: call handleSafecloudUrls() in it",
  )
  return Promise.race([greeted, new Promise<never>((_, reject) => setTimeout(reject, WORKER_TIMEOUT, silent))])
}

function greet(worker: ServiceWorker | null): Promise<Welcome> {
  const { port1, port2 } = new MessageChannel()
  worker?.postMessage({ safecloud: VERSION } satisfies Greeting, [port2])
  return new Promise<Welcome>((resolve) => {
    port1.onmessage = ({ data }) => resolve(data)
  }).finally(() => port1.close())
}

async function serve({ data: question, ports: [port] }: MessageEvent<Question | undefined>): Promise<void> {
  if (question?.safecloud !== VERSION || !port) return
  const resource = resources.get(question.token)
  const { head, body } = resource ? await answer(resource, question) : bare(410)
  port.postMessage(head)
  if (!body || !resource) return

  let offset = Number(head.headers['content-range']?.match(/\d+/) ?? 0)
  let isWanted = true
  const keepAwake = setInterval(() => greet(navigator.serviceWorker.controller), KEEP_AWAKE_EVERY)
  const end = () => {
    isWanted = false
    clearInterval(keepAwake)
    body.return()
  }
  // Where the browser says so, this is how a worker that was stopped is noticed.
  port.addEventListener('close', end)
  port.onmessage = async ({ data }) => {
    if (data === 'cancel') return end()
    if (question.destination !== '') await untilNeeded(question.token, offset, resource.size, () => isWanted)
    const piece = await body.next().then<Piece, Piece>(
      ({ value }) => (value ? { bytes: value } : { done: true }),
      ({ message }: Error) => ({ error: message }),
    )
    offset += 'bytes' in piece ? piece.bytes.length : 0
    port.postMessage(piece, 'bytes' in piece ? [piece.bytes.buffer] : [])
    if (!('bytes' in piece)) end()
  }
}
