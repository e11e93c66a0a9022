import { type Download, fromDisk } from './disk.js'

/** Where the wasm is by default. Bundlers follow this exact form, and copy the file. */
export function wasmUrl(): URL {
  return new URL('./safecloud.wasm', import.meta.url)
}

export function workerUrl(): URL | undefined {
  return new URL('./drop-worker.js', import.meta.url)
}

/** Nothing, if the Drop's wasm is inside its worker's script. */
export function dropWasmUrl(): URL | undefined {
  return undefined
}

export function fetchWorker(script: URL, signal: AbortSignal): Promise<Response> {
  return fetch(script, { signal })
}

export async function download(url: string | URL): Promise<Download> {
  // Jest's jsdom takes this build, though it runs in Node.
  const node = globalThis.process
  if (String(url).startsWith('file:') && node?.getBuiltinModule)
    return fromDisk(String(url), node.getBuiltinModule('node:fs/promises'), node.getBuiltinModule('node:url'))
  return fetch(url)
}

export async function socketOpener(): Promise<(url: string) => unknown> {
  return (url) => new WebSocket(url)
}
