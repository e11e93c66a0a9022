// A Rust toolchain that builds for wasm32, and the cargo tools that go with it.

import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { homedir, tmpdir } from 'node:os'
import { join } from 'node:path'
import { fail, output, putFirstOnPath, root, run, say, which } from './shell.js'
import { aptInstall, isDebian, runAsRoot } from './system.js'

export const WASM_TARGET = 'wasm32-unknown-unknown'
const WASM_PACK_VERSION = '0.15.1'

const DEBIAN_RUST = ['rustc-web', 'cargo-web', 'rust-web-src', 'rust-web-clippy', 'rustfmt-web', 'lld-22']
const DEBIAN_RUST_PROGRAMS = ['cargo', 'cargo-clippy', 'cargo-fmt', 'clippy-driver', 'rustc', 'rustdoc', 'rustfmt']

/** Tools are shared by all checkouts, and kept apart from the user's own. */
export const cache = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'safecloud-wasm')

const oldestRust = readFileSync(join(root, 'Cargo.toml'), 'utf8').match(/rust-version = "1\.(\d+)/)[1]

function isNewEnough() {
  return Number(output('rustc', ['--version'])?.match(/ 1\.(\d+)/)?.[1]) >= Number(oldestRust)
}

function wasmLibraryFolder() {
  return join(output('rustc', ['--print', 'sysroot']), 'lib/rustlib', WASM_TARGET, 'lib')
}

function hasWasmTarget() {
  const folder = wasmLibraryFolder()
  return existsSync(folder) && readdirSync(folder).some((name) => name.startsWith('libstd-'))
}

export function ensureRust() {
  if (isNewEnough() && hasWasmTarget() && !existsSync(stampPath())) return
  // Once the standard library has been built for Debian's Rust, rustup is not asked again.
  const usesDebianRust = existsSync(join(cache, 'debian-rust'))
  if (!usesDebianRust && which('rustup') && isNewEnough()) {
    say(`Adding Rust's ${WASM_TARGET} target with rustup`)
    if (output('rustup', ['target', 'add', WASM_TARGET], { timeout: 180_000 }) !== undefined) return
    say("rustup cannot add it here, so Debian's Rust is used instead")
  }
  if (!isDebian)
    fail(`install Rust 1.${oldestRust} or later with rustup, run \`rustup target add ${WASM_TARGET}\`, and try again`)
  useDebianRust()
}

/** Says which compiler a home-built standard library belongs to. */
function stampPath() {
  return join(wasmLibraryFolder(), 'built-by.txt')
}

/** Debian ships no wasm32 standard library for this compiler, so it is built from source, once. */
function useDebianRust() {
  const installed = (name) => output('dpkg-query', ['--status', name])?.includes('Status: install ok installed')
  if (!DEBIAN_RUST.every(installed)) aptInstall(DEBIAN_RUST)
  const shims = join(cache, 'debian-rust')
  mkdirSync(shims, { recursive: true })
  // rustc links wasm with `rust-lld`, which these packages do not include.
  const links = [...DEBIAN_RUST_PROGRAMS.map((name) => [name, name]), ['rust-lld', 'lld-22']]
  for (const [name, program] of links)
    if (!existsSync(join(shims, name))) symlinkSync(join('/usr/bin', program), join(shims, name))
  putFirstOnPath(shims)

  const compiler = output('rustc', ['-vV'])
  if (existsSync(stampPath()) && readFileSync(stampPath(), 'utf8') === compiler) return
  say(`Building Rust's standard library for ${WASM_TARGET}`)
  const crate = mkdtempSync(join(tmpdir(), 'safecloud-std-'))
  writeFileSync(join(crate, 'Cargo.toml'), '[package]\nname = "empty"\nedition = "2021"\n[lib]\npath = "lib.rs"\n')
  writeFileSync(join(crate, 'lib.rs'), '')
  writeFileSync(join(crate, 'built-by.txt'), compiler)
  run(
    'cargo',
    ['build', '--release', '--target', WASM_TARGET, '-Zbuild-std=std,panic_abort,panic_unwind,proc_macro,test'],
    {
      cwd: crate,
      env: { RUSTC_BOOTSTRAP: '1', RUSTFLAGS: '-Cembed-bitcode=yes', CARGO_TARGET_DIR: join(crate, 'target') },
    },
  )
  const built = join(crate, 'target', WASM_TARGET, 'release/deps')
  const libraries = readdirSync(built).filter((name) => /\.(rlib|rmeta)$/.test(name) && !name.startsWith('libempty-'))
  runAsRoot('rm', ['-rf', wasmLibraryFolder()])
  runAsRoot('install', [
    '-D',
    '-m644',
    '-t',
    wasmLibraryFolder(),
    ...libraries.map((name) => join(built, name)),
    join(crate, 'built-by.txt'),
  ])
  rmSync(crate, { recursive: true })
}

export function ensureLinters() {
  if (output('cargo', ['clippy', '--version']) && output('cargo', ['fmt', '--version'])) return
  say('Adding clippy and rustfmt with rustup')
  run('rustup', ['component', 'add', 'clippy', 'rustfmt'])
}

function ensureCargoTool(program, crate, version, flags) {
  if (output(program, ['--version']) === `${program} ${version}`) return
  const home = join(cache, `${program}-${version}`)
  if (!existsSync(join(home, 'bin', program))) {
    say(`Installing ${crate} ${version} into ${home}`)
    // Unoptimised, it builds in a third of the time, and is quick enough.
    run('cargo', ['install', crate, '--version', version, '--root', home, '--debug', ...flags], {
      cwd: tmpdir(),
      env: { CARGO_PROFILE_DEV_DEBUG: 'false' },
    })
  }
  putFirstOnPath(join(home, 'bin'))
}

/** The command-line tool must be of the very version that the crate links. */
export function ensureWasmBindgen() {
  const version = readFileSync(join(root, 'Cargo.lock'), 'utf8').match(/name = "wasm-bindgen"\r?\nversion = "(.+)"/)[1]
  ensureCargoTool('wasm-bindgen', 'wasm-bindgen-cli', version, [])
}

export function ensureWasmPack() {
  ensureCargoTool('wasm-pack', 'wasm-pack', WASM_PACK_VERSION, ['--locked'])
}
