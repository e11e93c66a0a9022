import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { buildAll, cargo } from './lib/build.js'
import { ensureWasmTestRunner, WASM_TARGET } from './lib/rust.js'
import { setUpForTests } from './lib/setup.js'
import { fail, root, run, say } from './lib/shell.js'
import { findProgram } from './lib/system.js'

/** Each test starts processes and browsers of its own, so files run one at a time. */
function nodeTests(folder) {
  const files = readdirSync(join(root, 'tests', folder)).filter((name) => name.endsWith('.test.js'))
  const flags = ['--test', '--test-concurrency=1', '--test-timeout=900000', '--test-reporter=spec']
  run(process.execPath, [...flags, ...files.map((name) => join('tests', folder, name))], { stdout: 1 })
}

const SUITES = {
  // In the release profile, which shares its dependencies with the binary and keeps overflow checks.
  rust: () => {
    const test = (...flags) => cargo(['test', '--locked', '--release', '--all-features', ...flags], { stdout: 1 })
    // The unit tests compile the whole crate again, and are too few to be worth optimising it for.
    test('--lib', '--config', 'profile.release.package.safecloud-wasm.opt-level=0')
    test('--test', '*')
  },
  wasm: async () => {
    const env = {
      CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_RUNNER: await ensureWasmTestRunner(),
      CHROMEDRIVER: findProgram('chromedriver'),
      WASM_BINDGEN_TEST_TIMEOUT: '120',
    }
    cargo(['test', '--locked', '--target', WASM_TARGET, '--test', 'indexed_db', '--test', 'vectors'], {
      stdout: 1,
      env,
    })
  },
  node: () => nodeTests('node'),
  browser: () => nodeTests('browser'),
  package: () => nodeTests('package'),
}

// `npm test -- rust browser` runs only those.
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SUITES)
for (const name of chosen)
  if (!SUITES[name]) fail(`there is no suite "${name}": choose from ${Object.keys(SUITES).join(', ')}`)

setUpForTests()
await buildAll({ alongWith: ['--test', '*'] })
for (const name of chosen) {
  say(`Testing: ${name}`)
  await SUITES[name]()
}
