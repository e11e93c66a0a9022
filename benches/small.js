import { startJet } from '../tests/support/processes.js'
import { KiB } from '../tests/support/util.js'
import { inTurn } from './lib/measure.js'
import { openPage } from './lib/page.js'
import { table } from './lib/report.js'

export default async function small(t) {
  const [jet, page] = [await startJet(t), await openPage(t, 'throughput.js')]
  const { ours, drive, peer } = await inTurn(5, {
    ours: () => page('smallFiles', 'safecloud', { jet: jet.url }, 1000, 4 * KiB),
    drive: () => page('smallFiles', 'drive', { jet: jet.url }, 1000, 4 * KiB),
    peer: () => page('smallFiles', 'encryptedIpfs', {}, 1000, 4 * KiB),
  })
  const rowsOf = ([way, seconds]) =>
    ['store', 'fetch'].map((step) => [way, step, seconds[step], peer[step], peer[step] / seconds[step]])
  table(
    '1,000 files of 4 KiB at once, in seconds',
    ['Through', 'Step', 'Safecloud', 'Encrypted IPFS', 'Ratio of speeds'],
    Object.entries({ store: ours, 'A drive': drive }).flatMap(rowsOf),
  )
  const { gallery } = await inTurn(3, { gallery: () => page('gallery', { jet: jet.url }, 300, 10_000) })
  table(
    'A drive on a page',
    [
      'Seconds to show 300 thumbnails',
      'During 10,000 puts: tasks over 50 ms',
      'The longest, ms',
      'Longest wait of a timer, ms',
    ],
    [Object.values(gallery)],
  )
}
