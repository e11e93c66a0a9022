import { randomBytes } from 'node:crypto'
import { statSync } from 'node:fs'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { connect } from '../tests/support/cloud.js'
import { entriesOf, SHORT_GRACE } from '../tests/support/drives.js'
import { startLine } from '../tests/support/line.js'
import { startDrop, startJet } from '../tests/support/processes.js'
import { filesUnder, ifPresent, KiB, until } from '../tests/support/util.js'
import { table } from './lib/report.js'
import { FAR, medianTrips, numbers, timed } from './lib/trips.js'

/** Folders of 100, written in no order. */
const pathOf = (number, size) => `${((number * 7919) % size).toString().padStart(6, '0').replace(/\d\d$/, '/$&')}.md`
const open = async (t, way, root) => (await connect(t, way, { root })).drive('bench')

/** Entries of 1 kB, a thousand at a time. Gives the time, the longest task and the growth of the process. */
async function filled(t, jet, size) {
  const [root, delays, memory] = [randomBytes(32), monitorEventLoopDelay({ resolution: 1 }), process.memoryUsage.rss()]
  const drive = await open(t, jet, root)
  delays.enable()
  const time = await timed(async () => {
    for (let done = 0; done < size; done += 1000)
      await Promise.all(numbers(1000).map((number) => drive.put(pathOf(done + number, size), randomBytes(1000))))
  })
  const listing = await timed(() => entriesOf(drive))
  delays.disable()
  return { root, drive, time, listing, longest: delays.max / 1e6, memory: (process.memoryUsage.rss() - memory) / 1e6 }
}

async function writing(t) {
  const jet = await startJet(t)
  const [line, { root }] = [await startLine(t, jet, FAR), await filled(t, jet, 1000)]
  const devices = await Promise.all(numbers(8).map(() => open(t, line, root)))
  const put = (drive, number) => drive.put(pathOf(number, 1000), randomBytes(1000))
  const durable = await medianTrips(21, (round) => timed(() => put(devices[0], round)))
  let onChange = () => {}
  devices[1].addEventListener('change', ({ detail }) => onChange(detail.path))
  const read = await medianTrips(21, async (round) => {
    await devices[1].stat(pathOf(0, 1000))
    const told = new Promise((resolve) => {
      onChange = (path) => path === pathOf(100 + round, 1000) && resolve(devices[1].get(path))
    })
    return timed(() => Promise.all([put(devices[0], 100 + round), told]))
  })
  const busy = async (drive, index) => {
    for (const number of numbers(60)) await put(drive, 200 + 60 * index + number)
  }
  const rate = (8 * 60 * 1000) / (await timed(() => Promise.all(devices.map(busy))))
  return [
    ['Round trips for a durable put of 1 kB, among 1,000 entries', durable, 1.5],
    ['From its start until a watching device has read it', read, 2.5],
    ['Puts a second, from eight devices that each write one at a time', rate, 50],
  ]
}

async function growing(t) {
  const jet = await startJet(t)
  const [line, small, large] = [
    await startLine(t, jet, FAR),
    await filled(t, jet, 10_000),
    await filled(t, jet, 100_000),
  ]
  const onNewDevice = (work) => async (round) => {
    const cloud = await connect(t, line, { root: large.root })
    return timed(async () => work(await cloud.drive('bench'), pathOf(round * 997, 100_000))).finally(() =>
      cloud.close(),
    )
  }
  const list = (drive, path) => entriesOf(drive, { prefix: `${path.split('/')[0]}/`, delimiter: '/' })
  return [
    [
      'Round trips for a new device to open a drive of 100,000 and read an entry',
      await medianTrips(
        9,
        onNewDevice((drive, path) => drive.get(path)),
      ),
      6,
    ],
    ['The same, to list a folder of 100', await medianTrips(9, onNewDevice(list)), 6],
    ['Seconds to write 10,000 entries', small.time / 1000, ''],
    ['Time to write 100,000, over that', large.time / small.time, 10],
    ['Time to list them, over that for 10,000', large.listing / small.listing, 10],
    ['Growth of the process, over that for 10,000', large.memory / small.memory, 10],
    ['The longest task meanwhile, in ms', Math.max(small.longest, large.longest), 100],
  ]
}

/** The largest count that fits is found by filling a quota. */
async function room(t) {
  const quota = 4e6
  const drive = await open(t, await startJet(t, ['--account-quota', String(quota)]), randomBytes(32))
  let count = 0
  const put = () => drive.put(`notes/${count++}.md`, randomBytes(KiB))
  while (await Promise.all(numbers(20).map(put)).catch(() => false));

  const jet = await startJet(t, SHORT_GRACE)
  const [drop, notes] = [await startDrop(t, jet.url), await open(t, jet, randomBytes(32))]
  const sizeOf = (folder) =>
    filesUnder(folder).reduce((sum, path) => sum + (ifPresent(() => statSync(path).size) ?? 0), 0)
  // A clean stop folds SQLite's own log, which is reused, into the index.
  const sizes = async () => {
    await jet.kill('SIGTERM')
    const found = [jet.data, drop.store].map(sizeOf)
    await jet.restart()
    await until(async () => (await jet.status()).holdSeconds === 0 && (await jet.status()).drops === 2)
    return found
  }
  const before = await sizes()
  for (const _ of numbers(10_000)) await notes.put('note', randomBytes(2000))
  await until(() => jet.blocks().length === 0)
  const grown = (await sizes()).map((size, index) => (size - before[index]) / 1e6)

  const [line, film] = [await startLine(t, jet, { rate: 1e9 }), randomBytes(100e6)]
  const far = await open(t, line, randomBytes(32))
  await far.put('film', new Blob([film]))
  const sent = line.delivered.up
  await far.put('film', new Blob([film, randomBytes(1000)]))
  return [
    ['KiB of quota for an entry of 1 KiB', quota / KiB / (await entriesOf(drive)).length, 2],
    ['MB that 10,000 saves of a note of 2 kB leave on the Jet', grown[0], 2],
    ['And on another Drop', grown[1], 2],
    ['MB sent to append 1 kB to an entry of 100 MB', (line.delivered.up - sent) / 1e6, 1],
  ]
}

export default async function drive(t) {
  for (const [title, measure] of Object.entries({ Writing: writing, Growing: growing, Room: room }))
    table(`A drive: ${title.toLowerCase()}`, ['What', 'Measured', 'Target'], await measure(t))
}
