// A slow or long line on loopback: a TCP proxy that paces every byte, and holds it back.

import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { defer } from './util.js'

/** As a sender's kernel would, it takes no more while so much is on its way. */
const MAX_QUEUED = 32 << 20

function carry(from, to, line, direction) {
  const queue = []
  let [queued, lineFreeAt, timer] = [0, 0, undefined]
  const deliver = () => {
    while (queue[0]?.due <= performance.now() && !to.writableNeedDrain) {
      const { bytes } = queue.shift()
      if (!bytes) return to.end()
      queued -= bytes.length
      line.delivered[direction] += bytes.length
      to.write(bytes)
    }
    if (queued < MAX_QUEUED) from.resume()
    clearTimeout(timer)
    const isDue = queue.length && !to.writableNeedDrain && !to.destroyed
    timer = isDue ? setTimeout(deliver, queue[0].due - performance.now()) : undefined
  }
  const take = (bytes) => {
    lineFreeAt = Math.max(lineFreeAt, performance.now()) + (1000 * (bytes?.length ?? 0)) / line.rate
    queue.push({ bytes, due: lineFreeAt + line.delay })
    queued += bytes?.length ?? 0
    if (queued >= MAX_QUEUED) from.pause()
    if (!timer) deliver()
  }
  from.on('data', take).on('end', () => take())
  from.on('error', () => to.destroy())
  to.on('drain', deliver)
}

/** `rate` is in bytes a second and `delay` in milliseconds, each way. Both can be changed on the result. */
export async function listenAsLine(port, { rate, delay = 0 }) {
  const [line, sockets] = [{ rate, delay, delivered: { up: 0, down: 0 }, connections: 0 }, []]
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
    const upstream = connect({ port, host: '127.0.0.1', noDelay: true, allowHalfOpen: true })
    line.connections++
    sockets.push(client, upstream)
    carry(client, upstream, line, 'up')
    carry(upstream, client, line, 'down')
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const close = () => {
    for (const socket of sockets) socket.destroy()
    server.close()
  }
  return Object.assign(line, { url: `http://127.0.0.1:${server.address().port}`, close })
}

export async function startLine(t, jet, options) {
  const line = await listenAsLine(Number(new URL(jet.url).port), options)
  defer(t, line.close)
  return line
}
