// This release beside another, each with its own SDK and Jet. `EARLIER_JET` names the other's binary.

import { startJet } from '../tests/support/processes.js'
import { MiB } from '../tests/support/util.js'
import { inTurn, thenEmptied } from './lib/measure.js'
import { openPage } from './lib/page.js'
import { table } from './lib/report.js'

const SIZE = 256 * MiB
const STEPS = { store: 'Store a file', fetch: 'Fetch into a File', stream: 'Read as a stream' }

export default async function release(t) {
  const command = process.env.EARLIER_JET
  if (!command) return console.log("Skipped: set EARLIER_JET to another release's binary.")
  const page = await openPage(t, 'throughput.js')
  const on = (jet) => () => thenEmptied(jet, page('roundTrip', 'fromJet', { jet: jet.url }, SIZE))
  const { ours, earlier } = await inTurn(9, {
    ours: on(await startJet(t)),
    earlier: on(await startJet(t, [], { command })),
  })
  const rows = Object.entries(STEPS).map(([key, label]) => [label, ours[key], earlier[key], ours[key] / earlier[key]])
  table('256 MiB, page to a Jet with its own Drop, in MiB/s', ['', 'This release', 'The earlier', 'Ratio'], rows)
}
