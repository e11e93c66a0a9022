import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { root } from '../../scripts/lib/shell.js'
import { print } from './report.js'

/** Runs a benchmark that is written in Rust, and returns what it printed. */
export function runNative(name) {
  const options = {
    cwd: root,
    env: { ...process.env, CARGO_TARGET_DIR: join(root, 'target') },
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'inherit'],
  }
  const printed = execFileSync('cargo', ['bench', '--locked', '--all-features', '--bench', name], options)
  print(printed)
  return printed
}
