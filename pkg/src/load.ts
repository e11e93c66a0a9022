import { download, wasmUrl } from '#platform'
import { configuration } from './configure.js'
import { SafecloudError } from './errors.js'

const LOAD_TIMEOUT = 60_000

let compiled: Promise<WebAssembly.Module> | undefined

/** The wasm, fetched and compiled on first use. A failure is not remembered. */
export function loadModule(): Promise<WebAssembly.Module> {
  compiled ??= compileInTime().catch((error: unknown) => {
    compiled = undefined
    throw error
  })
  return compiled
}

async function compileInTime(): Promise<WebAssembly.Module> {
  if (typeof WebAssembly !== 'object') throw new SafecloudError('unsupported', 'this runtime has no WebAssembly')
  let timer: ReturnType<typeof setTimeout> | undefined
  const tooLate = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new SafecloudError('offline', 'safecloud.wasm did not load in time')), LOAD_TIMEOUT)
  })
  return Promise.race([compile(), tooLate]).finally(() => clearTimeout(timer))
}

async function compile(): Promise<WebAssembly.Module> {
  const source = configuration.wasm ?? wasmUrl()
  // Compiled from bytes, not streamed, so that a server's wrong media type does no harm.
  const bytes =
    typeof source === 'string' || source instanceof URL ? await fetchBytes(source) : (source as BufferSource)
  if (Object.prototype.toString.call(bytes) === '[object WebAssembly.Module]') return bytes
  try {
    return await WebAssembly.compile(bytes)
  } catch (cause) {
    const message = WebAssembly.validate(bytes)
      ? "the page's Content-Security-Policy forbids wasm: add 'wasm-unsafe-eval' to script-src"
      : 'what was loaded as safecloud.wasm is not that file: say where it is with configure({ wasm })'
    throw new SafecloudError('unsupported', message, { cause })
  }
}

async function fetchBytes(url: string | URL): Promise<ArrayBuffer> {
  try {
    const response = await download(url)
    if (!response.ok) throw new Error(`status ${response.status}`)
    return await response.arrayBuffer()
  } catch (cause) {
    const message = `cannot load ${url} (${(cause as Error).message}): if it is elsewhere, say so with configure({ wasm })`
    throw new SafecloudError('offline', message, { cause })
  }
}
