import { chainFor, payWith, SBX, startPaidJet } from '../tests/support/chain.js'
import { startJet } from '../tests/support/processes.js'
import { MiB } from '../tests/support/util.js'
import { inTurn, thenEmptied } from './lib/measure.js'
import { openPage } from './lib/page.js'
import { table } from './lib/report.js'

export default async function paid(t) {
  const chain = await chainFor(t)
  const [freeJet, paidJet] = [await startJet(t), await startPaidJet(t, chain, ['--settle-every', '5s'])]
  const payment = payWith(chain, await chain.payer(), { budget: String(SBX) })
  const page = await openPage(t, 'throughput.js')
  const { free, charged } = await inTurn(5, {
    free: () => thenEmptied(freeJet, page('roundTrip', 'safecloud', { jet: freeJet.url }, 256 * MiB)),
    charged: () => thenEmptied(paidJet, page('roundTrip', 'safecloud', { jet: paidJet.url, payment }, 256 * MiB)),
  })
  const steps = { store: 'Store a file', fetch: 'Fetch into a File', stream: 'Read as a stream' }
  const rows = Object.entries(steps).map(([key, label]) => [label, charged[key], free[key], charged[key] / free[key]])
  table('256 MiB, paid for with a local key, in MiB/s', ['', 'Paid', 'Free', 'Ratio'], rows)
}
