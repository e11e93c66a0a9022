import instantiate, { onPanic } from '#bindings'
import { download, wasmUrl } from '#platform'
import { reportPanic } from './calls.js'
import { compile } from './compile.js'
import { configuration } from './configure.js'
import { SafecloudError } from './errors.js'

const LOAD_TIMEOUT = 60_000

let loaded: Promise<void> | undefined

/** Makes the Cloud's bindings usable. The wasm is fetched on first use, and a failure is not remembered. */
export function loadWasm(): Promise<void> {
  loaded ??= compileInTime()
    .then((module) => instantiate({ module_or_path: module }))
    .then(() => onPanic(reportPanic))
    .catch((error: unknown) => {
      loaded = undefined
      throw error
    })
  return loaded
}

/** Waits for a script that not every page needs. */
export async function loadScript<T>(loading: Promise<T>): Promise<T> {
  try {
    return await loading
  } catch (cause) {
    const message =
      'cannot load a part of the package: serve all of its files from one folder, or reload after an upgrade'
    throw new SafecloudError('offline', message, { cause })
  }
}

async function compileInTime(): Promise<WebAssembly.Module> {
  let timer: ReturnType<typeof setTimeout> | undefined
  const tooLate = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new SafecloudError('offline', 'safecloud.wasm did not load in time')), LOAD_TIMEOUT)
  })
  return Promise.race([fetchAndCompile(), tooLate]).finally(() => clearTimeout(timer))
}

async function fetchAndCompile(): Promise<WebAssembly.Module> {
  const source = configuration.wasm ?? wasmUrl()
  if (Object.prototype.toString.call(source) === '[object WebAssembly.Module]') return source
  return compile(
    typeof source === 'string' || source instanceof URL ? await fetchBytes(source) : (source as BufferSource),
    'what was loaded as safecloud.wasm is not that file: say where it is with configure({ wasm })',
  )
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
