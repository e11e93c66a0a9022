import { SafecloudError } from './errors.js'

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
