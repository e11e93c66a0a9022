// A web site of some other origin than the Jet's.

import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { createServer } from 'node:http'
import { extname, join } from 'node:path'
import { root } from '../../scripts/lib/shell.js'
import { defer } from './util.js'

const TYPES = { '.html': 'text/html', '.js': 'text/javascript', '.css': 'text/css', '.wasm': 'application/wasm' }

/**
 * Serves `pages` (by path: text, or a handler), and the rest from `folder`, by default the built package,
 * which is at `/sdk/` too. A page's requests are listed in `requests`.
 */
export async function startSite(t, pages = {}, { headers = {}, types = {}, folder = join(root, 'pkg/dist') } = {}) {
  const requests = []
  const server = createServer(async (request, response) => {
    const path = new URL(request.url, 'http://site').pathname
    requests.push(path)
    if (typeof pages[path] === 'function') return pages[path](request, response)
    const file = path === '/' ? '/index.html' : path
    const body =
      pages[path] ??
      (await readFile(file.startsWith('/sdk/') ? join(root, 'pkg/dist', file.slice(5)) : join(folder, file)).catch(
        () => undefined,
      ))
    const type = { ...TYPES, ...types }[extname(file) || '.html'] ?? 'application/octet-stream'
    response.writeHead(body === undefined ? 404 : 200, { 'content-type': type, ...headers }).end(body)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  defer(t, () => {
    server.closeAllConnections()
    server.close()
  })
  const { port } = server.address()
  return { url: `http://127.0.0.1:${port}`, port, requests }
}

/** A handler for what a page posts, and a promise for each message in turn. */
export function mailbox() {
  const slots = []
  const slot = (index) => {
    if (!slots[index]) {
      slots[index] = {}
      slots[index].promise = new Promise((resolve) => Object.assign(slots[index], { resolve }))
    }
    return slots[index]
  }
  let [posted, taken] = [0, 0]
  return {
    async handler(request, response) {
      const message = JSON.parse(Buffer.concat(await request.toArray()))
      response.end()
      slot(posted++).resolve(message)
    },
    next: () => slot(taken++).promise,
  }
}
