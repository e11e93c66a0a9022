// The browser, under a bundler's `development` condition. A dev server may move this script away from the files
// beside it, as Vite before 8 does when it pre-bundles dependencies. So here the script holds them.

import { gzippedWasm, workerScript } from '#embedded'
import * as browser from './browser.js'
import type { Download } from './disk.js'

export * from './browser.js'

const WASM_URL = 'embedded:safecloud.wasm'

let worker: URL | undefined

const workerBlob = () => new Blob([workerScript], { type: 'text/javascript' })

export function wasmUrl(): URL {
  return new URL(WASM_URL)
}

export function workerUrl(): URL | undefined {
  worker ??= new URL(URL.createObjectURL(workerBlob()))
  return worker
}

/** What is embedded is never fetched, so a page's `connect-src` need not allow it. */
export async function fetchWorker(script: URL, signal: AbortSignal): Promise<Response> {
  return script.href === worker?.href ? new Response(workerBlob()) : browser.fetchWorker(script, signal)
}

export async function download(url: string | URL): Promise<Download> {
  if (String(url) !== WASM_URL) return browser.download(url)
  const gzipped = new Blob([Uint8Array.from(atob(gzippedWasm), (byte) => byte.charCodeAt(0))])
  return new Response(gzipped.stream().pipeThrough(new DecompressionStream('gzip')))
}
