import { readFileSync } from 'node:fs'
import { soak as run } from '../tests/support/soak.js'
import { median } from './lib/measure.js'
import { table } from './lib/report.js'

const QUARTER = 25

const residentMiB = (pid) => Number(readFileSync(`/proc/${pid}/status`, 'utf8').match(/VmRSS:\s*(\d+)/)[1]) / 1024

export default async function soak(t) {
  const samples = []
  const onRound = (jets) => samples.push([residentMiB(jets[0].pid()), residentMiB(process.pid)])
  // A Jet that is killed starts afresh, so the one whose memory is watched is spared until the last check.
  const counts = await run(t, {
    seed: 2,
    rounds: 4 * QUARTER,
    stepsPerRound: 100,
    spared: 0,
    restoreEvery: 10,
    tabs: 3,
    onRound,
  })
  table('The soak', Object.keys(counts), [Object.values(counts)])
  const quarters = (column) =>
    [0, 1, 2, 3].map((quarter) =>
      median(samples.slice(quarter * QUARTER, (quarter + 1) * QUARTER).map((sample) => sample[column])),
    )
  const rows = ['A Jet', 'Three Clouds in Node'].map((label, column) => [
    label,
    ...quarters(column),
    quarters(column)[3] / quarters(column)[1],
  ])
  table('Resident memory in each quarter of it, in MiB', ['', '1st', '2nd', '3rd', '4th', '4th over 2nd'], rows)
}
