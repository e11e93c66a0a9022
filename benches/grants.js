import { startJet } from '../tests/support/processes.js'
import { inTurn } from './lib/measure.js'
import { openPage } from './lib/page.js'
import { plot, table } from './lib/report.js'

export default async function grants(t) {
  const [jet, page, rows] = [await startJet(t), await openPage(t, 'grants.js'), []]
  await page('store', jet.url, 20_000)
  for (const length of [1, 10, 100, 1000, 10_000]) {
    const { tree, flat } = await inTurn(5, {
      tree: () => page('byKeyTree', length, 40),
      flat: () => page('byChunkKeys', length, Math.ceil(400 / length)),
    })
    rows.push([length, tree.bytes, tree.fixed + 32 * length, tree.keys, length, tree.time, flat.time])
  }
  const header = ['Chunks', 'Bytes', 'With a key for each', 'Keys', 'With a key for each', 'ms', 'With a key for each']
  table('A grant for a range that starts anywhere', header, rows)
  await plot('grants', 'Bytes in a grant', ['Chunks in the range', 'Key tree', 'A key for each chunk'], rows)
}
