import { randomBytes } from 'node:crypto'
import { performance } from 'node:perf_hooks'
import { connect } from '../tests/support/cloud.js'
import { startLine } from '../tests/support/line.js'
import { startJet } from '../tests/support/processes.js'
import { inTurn, median } from './lib/measure.js'
import { table } from './lib/report.js'

const SIZES = [10_000, 100_000]
const ROUND_TRIP = 50
const pathOf = (number) => `photos/${String((number * 7919) % 1_000_003).padStart(7, '0')}.jpg`

async function timed(work) {
  const started = performance.now()
  await work()
  return performance.now() - started
}

async function filled(t, jet, size) {
  const root = randomBytes(32)
  const drive = await (await connect(t, jet, { root })).drive('bench')
  const paths = Array.from({ length: size }, (_, number) => pathOf(number)).sort()
  for (let done = 0; done < size; done += 1000)
    await Promise.all(paths.slice(done, done + 1000).map((path) => drive.put(path, path)))
  return { root, drive }
}

/** Each on a device that has nothing of the drive yet. */
async function costs(t, line, root, round) {
  const cold = async (work) => {
    const cloud = await connect(t, line, { root })
    const drive = work && (await cloud.drive('bench'))
    return timed(() => (work ? work(drive) : cloud.drive('bench'))).finally(() => cloud.close())
  }
  return {
    Opening: await cold(),
    get: await cold((drive) => drive.get(pathOf(round * 997))),
    put: await cold((drive) => drive.put(pathOf(round * 991), 'changed')),
    'The first page of a listing': await cold((drive) => drive.list().next()),
  }
}

/** From the Jet taking a change, as a device beside it sees that, until a far one is told. */
async function roundTripsToTell(t, jet, line, { root, drive }) {
  const [near, far] = await Promise.all(
    [jet, line].map(async (way) => (await connect(t, way, { root })).drive('bench')),
  )
  const delays = []
  for (let round = 0; round < 9; round++) {
    const told = [near, far].map(
      (device) =>
        new Promise((resolve) => device.addEventListener('change', () => resolve(performance.now()), { once: true })),
    )
    await far.stat(pathOf(0))
    await drive.put(pathOf(round * 983), 'news')
    const [first, second] = await Promise.all(told)
    delays.push((second - first) / ROUND_TRIP)
  }
  return median(delays)
}

export default async function drive(t) {
  const jet = await startJet(t)
  const line = await startLine(t, jet, { rate: 12.5e6, delay: ROUND_TRIP / 2 })
  const drives = [await filled(t, jet, SIZES[0]), await filled(t, jet, SIZES[1])]
  const rows = []
  for (const [name, way] of [
    ['loopback', jet],
    [`${ROUND_TRIP} ms`, line],
  ]) {
    const { small, large } = await inTurn(9, {
      small: (round) => costs(t, way, drives[0].root, round),
      large: (round) => costs(t, way, drives[1].root, round),
    })
    rows.push(
      ...Object.keys(small).map((call) => [`${call}, ${name}`, small[call], large[call], large[call] / small[call]]),
    )
  }
  const told = [await roundTripsToTell(t, jet, line, drives[0]), await roundTripsToTell(t, jet, line, drives[1])]
  rows.push(['Round trips until another device is told', ...told, told[1] / told[0]])
  table('A drive, in ms', ['Call', '10,000 entries', '100,000', 'Ratio'], rows)
}
