// `npm test -- rust browser` runs only those suites. `--lint` runs the linters too, in the time that tests spend waiting.

import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { buildAll, cargo } from './lib/build.js'
import { ensureWasmTestRunner, WASM_TARGET } from './lib/rust.js'
import { setUpForTests } from './lib/setup.js'
import { fail, root, run, say, startWhenIdle } from './lib/shell.js'
import { findProgram } from './lib/system.js'

const SUITES = ['rust', 'wasm', 'node', 'browser', 'package']

/** In the release profile, which shares its dependencies with the binary and keeps overflow checks. */
function testRust() {
  const test = (...flags) => cargo(['test', '--locked', '--release', '--all-features', ...flags], { stdout: 1 })
  // The unit tests compile the whole crate again, and are too few to be worth optimising it for.
  test('--lib', '--config', 'profile.release.package.safecloud-wasm.opt-level=0')
  test('--test', '*')
}

async function testWasm() {
  const env = {
    CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_RUNNER: await ensureWasmTestRunner(),
    CHROMEDRIVER: findProgram('chromedriver'),
    WASM_BINDGEN_TEST_TIMEOUT: '120',
  }
  cargo(['test', '--locked', '--target', WASM_TARGET, '--test', 'indexed_db', '--test', 'vectors'], { stdout: 1, env })
}

/** A file starts processes and browsers of its own, and waits for them half of the time. So two run at once. */
function testJavaScript(folders) {
  const files = folders.flatMap((folder) =>
    readdirSync(join(root, 'tests', folder)).map((name) => join('tests', folder, name)),
  )
  for (const [pattern, atOnce] of [
    [/\.alone\.test\.js$/, 1],
    [/(?<!\.alone)\.test\.js$/, 2],
  ]) {
    const flags = ['--test', `--test-concurrency=${atOnce}`, '--test-timeout=900000', '--test-reporter=spec']
    const chosen = files.filter((file) => pattern.test(file))
    if (chosen.length > 0) run(process.execPath, [...flags, ...chosen], { stdout: 1 })
  }
}

const named = process.argv.slice(2).filter((name) => name !== '--lint')
for (const name of named)
  if (!SUITES.includes(name)) fail(`there is no suite "${name}": choose from ${SUITES.join(', ')}`)
const chosen = named.length > 0 ? named : SUITES
const folders = chosen.filter((name) => !['rust', 'wasm'].includes(name))

setUpForTests()
await buildAll({ alongWith: ['--test', '*'] })
for (const [name, test] of Object.entries({ rust: testRust, wasm: testWasm })) {
  if (!chosen.includes(name)) continue
  say(`Testing: ${name}`)
  await test()
}
const finishLinting = process.argv.includes('--lint') && startWhenIdle(process.execPath, ['scripts/lint.js', '--built'])
if (folders.length > 0) say(`Testing: ${folders.join(', ')}`)
testJavaScript(folders)
if (finishLinting) await finishLinting()
