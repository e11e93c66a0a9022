import type { WasmModule } from './platform/types.js'

/** Where the package finds its own files, if not beside its JavaScript. */
export interface Configuration {
  /** `safecloud.wasm`: its URL, its bytes, or the compiled module. */
  wasm?: string | URL | ArrayBuffer | ArrayBufferView | WasmModule | undefined
  /** The URL of `drop-worker.js`. */
  worker?: string | URL | undefined
  /** The URL of `sw.js`, whose folder must cover the page. The default is `/sw.js`. */
  serviceWorker?: string | URL | undefined
}

/** @internal */
export const configuration: Configuration = {}

/** Overrides where the package's files are loaded from. Call it before the first use; most apps never need it. */
export function configure(changes: Configuration): void {
  Object.assign(configuration, changes)
}
