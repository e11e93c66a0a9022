/** Made by the build: the first two for `development.js`, and the last for a Jet. */
declare module '#embedded' {
  /** `safecloud.wasm`, gzipped and in base64. */
  export const gzippedWasm: string
  /** The text of `drop-worker.js`. */
  export const workerScript: string
  export const hashedNames: Record<'safecloud.wasm' | 'basic.wasm' | 'drop.wasm' | 'drop-runner.js', string>
}
