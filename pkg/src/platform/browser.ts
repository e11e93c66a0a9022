import { type Download, fromDisk } from './disk.js'

/** The build writes these in as text: the files' plain names in the package, and their hashed names on a Jet. */
declare const WASM_FILE: string
declare const WORKER_FILE: string

/** Where the wasm is by default. Bundlers follow this exact form, and copy the file. */
export function wasmUrl(): URL {
  return new URL(WASM_FILE, import.meta.url)
}

export function workerUrl(): URL | undefined {
  return new URL(WORKER_FILE, import.meta.url)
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
