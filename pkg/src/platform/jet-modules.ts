// The Cloud's wasm, as a Jet serves it. A page that neither pays nor has a shared drive loads a smaller module.

import * as bindings from '#bindings'
import { hashedNames } from '#embedded'
import type { Module } from './modules.js'

export const all: Module = {
  bindings: () => import('#all-bindings'),
  url: () => new URL(hashedNames['safecloud.wasm'], import.meta.url),
}

export const basic: Module = {
  bindings: async () => bindings,
  url: () => new URL(hashedNames['basic.wasm'], import.meta.url),
}
