// Builds the wasm, the SDK, the example page and the binary. What is unchanged is left untouched,
// so that cargo does not link the binary again for nothing.

import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join, posix, relative } from 'node:path'
import { gzipSync } from 'node:zlib'
import { WASM_TARGET } from './rust.js'
import { root, run, say } from './shell.js'
import { bindWasm, WASM_FLAGS } from './wasm.js'

const target = join(root, 'target')
export const binary = join(target, 'release/safecloud')

/** The binary's place is part of what `npm run build` promises. */
export function cargo(args, options) {
  run('cargo', args, { ...options, env: { CARGO_TARGET_DIR: target, ...options?.env } })
}

/** Makes a folder hold exactly these files. */
function replaceFolder(folder, files) {
  const present = existsSync(folder) ? readdirSync(folder, { recursive: true }) : []
  for (const name of present) if (!files.has(name) && statSync(join(folder, name)).isFile()) rmSync(join(folder, name))
  for (const [name, contents] of files) {
    const path = join(folder, name)
    if (existsSync(path) && readFileSync(path).equals(Buffer.from(contents))) continue
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, contents)
  }
}

function buildWasm() {
  // Splitting goes by functions' names, so two that are alike must not become one until wasm-opt merges them.
  const env = { CARGO_ENCODED_RUSTFLAGS: WASM_FLAGS.join('\x1f'), RUSTC_BOOTSTRAP: 'safecloud_wasm' }
  const unmerged = ['--', '-Zmerge-functions=disabled']
  // Cargo skips link-time optimisation for a crate that is built as an rlib too.
  const library = ['--lib', '--crate-type', 'cdylib']
  cargo(['rustc', '--locked', ...library, '--profile', 'wasm', '--target', WASM_TARGET, ...unmerged], { env })
  return bindWasm(join(target, WASM_TARGET, 'wasm/safecloud_wasm.wasm'), join(target, 'bindings'))
}

async function bundle(entry, options) {
  const { build } = await import('esbuild')
  const common = {
    absWorkingDir: root,
    bundle: true,
    write: false,
    format: 'esm',
    target: 'es2022',
    legalComments: 'inline',
    loader: { '.wasm': 'base64' },
    inject: ['./pkg/src/platform/globals.ts'],
  }
  return (await build({ ...common, entryPoints: [entry], ...options })).outputFiles[0].text
}

/** An esbuild plugin that keeps an import out of the bundle, and points it at a URL. */
export function leaveOut(filter, urlOf) {
  return {
    name: 'leave out',
    setup: (build) => build.onResolve({ filter }, ({ path }) => ({ path: urlOf(path), external: true })),
  }
}

/** An esbuild plugin that makes these values the exports of `#embedded`. */
function embed(values) {
  return {
    name: 'embed',
    setup(build) {
      build.onResolve({ filter: /^#embedded$/ }, ({ path }) => ({ path, namespace: 'embedded' }))
      build.onLoad({ filter: /./, namespace: 'embedded' }, () => ({ contents: JSON.stringify(values), loader: 'json' }))
    },
  }
}

/** The declarations that the public API reaches. The rest would name the private bindings. */
function declarations() {
  const emitted = join(target, 'types')
  rmSync(emitted, { recursive: true, force: true })
  run('tsc', ['--noEmit', 'false', '--declaration', '--emitDeclarationOnly', '--rootDir', root, '--outDir', emitted])
  const files = new Map([
    ['types/index.d.ts', ''],
    ['types/url/handler.d.ts', ''],
  ])
  for (const name of files.keys()) {
    const text = readFileSync(join(emitted, 'pkg/src', relative('types', name)), 'utf8')
    files.set(name, text)
    for (const [, path] of text.matchAll(/from ['"](\..*)\.js['"]/g)) {
      const imported = posix.join(posix.dirname(name), `${path}.d.ts`)
      if (!files.has(imported)) files.set(imported, '')
    }
  }
  return files
}

export async function buildSdk() {
  const wasm = await buildWasm()
  const plugins = [leaveOut(/^#(direct|drive|media|player|swarm)$/, (name) => `./${name.slice(1)}.js`)]
  const forNode = { platform: 'node', plugins, external: ['ws'], alias: { '#platform': './pkg/src/platform/node.ts' } }
  const script = { format: 'iife', minify: true }
  const workerScript = await bundle('pkg/src/drop/worker.ts', script)
  const forDevServers = {
    plugins: [...plugins, embed({ gzippedWasm: gzipSync(wasm).toString('base64'), workerScript })],
    alias: { '#platform': './pkg/src/platform/development.ts' },
  }
  const files = new Map([
    ['safecloud.wasm', wasm],
    ['index.js', await bundle('pkg/src/index.ts', { plugins, minify: true })],
    ['node.js', await bundle('pkg/src/index.ts', forNode)],
    ['development.js', await bundle('pkg/src/index.ts', forDevServers)],
    ['drop-worker.js', workerScript],
    ['drop.js', await bundle('pkg/src/tag/main.ts', script)],
    ['sw.js', await bundle('pkg/src/url/worker.ts', script)],
    ['sw-handler.js', await bundle('pkg/src/url/handler.ts')],
    ['direct.js', await bundle('pkg/src/direct/main.ts')],
    ['swarm.js', await bundle('pkg/src/direct/swarm.ts')],
    ['drive.js', await bundle('pkg/src/drive/main.ts')],
    ['player.js', await bundle('pkg/src/player/main.ts')],
    ['media.js', await bundle('pkg/src/media/main.ts', { minify: true, legalComments: 'eof' })],
    ...declarations(),
  ])
  replaceFolder(join(root, 'pkg/dist'), files)
}

async function buildPage() {
  // The page uses the SDK as any app would, from where the Jet serves it.
  const plugins = [leaveOut(/^safecloud-wasm$/, () => './sdk/index.js')]
  const www = join(root, 'www')
  const staticFiles = readdirSync(www).filter((name) => /\.(html|css|svg)$/.test(name))
  const files = new Map(staticFiles.map((name) => [name, readFileSync(join(www, name))]))
  files.set('app.js', await bundle('www/src/main.ts', { plugins }))
  replaceFolder(join(www, 'dist'), files)
}

/** What the binary embeds. */
export async function buildAssets(announce = say) {
  announce('Building the wasm and the SDK')
  await buildSdk()
  await buildPage()
}

/**
 * With `canBeLean`, the optional features are left out, unless they have been built before. `alongWith` names
 * cargo's test or bench targets: built later, their own dependencies would have the whole crate compiled again.
 */
export async function buildAll({ canBeLean = false, alongWith = [], announce = say } = {}) {
  await buildAssets(announce)
  announce('Building the safecloud binary')
  const stamp = join(target, 'release/.all-features')
  const isLean = canBeLean && !existsSync(stamp)
  const features = isLean ? '--features=native' : '--all-features'
  // Once tests have been built, the smallest of them keeps the features that their dependencies switch on.
  const wasTested = existsSync(stamp) && readFileSync(stamp, 'utf8') === 'tested'
  const targets = wasTested && alongWith.length === 0 ? ['--test', 'vectors'] : alongWith
  cargo(['build', '--locked', '--release', features, '--bin', 'safecloud', ...targets])
  if (!isLean) writeFileSync(stamp, targets.length > 0 ? 'tested' : '')
}
