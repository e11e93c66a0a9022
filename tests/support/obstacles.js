// What comes between a client and a Jet. Each gives a URL on loopback.

import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer, get } from 'node:http'
import { createServer as createTlsServer } from 'node:https'
import { join } from 'node:path'
import { defer, temporaryFolder } from './util.js'

async function listen(t, server, scheme) {
  await once(server.listen(0, '127.0.0.1'), 'listening')
  defer(t, () => {
    server.closeAllConnections()
    server.close()
  })
  return `${scheme}://127.0.0.1:${server.address().port}`
}

/** A proxy that answers all below `/401`, and so on, with that status, and passes on all below `/plain` but for its headers. */
export function startGateway(t, jet) {
  const server = createServer((request, response) => {
    const [, first, ...rest] = request.url.split('/')
    if (first === 'plain')
      get(`${jet.url}/${rest.join('/')}`, (answer) =>
        answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
      )
    else response.writeHead(Number(first) || 200, { location: `${jet.url}/${rest.join('/')}` }).end()
  })
  return listen(t, server, 'http')
}

/** A server whose certificate is signed by itself. */
export function startUntrusted(t) {
  const folder = temporaryFolder(t)
  const [key, cert] = [join(folder, 'key'), join(folder, 'cert')]
  const args = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=127.0.0.1'.split(' ')
  execFileSync('openssl', [...args, '-addext', 'subjectAltName=IP:127.0.0.1', '-keyout', key, '-out', cert], {
    stdio: 'pipe',
  })
  return listen(t, createTlsServer({ key: readFileSync(key), cert: readFileSync(cert) }), 'https')
}

export async function closedPort() {
  const server = createServer()
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return `http://127.0.0.1:${port}`
}
