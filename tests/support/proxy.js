// Stands between clients and a Jet, to watch, break or change what passes.

import { once } from 'node:events'
import { WebSocket, WebSocketServer } from 'ws'
import { defer } from './util.js'

/**
 * `up` and `down` see each frame, and both sockets. They may return another to pass on instead, or `null` to swallow it.
 * `headers` are sent to the Jet.
 */
export async function startProxy(t, jet, hooks = {}) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 })
  await once(server, 'listening')
  const proxy = {
    url: `http://127.0.0.1:${server.address().port}`,
    ...hooks,
    connections: 0,
    bytes: { up: 0, down: 0 },
    open: () => server.clients.size,
    cut() {
      for (const client of server.clients) client.terminate()
    },
  }
  server.on('connection', (client) => {
    proxy.connections++
    const upstream = new WebSocket(`${jet.url.replace('http', 'ws')}/ws`, { headers: proxy.headers })
    const pipe = (from, to, direction) => {
      from.on('message', (frame) => {
        proxy.bytes[direction] += frame.length
        const replacement = proxy[direction]?.(frame, client, upstream)
        if (replacement !== null && to.readyState === WebSocket.OPEN)
          to.send(Buffer.isBuffer(replacement) ? replacement : frame)
      })
      from.on('close', () => (to.readyState === WebSocket.OPEN ? to.close() : to.terminate()))
      from.on('error', () => {})
    }
    pipe(client, upstream, 'up')
    pipe(upstream, client, 'down')
  })
  defer(t, () => {
    proxy.cut()
    server.close()
  })
  return proxy
}
