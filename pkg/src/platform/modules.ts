// The Cloud's wasm, as the package has it: one module with everything.

import * as bindings from '#bindings'
import { wasmUrl } from '#platform'

export type Bindings = typeof bindings

export interface Module {
  bindings(): Promise<Bindings>
  url(): URL
}

export const all: Module = { bindings: async () => bindings, url: wasmUrl }
export const basic: Module = all
