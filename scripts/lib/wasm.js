// The wasm modules: cargo, then wasm-bindgen, then wasm-opt.

import { createHash } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { ensureBindgen, WASM_TARGET } from './rust.js'
import { fail, output, root, start, target } from './shell.js'

const BINDINGS = join(target, 'bindings')
/** Each module's features. A Jet serves `basic` to a page that does not pay, read directly or have a shared drive. */
const FEATURES = { cloud: 'cloud-bindings,cloud-extras', basic: 'cloud-bindings', drop: 'drop-bindings' }
const ROLES = Object.keys(FEATURES)

const cargoHome = process.env.CARGO_HOME ?? join(homedir(), '.cargo')
const WASM_ENV = {
  CARGO_TARGET_DIR: target,
  // Panic messages hold source paths, which should not tell where it was built.
  CARGO_ENCODED_RUSTFLAGS: `--remap-path-prefix=${join(cargoHome, 'registry/src')}=`,
}
const OPTIMISING = [
  '-Oz',
  // Functions of like names have like bodies, which compress better as neighbours.
  '--reorder-functions-by-name',
  '--strip-debug',
  // Inlining every function that has one caller makes the compressed file a seventh larger.
  ...['--one-caller-inline-max-function-size', '0'],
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

/** A hash of all that the modules are made from. Cargo gives them one path, and so would build each again every time. */
function inputs() {
  const under = (folder) => readdirSync(join(root, folder), { recursive: true }).map((name) => join(folder, name))
  const sources = [...under('src'), ...under('scripts/bindgen/src'), 'scripts/bindgen/Cargo.lock']
  const others = ['Cargo.toml', 'Cargo.lock', '.cargo/config.toml', 'package-lock.json', 'scripts/lib/wasm.js']
  const hash = createHash('sha256').update(output('rustc', ['-vV']))
  for (const name of [...sources.filter((name) => !/^src.(bin|jet|native)\b/.test(name)).sort(), ...others])
    if (statSync(join(root, name)).isFile()) hash.update(`${name}\0`).update(readFileSync(join(root, name)))
  return hash.digest('hex')
}

async function compile(role) {
  const features = ['--no-default-features', '--features', FEATURES[role]]
  // Cargo skips link-time optimisation for a crate that is built as an rlib too.
  const library = ['--lib', '--crate-type', 'cdylib', '--profile', 'wasm', '--target', WASM_TARGET]
  await start('cargo', ['rustc', '--locked', ...library, ...features], { env: WASM_ENV })
  mkdirSync(join(BINDINGS, role), { recursive: true })
  const compiled = join(BINDINGS, role, 'compiled.wasm')
  renameSync(join(target, WASM_TARGET, 'wasm/safecloud_wasm.wasm'), compiled)
  return compiled
}

async function bind(role, compiled, bindgen) {
  const [glue, bound, shipped] = ['safecloud.js', 'safecloud_bg.wasm', 'safecloud.wasm'].map((name) =>
    join(BINDINGS, role, name),
  )
  await start(await bindgen, [compiled, join(BINDINGS, role), 'safecloud'])
  writeFileSync(glue, keepCallsFromInlining(readFileSync(glue, 'utf8')))
  await start(process.execPath, [join(root, 'node_modules/binaryen/bin/wasm-opt'), ...OPTIMISING, bound, '-o', shipped])
  for (const path of [compiled, bound]) rmSync(path)
}

/** Fills `target/bindings`, unless that is up to date, and returns each module by its role. */
export async function buildWasm() {
  const [stamp, hash] = [join(BINDINGS, 'inputs'), inputs()]
  if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== hash) {
    rmSync(BINDINGS, { recursive: true, force: true })
    const [bindgen, binding] = [ensureBindgen(), []]
    for (const role of ROLES) binding.push(bind(role, await compile(role), bindgen))
    await Promise.all(binding)
    if (inputs() === hash) writeFileSync(stamp, hash)
  }
  return Object.fromEntries(ROLES.map((role) => [role, readFileSync(join(BINDINGS, role, 'safecloud.wasm'))]))
}
