// Builds the binary, with the page and the SDK that it embeds.

import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { buildAssets } from './assets.js'
import { run, say, start, target } from './shell.js'

export const binary = join(target, 'release/safecloud')

/** For a first look, the time to build matters more than the Jet's speed. Its ciphers and codes stay optimised. */
const LEAN = [
  '--features=native',
  '--config=profile.release.opt-level=1',
  '--config=profile.release.lto="off"',
  ...['ring', 'reed-solomon-simd'].map((name) => `--config=profile.release.package.${name}.opt-level=3`),
]

export function cargo(args, options) {
  run('cargo', args, { ...options, env: { CARGO_TARGET_DIR: target, ...options?.env } })
}

/**
 * With `canBeLean`, it is less optimised and has no optional features, unless all has been built before. `alongWith` names
 * cargo's test or bench targets: built later, their own dependencies would have the whole crate compiled again.
 */
export async function buildAll({ canBeLean = false, alongWith = [], announce = say } = {}) {
  const stamp = join(target, 'release/.all-features')
  const isLean = canBeLean && !existsSync(stamp)
  // Once tests have been built, the smallest of them keeps the features that their dependencies switch on.
  const wasTested = existsSync(stamp) && readFileSync(stamp, 'utf8') === 'tested'
  const targets = wasTested && alongWith.length === 0 ? ['--test', 'vectors'] : alongWith
  const build = ['build', '--locked', '--release', ...(isLean ? LEAN : ['--all-features'])]

  announce('Building the wasm, the SDK and the Jet')
  // Only the binary needs the assets, and much of their work keeps one core busy. Cargo builds it with any test.
  const library = targets.length === 0 && start('cargo', [...build, '--lib'], { env: { CARGO_TARGET_DIR: target } })
  await Promise.all([buildAssets(), library])
  announce('Building the safecloud binary')
  cargo([...build, '--bin', 'safecloud', ...targets])
  if (!isLean) writeFileSync(stamp, targets.length > 0 ? 'tested' : '')
}
