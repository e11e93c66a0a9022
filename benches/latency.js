import { fileURLToPath } from 'node:url'
import { startJet, startProcess } from '../tests/support/processes.js'
import { MiB } from '../tests/support/util.js'
import { startBareSocket } from './lib/bare.js'
import { inTurn, thenEmptied } from './lib/measure.js'
import { openPage } from './lib/page.js'
import { table } from './lib/report.js'

const ROUND_TRIP = 50
/** Each line's speed in bytes a second, and what is moved over it. */
const LINES = {
  '100 Mbit/s': [12.5e6, 48 * MiB],
  '400 Mbit/s': [50e6, 160 * MiB],
  'No limit': [Number.POSITIVE_INFINITY, 256 * MiB],
}

async function behindLine(t, { url }, speed) {
  const args = [
    fileURLToPath(new URL('lib/delay.js', import.meta.url)),
    new URL(url).port,
    String(ROUND_TRIP / 2),
    String(speed),
  ]
  return (await startProcess(t, process.execPath, args, /listening on (\S+)\n/)).match[1]
}

export default async function latency(t) {
  const [jet, bare, page, rows] = [await startJet(t), await startBareSocket(t), await openPage(t, 'throughput.js'), []]
  for (const [label, [speed, size]] of Object.entries(LINES)) {
    const [farJet, farBare] = [await behindLine(t, jet, speed), await behindLine(t, bare, speed)]
    const { ours, socket } = await inTurn(3, {
      ours: () => thenEmptied(jet, page('oneWayEach', { jet: farJet }, size)),
      socket: () => page('socketAlone', farBare, size),
    })
    rows.push([label, ours.up, socket.up, ours.up / socket.up, ours.down, socket.down, ours.down / socket.down])
  }
  table(
    'Over a round trip of 50 ms, in MiB/s',
    ['Line', 'Store', 'Bare WebSocket', 'Ratio', 'Stream', 'Bare WebSocket', 'Ratio'],
    rows,
  )

  const far = { jet: await behindLine(t, jet, Number.POSITIVE_INFINITY) }
  const { times } = await inTurn(9, { times: () => page('firstByte', { jet: jet.url }, far) })
  const first = [
    ['A grant', times.grant],
    ['A link', times.link],
  ].map(([label, time]) => [label, time, time / ROUND_TRIP])
  table('To the first byte of a granted range, on an open connection', ['By', 'ms', 'In round trips'], first)
}
