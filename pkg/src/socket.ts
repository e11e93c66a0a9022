// Stands between the runtime's WebSocket and the wasm, which panics on a message of another realm or on a throw.

import { bytes } from './arguments.js'
import { type Cause, findCause, MIXED_CONTENT } from './causes.js'
import { isServer } from './realm.js'

type Listener = (event: object) => void

/** What the wasm calls to dial, from the runtime's `url => new WebSocket(url)`. */
export function guardSockets(open: (url: string) => unknown): (url: string) => object {
  const reached = new Set<string>()
  return (url) => {
    try {
      return guard(open(url) as WebSocket, url, reached)
    } catch (thrown) {
      const isMixed = Object(thrown).name === 'SecurityError' && globalThis.location?.protocol === 'https:'
      throw isMixed && url.startsWith('ws:') ? new Error(MIXED_CONTENT) : thrown
    }
  }
}

function guard(socket: WebSocket, url: string, reached: Set<string>): object {
  const listeners = new Map<string, Listener>()
  let [isOpened, failure] = [false, undefined as unknown]
  socket.binaryType = 'arraybuffer'
  socket.addEventListener('open', () => {
    isOpened = true
    reached.add(url)
  })
  socket.addEventListener('message', ({ data }) => listeners.get('message')?.({ data: ownBuffer(data) }))
  socket.addEventListener('error', (event) => {
    failure ??= (event as ErrorEvent).error
    listeners.get('error')?.({})
  })
  socket.addEventListener('close', () => {
    const listener = listeners.get('close')
    listeners.clear()
    listener?.({ code: 1000, reason: '', wasClean: true })
  })
  return {
    get readyState() {
      return socket.readyState
    },
    get bufferedAmount() {
      return socket.bufferedAmount
    },
    // It is a view of wasm memory. Only a browser is sure to have copied it by the time that `send` returns.
    send: (frame: Uint8Array<ArrayBuffer>) => socket.send(isServer() ? frame.slice() : frame),
    close() {
      try {
        socket.close()
      } catch {}
    },
    addEventListener: (type: string, listener: Listener) => listeners.set(type, listener),
    removeEventListener: (type: string) => listeners.delete(type),
    dispatchEvent: () => listeners.delete('close'),
    // A Jet that was reached before is not probed: all of its clients would do that at once, at each retry.
    cause: async (): Promise<Cause> => (isOpened ? undefined : findCause(url, failure, !reached.has(url))),
  }
}

/** Anything but bytes becomes text, which ends the connection. */
function ownBuffer(data: unknown): ArrayBuffer | string {
  if (data instanceof ArrayBuffer) return data
  const view = bytes(data)
  if (!view) return ''
  const buffer = new ArrayBuffer(view.length)
  new Uint8Array(buffer).set(view)
  return buffer
}
