import { startJet } from '../tests/support/processes.js'
import { MiB } from '../tests/support/util.js'
import { openPage } from './lib/page.js'
import { table } from './lib/report.js'

export default async function tasks(t) {
  const [jet, page, rows] = [await startJet(t), await openPage(t, 'throughput.js'), []]
  for (let run = 1; run <= 3; run++)
    rows.push([run, ...Object.values(await page('longTasks', { jet: jet.url }, 1024 * MiB))])
  table(
    "The page's main thread during a 1 GiB store",
    ['Run', 'Tasks over 50 ms', 'The longest of them, ms', 'Longest wait of a timer, ms'],
    rows,
  )
  const listings = []
  for (let run = 1; run <= 3; run++)
    listings.push([run, ...Object.values(await page('listing', { jet: jet.url }, 5000))])
  table(
    'And while it lists 5,000 files',
    ['Run', 'Tasks over 50 ms', 'The longest of them, ms', 'Longest wait of a timer, ms', 'Ms for each file'],
    listings,
  )
}
