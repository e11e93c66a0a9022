/** The Drop's wasm, in base64. It is inside the worker's script, so that a site has one file to serve for both. */
declare module '#drop-wasm' {
  const base64: string
  export default base64
}
