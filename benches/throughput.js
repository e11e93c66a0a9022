import { startJet } from '../tests/support/processes.js'
import { MiB } from '../tests/support/util.js'
import { startBareSocket } from './lib/bare.js'
import { inTurn, thenEmptied } from './lib/measure.js'
import { openPage } from './lib/page.js'
import { plot, table } from './lib/report.js'

const SIZE = 256 * MiB

export default async function throughput(t) {
  const [jet, bare, page] = [await startJet(t), await startBareSocket(t), await openPage(t, 'throughput.js')]
  const { ours, peer, alone } = await inTurn(5, {
    ours: () => thenEmptied(jet, page('roundTrip', 'safecloud', { jet: jet.url }, SIZE)),
    peer: () => page('roundTrip', 'encryptedIpfs', {}, SIZE),
    alone: () => page('stagesAlone', bare.url, SIZE),
  })
  const compare = (steps, other) =>
    Object.entries(steps).map(([key, label]) => [label, ours[key], other[key], ours[key] / other[key]])
  const rows = compare({ store: 'Store a file', fetch: 'Fetch into a File', stream: 'Read as a stream' }, peer)
  table('256 MiB, page to a Jet with its own Drop, in MiB/s', ['', 'Safecloud', 'Encrypted IPFS', 'Ratio'], rows)
  await plot('throughput', 'MiB/s', ['', 'Safecloud', 'Encrypted IPFS'], rows)

  const stages = {
    scan: 'Store: read and hash',
    upload: 'Store: read, hash, seal, hash and send',
    stream: 'Stream: receive, hash and open',
    fetch: 'Fetch: the same, and build a Blob',
  }
  table('Each stage beside its ceiling, in MiB/s', ['', 'Safecloud', 'Ceiling', 'Ratio'], compare(stages, alone))
}
