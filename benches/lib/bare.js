// The other end of the ceilings and baselines: servers that do nothing but move bytes.

import { once } from 'node:events'
import { createReadStream, statSync } from 'node:fs'
import { WebSocketServer } from 'ws'
import { defer, KiB, noise } from '../../tests/support/util.js'

export const BLOCK = 256 * KiB

/** `/up?N` says when it has had N bytes, and `/down?N` sends as many. */
export async function startBareSocket(t) {
  const [server, block] = [new WebSocketServer({ host: '127.0.0.1', port: 0, perMessageDeflate: false }), noise(BLOCK)]
  await once(server, 'listening')
  server.on('connection', (socket, { url }) => {
    let left = Number(url.split('?')[1])
    const send = () => {
      left -= BLOCK
      if (left >= 0) socket.send(block, send)
    }
    socket.on('error', () => {})
    socket.on('message', (bytes) => {
      if (url.startsWith('/down')) return Array.from({ length: 16 }, send)
      left -= bytes.length
      if (left <= 0) socket.send('done')
    })
  })
  defer(t, () => server.close())
  return { url: `http://127.0.0.1:${server.address().port}` }
}

/** A plain file server with ranges, and no caching. */
export function serveFile(path, type = 'application/octet-stream') {
  return (request, response) => {
    const { size } = statSync(path)
    const start = Number(request.headers.range?.match(/\d+/)[0] ?? 0)
    const range = request.headers.range ? { 'content-range': `bytes ${start}-${size - 1}/${size}` } : {}
    response.writeHead(request.headers.range ? 206 : 200, {
      ...range,
      'content-length': size - start,
      'content-type': type,
      'cache-control': 'no-store',
    })
    const file = createReadStream(path, { start })
    file.pipe(response.on('close', () => file.destroy()))
  }
}
