// From what cargo compiles to what is shipped: the bindings, the main module, and the parts that load on first use.

import { execFile } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { fail, root, run } from './shell.js'
import { shortenImports } from './short-imports.js'
import { splitWasm } from './split-wasm.js'

const cargoHome = process.env.CARGO_HOME ?? join(process.env.HOME ?? '', '.cargo')
/** Panic messages hold source paths, which should not tell where it was built. */
export const WASM_FLAGS = [`--remap-path-prefix=${join(cargoHome, 'registry/src')}=`, '-Csymbol-mangling-version=v0']

const PARTS = {
  drive: ['cloud::drive', 'web::drive', 'web::lock'],
  drop: ['drop', 'web::drop', 'web::indexed_db'],
  swarm: ['cloud::swarm'],
}
const FEATURES = [
  'bulk-memory',
  'nontrapping-float-to-int',
  'sign-ext',
  'reference-types',
  'multivalue',
  'mutable-globals',
]
const OPTIMISING = [
  '-Oz',
  // Functions of like names have like bodies, which gzip finds only when they are neighbours.
  '--reorder-functions-by-name',
  '--strip-debug',
  ...FEATURES.map((feature) => `--enable-${feature}`),
  // Inlining every function that has one caller makes the gzipped file a seventh larger.
  ...['--one-caller-inline-max-function-size', '0'],
  // The stack grows down from 1 MiB, so its last kilobyte is unused, and small offsets can be folded into loads.
  '--low-memory-unused',
]

/**
 * V8 before 13 (Node before 24, and Chromium of that age) aborts the process when it discards optimised code during
 * an inlined call to wasm that returns an object. It does not inline a call through a Proxy. The exports that begin
 * with `__` return no objects.
 */
function keepCallsFromInlining(glue) {
  const direct = 'wasm = instance.exports;'
  if (!glue.includes(direct)) fail('wasm-bindgen has changed its output: update keepCallsFromInlining')
  const proxied = `wasm = Object.fromEntries(Object.entries(instance.exports).map(([name, item]) =>
    [name, typeof item === 'function' && !name.startsWith('__') ? new Proxy(item, {}) : item]));`
  return glue.replace(direct, proxied)
}

async function optimise(text, path) {
  writeFileSync(`${path}.wat`, text)
  const program = join(root, 'node_modules/binaryen/bin/wasm-opt')
  await promisify(execFile)(process.execPath, [program, ...OPTIMISING, `${path}.wat`, '-o', path])
  return readFileSync(path)
}

/** Fills a folder, unless that is up to date, and returns the main module. */
export async function bindWasm(compiled, folder) {
  const [shipped, glue, text] = ['safecloud.wasm', 'safecloud.js', 'safecloud.wat'].map((name) => join(folder, name))
  if (existsSync(shipped) && statSync(shipped).mtimeMs >= statSync(compiled).mtimeMs) return readFileSync(shipped)
  const naming = ['--out-dir', folder, '--out-name', 'safecloud', '--omit-default-module-path']
  run('wasm-bindgen', [compiled, '--target', 'web', ...naming])
  run('wasm-dis', [join(folder, 'safecloud_bg.wasm'), '-o', text])
  // A part fits only the very module that it was cut from, so each of them names the build.
  const build = createHash('sha256').update(readFileSync(compiled)).digest('hex').slice(0, 12)
  const { main, parts } = splitWasm(readFileSync(text, 'utf8'), PARTS, `__${build}`)
  const [long] = await Promise.all([
    optimise(main, join(folder, 'main.wasm')),
    ...Object.entries(parts).map(([name, part]) => optimise(part, join(folder, `${name}.wasm`))),
  ])
  const short = shortenImports(long, keepCallsFromInlining(readFileSync(glue, 'utf8')))
  writeFileSync(glue, short.glue)
  writeFileSync(shipped, short.wasm)
  return short.wasm
}
