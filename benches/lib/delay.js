// A long line on loopback: a TCP proxy that holds every byte back, in a process of its own.

import { connect, createServer } from 'node:net'

const [port, delay, rate] = process.argv.slice(2).map(Number)
/** As a sender's kernel would, it takes no more while so much is on its way. */
const MAX_QUEUED = 32 << 20

function carry(from, to) {
  const queue = []
  let [queued, lineFreeAt, timer] = [0, 0, undefined]
  const deliver = () => {
    while (queue[0]?.due <= performance.now() && !to.writableNeedDrain) {
      const { bytes } = queue.shift()
      if (!bytes) return to.end()
      queued -= bytes.length
      to.write(bytes)
    }
    if (queued < MAX_QUEUED) from.resume()
    clearTimeout(timer)
    timer = queue.length && !to.writableNeedDrain ? setTimeout(deliver, queue[0].due - performance.now()) : undefined
  }
  const take = (bytes) => {
    lineFreeAt = Math.max(lineFreeAt, performance.now()) + (1000 * (bytes?.length ?? 0)) / rate
    queue.push({ bytes, due: lineFreeAt + delay })
    queued += bytes?.length ?? 0
    if (queued >= MAX_QUEUED) from.pause()
    if (!timer) deliver()
  }
  from.on('data', take).on('end', () => take())
  from.on('error', () => to.destroy())
  to.on('drain', deliver)
}

const server = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
  const upstream = connect({ port, host: '127.0.0.1', noDelay: true, allowHalfOpen: true })
  carry(client, upstream)
  carry(upstream, client)
})
server.listen(0, '127.0.0.1', () => console.log(`listening on http://127.0.0.1:${server.address().port}`))
