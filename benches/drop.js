import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { WebSocketServer } from 'ws'
import { defer, MiB } from '../tests/support/util.js'
import { ORDER, split, varint } from '../tests/support/wire.js'
import { BLOCK } from './lib/bare.js'
import { inTurn } from './lib/measure.js'
import { openPage } from './lib/page.js'
import { table } from './lib/report.js'

const SIZE = 256 * MiB
/** A Jet's own window. */
const IN_FLIGHT = 64

/** Stands in for a Jet and its Clouds, whose own work would take one of the two cores. */
async function startFeeder(t) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0, perMessageDeflate: false })
  await once(server, 'listening')
  defer(t, () => server.close())
  async function nextDrop() {
    const [socket] = await once(server, 'connection')
    socket.send(Buffer.concat([Buffer.of(0, 1, 1), randomBytes(32)]))
    await once(socket, 'message')
    socket.send(Buffer.of(0, 0))
    return socket.on('error', () => {})
  }
  return { url: `http://127.0.0.1:${server.address().port}`, nextDrop }
}

/** Sends each order as there is room, and returns MiB a second. */
function exchange(socket, orders, isGood) {
  const started = performance.now()
  let [sent, answered] = [0, 0]
  const send = () => sent < orders.length && socket.send(orders[sent++])
  return new Promise((resolve, reject) => {
    socket.removeAllListeners('message').on('message', (frame) => {
      if (split(frame).id[0] === 0) return
      if (!isGood(split(frame))) reject(new Error(`the Drop answered: ${frame.subarray(0, 200)}`))
      send()
      if (++answered === orders.length) resolve(SIZE / MiB / ((performance.now() - started) / 1000))
    })
    Array.from({ length: IN_FLIGHT }, send)
  })
}

export default async function drop(t) {
  const [feeder, page] = [await startFeeder(t), await openPage(t, 'drop.js')]
  const blocks = Array.from({ length: SIZE / BLOCK }, () => randomBytes(BLOCK))
  const order = (kind, block, index, ...rest) =>
    Buffer.concat([varint(index + 1), Buffer.of(kind), createHash('sha256').update(block).digest(), ...rest])
  const puts = blocks.map((block, index) => order(ORDER.put, block, index, Buffer.of(0), block))
  const gets = blocks.map((block, index) => order(ORDER.get, block, index))

  const drive = async (socket) => ({
    put: await exchange(socket, puts, ({ kind }) => kind === 1),
    get: await exchange(socket, gets, ({ rest }) => rest.length === BLOCK),
  })

  const { ours, alone, bare } = await inTurn(5, {
    async ours() {
      const [socket] = await Promise.all([feeder.nextDrop(), page('startDrop', feeder.url)])
      return drive(socket).finally(() => page('eraseDrop'))
    },
    async bare() {
      const [connected, erased] = [feeder.nextDrop(), page('bareDrop', feeder.url)]
      const socket = await connected
      return drive(socket).finally(() => socket.close() ?? erased)
    },
    alone: () => page('indexedDbAlone', SIZE),
  })
  const rows = Object.entries({ put: 'Take in', get: 'Serve' }).map(([key, label]) => [
    label,
    ours[key],
    ...[alone, bare].flatMap((other) => [other[key], ours[key] / other[key]]),
  ])
  const header = ['', 'Drop', 'IndexedDB alone', 'Ratio', 'With a bare socket', 'Ratio']
  table("A tab's Drop, 256 MiB in blocks of 256 KiB, in MiB/s", header, rows)
}
