import { generateRoot } from '../pkg/dist/node.js'
import { connect } from '../tests/support/cloud.js'
import { startJet } from '../tests/support/processes.js'
import { startSite } from '../tests/support/site.js'
import { MiB, noise, sha256, until } from '../tests/support/util.js'
import { median } from './lib/measure.js'
import { openPage } from './lib/page.js'
import { plot, table } from './lib/report.js'

const COUNTS = [1, 4, 16, 64, 128, 256]
const SIZE = 64 * MiB
/** Frames of one site share a process, and Drops stop connecting before one browser has 256. */
const DROPS_PER_BROWSER = 64

/** Real browser Drops, each on an origin of its own. One copy of each block, so that bytes moved are bytes stored. */
export default async function tabs(t) {
  const flags = ['--no-local-drop', '--replicas', '1', '--erasure', 'off', '--audit-interval', '10s']
  const [jet, rows] = [await startJet(t, flags), []]
  const cloud = await connect(t, jet, { root: generateRoot() })
  let [opened, seed, page] = [0, 0]
  for (const count of COUNTS) {
    while (opened < count) {
      if (opened % DROPS_PER_BROWSER === 0) page = await openPage(t, 'drop.js')
      const script = `import { Drop } from '/index.js'; Drop.start({ jet: '${jet.url}', keepTrying: true })`
      await page('openFrames', [(await startSite(t, { '/': `<script type="module">${script}</script>` })).url])
      opened++
      await until(async () => (await jet.status()).drops > opened - 4)
    }
    await jet.untilDrops(count)
    const [stores, reads] = [[], []]
    for (let round = 0; round < 3; round++) {
      const [bytes, started] = [noise(SIZE, seed++), performance.now()]
      const file = await cloud.store(bytes)
      const [stored, pieces] = [performance.now(), []]
      for await (const piece of cloud.stream(file)) pieces.push(piece)
      reads.push(SIZE / MiB / ((performance.now() - stored) / 1000))
      stores.push(SIZE / MiB / ((stored - started) / 1000))
      if (sha256(Buffer.concat(pieces)) !== sha256(bytes)) throw new Error('the bytes that came back differ')
    }
    rows.push([
      count,
      median(stores),
      median(reads),
      (await jet.status()).drops,
      await jet.metric('audits_failed_total'),
    ])
  }
  table(
    'Browser Drops at once, in MiB/s over all of them',
    ['Drops', 'Taken in', 'Served', 'Still connected', 'Audits failed'],
    rows,
  )
  await plot('tabs', 'MiB/s', ['Browser Drops', 'Taken in', 'Served'], rows)
}
