export function wasmUrl(): URL {
  return new URL('./safecloud.wasm', import.meta.url)
}

/** Node has no IndexedDB, and so no Drop. */
export function workerUrl(): URL | undefined {
  return undefined
}

/** Takes a path too. */
export async function download(url: string | URL): Promise<Response> {
  const location = String(url)
  if (/^(https?|data):/.test(location)) return fetch(location)
  const { readFile } = await import('node:fs/promises')
  return new Response(await readFile(location.startsWith('file:') ? new URL(location) : location))
}

export async function socketOpener(): Promise<(url: string) => unknown> {
  const { WebSocket } = await import('ws')
  return (url) => {
    const socket = new WebSocket(url, { perMessageDeflate: false, maxPayload: 5 << 20 })
    const { send, close } = { send: socket.send.bind(socket), close: socket.close.bind(socket) }
    // The wasm hears of errors through its own listener. Without one here, a late error would throw.
    socket.on('error', () => {})
    return Object.assign(socket, {
      // Unlike a browser, ws keeps the bytes that it is given, and these are a view of wasm memory.
      send: (frame: Uint8Array) => send(frame.slice()),
      // A Jet that is not answering must not keep the process alive.
      close: () => {
        close()
        setTimeout(() => socket.terminate(), 500).unref()
      },
    })
  }
}
