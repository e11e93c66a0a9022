import { buildAssets } from './lib/assets.js'
import { cargo } from './lib/build.js'
import { ensureLinters, WASM_TARGET } from './lib/rust.js'
import { setUp } from './lib/setup.js'
import { run, say } from './lib/shell.js'

setUp()
ensureLinters()
// The binary embeds the built SDK, and the SDK's types come from the built wasm. `--built` takes them as they are.
if (!process.argv.includes('--built')) await buildAssets()

say('Linting')
cargo(['fmt', '--check'])
for (const flags of [['--all-features'], ['--target', WASM_TARGET]]) {
  cargo(['clippy', '--locked', '--all-targets', ...flags, '--', '-D', 'warnings'])
}
for (const crate of ['fuzz', 'scripts/bindgen']) {
  cargo(['fmt', '--check', '--manifest-path', `${crate}/Cargo.toml`])
  cargo(['clippy', '--locked', '--manifest-path', `${crate}/Cargo.toml`, '--', '-D', 'warnings'])
}
run('biome', ['ci', '--error-on-warnings'])
run('tsc', ['--strict'])
