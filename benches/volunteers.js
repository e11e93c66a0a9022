import { cpus } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { generateRoot } from '../pkg/dist/node.js'
import { launch, SDK_PAGE, volunteer } from '../tests/support/browser.js'
import { connect } from '../tests/support/cloud.js'
import { startJet } from '../tests/support/processes.js'
import { startSite } from '../tests/support/site.js'
import { assertBytes, MiB, noise, until } from '../tests/support/util.js'
import { median } from './lib/measure.js'
import { table } from './lib/report.js'

const [SIZE, ROUNDS, TABS] = [32 * MiB, 9, 3]

/** What happens to the tabs as each store starts. */
const COMPANY = {
  'No tabs': undefined,
  'Three at 2 MB/s': () => {},
  'Three that freeze': (page) => page.context().newCDPSession(page).then(freeze),
  'Three that close': (page) => page.close(),
}

async function freeze(session) {
  await session.send('Page.setWebLifecycleState', { state: 'frozen' })
}

/** A default Jet with its own Drop for each kind of company, taking turns. */
export default async function volunteers(t) {
  const [browser, sites] = [await launch(t), []]
  for (const [name, disturb] of Object.entries(COMPANY)) {
    const jet = await startJet(t)
    sites.push({ name, disturb, jet, cloud: await connect(t, jet, { root: generateRoot() }), stores: [], reads: [] })
  }
  for (let round = 0; round < ROUNDS; round++) {
    for (const { disturb, jet, cloud, stores, reads } of sites) {
      const [bytes, pages] = [noise(SIZE, round), []]
      while (disturb && pages.length < TABS) {
        pages.push(await browser.open((await startSite(t, SDK_PAGE)).url))
        await volunteer(pages.at(-1), jet, { bandwidth: '2MB' })
      }
      await untilIdle()
      const started = performance.now()
      const [file] = await Promise.all([cloud.store(bytes), ...pages.map(disturb ?? Boolean)])
      const stored = performance.now()
      const read = await cloud.fetch(file)
      reads.push(performance.now() - stored)
      stores.push(stored - started)
      await assertBytes(read, bytes)
      await Promise.all(pages.map((page) => page.close()))
      await cloud.delete(file)
      await until(() => jet.blocks().length === 0)
    }
  }
  const [store, read] = [median(sites[0].stores), median(sites[0].reads)]
  table(
    `Storing and reading ${SIZE / MiB} MiB among tabs`,
    ['Company', 'Store, ms', 'Ratio', 'Read, ms', 'Ratio'],
    sites.map(({ name, stores, reads }) => [
      name,
      median(stores),
      median(stores) / store,
      median(reads),
      median(reads) / read,
    ]),
  )
}

/** Tabs that have just opened go on compiling, on the same cores. */
async function untilIdle() {
  const busy = () => cpus().reduce((sum, { times }) => sum + times.user + times.sys, 0)
  await until(async () => {
    const before = busy()
    await sleep(300)
    return busy() - before < 60
  })
}
