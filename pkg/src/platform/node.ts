import { type Download, fromDisk } from './disk.js'

export { dropWasmUrl, fetchWorker } from './browser.js'

export function wasmUrl(): URL {
  return new URL('./safecloud.wasm', import.meta.url)
}

/** Node has no IndexedDB, and so no Drop. */
export function workerUrl(): URL | undefined {
  return undefined
}

/** Takes a path too. */
export async function download(url: string | URL): Promise<Download> {
  const location = String(url)
  return /^(https?|data):/.test(location)
    ? fetch(location)
    : fromDisk(location, await import('node:fs/promises'), await import('node:url'))
}

export async function socketOpener(): Promise<(url: string) => unknown> {
  const { WebSocket } = await import('ws')
  return (url) => {
    const socket = new WebSocket(url, { perMessageDeflate: false, maxPayload: 5 << 20 })
    const close = socket.close.bind(socket)
    // The wasm hears of errors through its own listener. Without one here, a late error would throw.
    socket.on('error', () => {})
    return Object.assign(socket, {
      // A Jet that is not answering must not keep the process alive.
      close: () => {
        close()
        Object(setTimeout(() => socket.terminate(), 500)).unref?.()
      },
    })
  }
}
