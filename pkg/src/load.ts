import { all, basic } from '#modules'
import { reportPanic } from './calls.js'
import { loadModule } from './compile.js'
import { configuration } from './configure.js'
import { SafecloudError } from './errors.js'
import type { Bindings, Module } from './platform/modules.js'

const loaded = new Map<Module, Promise<Bindings>>()

/** The wasm is fetched on first use, and a failure is not remembered. */
function load(module: Module): Promise<Bindings> {
  const start = async () => {
    const advice = 'if it is elsewhere, say so with configure({ wasm })'
    const wasm = loadModule(configuration.wasm ?? module.url(), 'safecloud.wasm', advice)
    const [bindings, module_or_path] = await Promise.all([loadScript(module.bindings()), wasm])
    await bindings.default({ module_or_path })
    bindings.onPanic(reportPanic)
    return bindings
  }
  const loading =
    loaded.get(module) ??
    start().catch((error: unknown) => {
      loaded.delete(module)
      throw error
    })
  loaded.set(module, loading)
  return loading
}

/** All of the Cloud's bindings. */
export const loadAll = (): Promise<Bindings> => load(all)

/** Bindings that may lack shared drives, locked roots and paying. */
export const loadBasic = (): Promise<Bindings> => load(configuration.wasm || loaded.has(all) ? all : basic)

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
