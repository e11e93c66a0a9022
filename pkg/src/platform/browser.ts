/** Where the wasm is by default. Bundlers follow this exact form, and copy the file. */
export function wasmUrl(): URL {
  return new URL('./safecloud.wasm', import.meta.url)
}

export function workerUrl(): URL | undefined {
  return new URL('./drop-worker.js', import.meta.url)
}

export async function download(url: string | URL, signal?: AbortSignal): Promise<Response> {
  return fetch(url, { signal })
}

export async function socketOpener(): Promise<(url: string) => unknown> {
  return (url) => new WebSocket(url)
}
