import instantiate, { onPanic } from '#bindings'
import { wasmUrl } from '#platform'
import { reportPanic } from './calls.js'
import { loadModule } from './compile.js'
import { configuration } from './configure.js'
import { SafecloudError } from './errors.js'

let loaded: Promise<void> | undefined

/** Makes the Cloud's bindings usable. The wasm is fetched on first use, and a failure is not remembered. */
export function loadWasm(): Promise<void> {
  loaded ??= loadModule(
    configuration.wasm ?? wasmUrl(),
    'safecloud.wasm',
    'if it is elsewhere, say so with configure({ wasm })',
  )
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
