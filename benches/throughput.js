import { startJet } from '../tests/support/processes.js'
import { MiB } from '../tests/support/util.js'
import { inTurn, table } from './lib/measure.js'
import { openPage } from './lib/page.js'

const SIZE = 256 * MiB

export default async function throughput(t) {
  const [jet, page] = [await startJet(t), await openPage(t, 'throughput.js')]
  const { ours, peer } = await inTurn(5, {
    ours: () => page('roundTrip', 'safecloud', { jet: jet.url }, SIZE),
    peer: () => page('roundTrip', 'encryptedIpfs', { jet: jet.url }, SIZE),
  })
  const steps = { store: 'Store a file', fetch: 'Fetch into a File', stream: 'Read as a stream' }
  const rows = Object.entries(steps).map(([key, label]) => [label, ours[key], peer[key], ours[key] / peer[key]])
  table('256 MiB, page to a Jet with its own Drop, in MiB/s', ['', 'Safecloud', 'Encrypted IPFS', 'Ratio'], rows)
}
