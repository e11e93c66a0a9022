// The browser, as a Jet serves the SDK. Nobody has to copy its files, so it can have more of them, under names that hold
// their hashes. The Drop's wasm is one: in base64 it would take a third more.

import { hashedNames } from '#embedded'

export * from './browser.js'

const urlOf = (name: keyof typeof hashedNames) => new URL(hashedNames[name], import.meta.url)

export const wasmUrl = (): URL => urlOf('safecloud.wasm')
export const workerUrl = (): URL | undefined => urlOf('drop-runner.js')
export const dropWasmUrl = (): URL | undefined => urlOf('drop.wasm')
