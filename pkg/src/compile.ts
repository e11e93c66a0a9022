import { download } from '#platform'
import type { Configuration } from './configure.js'
import { SafecloudError } from './errors.js'

const LOAD_TIMEOUT = 60_000

/** A module from its URL or its bytes, in bounded time. `advice` is for when that is not the file of this name. */
export async function loadModule(
  source: NonNullable<Configuration['wasm']>,
  name: string,
  advice: string,
): Promise<WebAssembly.Module> {
  if (Object.prototype.toString.call(source) === '[object WebAssembly.Module]') return source
  const load = async () => {
    const isUrl = typeof source === 'string' || source instanceof URL
    const bytes = isUrl ? await fetchBytes(source, advice) : (source as BufferSource)
    return compile(bytes, `what was loaded as ${name} is not that file: ${advice}`)
  }
  let timer: ReturnType<typeof setTimeout> | undefined
  const tooLate = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new SafecloudError('offline', `${name} did not load in time`)), LOAD_TIMEOUT)
  })
  return Promise.race([load(), tooLate]).finally(() => clearTimeout(timer))
}

/** Compiles from bytes, not from a stream, so that a server's wrong media type does no harm. */
export async function compile(bytes: BufferSource, ifMalformed: string): Promise<WebAssembly.Module> {
  if (typeof WebAssembly !== 'object') throw new SafecloudError('unsupported', 'this runtime has no WebAssembly')
  try {
    return await WebAssembly.compile(bytes)
  } catch (cause) {
    const message = WebAssembly.validate(bytes)
      ? "the page's Content-Security-Policy forbids wasm: add 'wasm-unsafe-eval' to script-src"
      : ifMalformed
    throw new SafecloudError('unsupported', message, { cause })
  }
}

async function fetchBytes(url: string | URL, advice: string): Promise<ArrayBuffer> {
  try {
    const response = await download(url)
    if (!response.ok) throw new Error(`status ${response.status}`)
    return await response.arrayBuffer()
  } catch (cause) {
    const message = `cannot load ${url} (${(cause as Error).message}): ${advice}`
    throw new SafecloudError('offline', message, { cause })
  }
}
