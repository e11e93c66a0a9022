import { cpus } from 'node:os'
import { fail, output, say } from '../scripts/lib/shell.js'
import { findProgram } from '../scripts/lib/system.js'
import { scoped } from './lib/measure.js'

const BENCHMARKS = ['throughput', 'paid', 'memory', 'seek', 'churn']

export async function runBenchmarks(chosen) {
  for (const name of chosen)
    if (!BENCHMARKS.includes(name)) fail(`there is no benchmark "${name}": choose from ${BENCHMARKS.join(', ')}`)
  const browser = output(findProgram('chromium'), ['--version']).match(/^\D+\d+/)[0]
  console.log(`${cpus().length} cores of ${cpus()[0].model}, ${browser}`)
  for (const name of chosen.length ? chosen : BENCHMARKS) {
    say(`Measuring: ${name}`)
    await scoped((await import(`./${name}.js`)).default)
  }
}
