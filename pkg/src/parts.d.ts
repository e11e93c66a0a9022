/** A part of the wasm that loads on first use, in base64: any bundler can follow an import, and none needs telling. */
declare module '*.wasm' {
  const base64: string
  export default base64
}
