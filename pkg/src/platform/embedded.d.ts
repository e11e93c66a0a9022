/** Made by the build, for `development.js`. */
declare module '#embedded' {
  /** `safecloud.wasm`, gzipped and in base64. */
  export const gzippedWasm: string
  /** The text of `drop-worker.js`. */
  export const workerScript: string
}
