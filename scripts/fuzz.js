// `npm run fuzz -- 60 grant link` gives each of those targets a minute. By default all get three.

import { mkdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { cargo } from './lib/build.js'
import { setUp } from './lib/setup.js'
import { fail, output, root, run, say } from './lib/shell.js'

/** Read from where they are declared, so that no new one is left out. */
const declared = readFileSync(join(root, 'tests/properties/examples.rs'), 'utf8').match(/const TARGETS.*?\n\];/s)[0]
const TARGETS = Array.from(declared.matchAll(/"(\w+)"/g), ([, name]) => name)
/** What cargo-fuzz would pass, less the sanitizer, which needs nightly Rust. */
const COVERAGE = ['level=4', 'inline-8bit-counters', 'pc-table', 'trace-compares'].map(
  (option) => `-Cllvm-args=-sanitizer-coverage-${option}`,
)

const [seconds = '180', ...chosen] = process.argv.slice(2)
if (!/^[1-9]\d*$/.test(seconds) || chosen.some((name) => !TARGETS.includes(name)))
  fail(`give the seconds for each target, and then any of ${TARGETS.join(', ')}`)

setUp()
const [folder, platform] = [join(root, 'target/fuzz'), output('rustc', ['--print', 'host-tuple'])]
// With --target, build scripts are left as they are.
const flags = ['--locked', '--release', '--features', 'engine', '--target', platform]
cargo(['build', '--manifest-path', 'fuzz/Cargo.toml', ...flags], {
  env: { CARGO_TARGET_DIR: folder, RUSTFLAGS: ['-Cpasses=sancov-module', ...COVERAGE].join(' ') },
})
for (const name of chosen.length ? chosen : TARGETS) {
  say(`Fuzzing: ${name}`)
  const corpus = join(folder, 'corpus', name)
  mkdirSync(corpus, { recursive: true })
  const limits = [`-max_total_time=${seconds}`, '-timeout=2', '-rss_limit_mb=256', '-max_len=20000']
  const reports = ['-verbosity=0', '-print_final_stats=1', `-artifact_prefix=${join(folder, name)}-`]
  run(join(folder, platform, 'release/safecloud-fuzz'), [...limits, ...reports, corpus], {
    env: { FUZZ_TARGET: name, FUZZ_CORPUS: corpus },
  })
}
