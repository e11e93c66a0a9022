// Why a connection was not made.

import assert from 'node:assert/strict'
import dns from 'node:dns'
import { test } from 'node:test'
import { Cloud } from 'safecloud-wasm'
import { binary } from '../../scripts/lib/build.js'
import { closedPort, startGateway, startUntrusted } from '../support/obstacles.js'
import { startJet, startProcess } from '../support/processes.js'
import { rejects, temporaryFolder } from '../support/util.js'

test('a failure to connect names its cause, for each Jet that was tried', async (t) => {
  const jet = await startJet(t)
  const [gateway, untrusted, closed] = [await startGateway(t, jet), await startUntrusted(t), await closedPort()]
  const causes = [
    [untrusted, /certificate is not trusted.*SELF_SIGNED/],
    [closed, /refused \(ECONNREFUSED\)/],
    [gateway.replace('http', 'https'), /TLS handshake failed/],
    [`${gateway}/plain`, /HTTP 400.*Upgrade/],
    [`${gateway}/200`, /HTTP 200.*not a Jet/],
    [`${gateway}/302`, /HTTP 302.*redirects/],
    [`${gateway}/401`, /HTTP 401.*login/],
    [`${gateway}/403`, /HTTP 403.*origin/],
    [`${gateway}/429`, /HTTP 429.*too many/],
    [`${gateway}/502`, /HTTP 502.*behind it/],
    [`${jet.url}/wrong`, /HTTP 404.*path/],
    [[untrusted, `${gateway}/401`], /certificate.*HTTP 401/],
  ]
  for (const [jet, message] of causes) await rejects(Cloud.connect({ jet }), 'offline', message)

  // No resolver is asked.
  t.mock.method(dns, 'lookup', (_, __, answer) =>
    process.nextTick(answer, Object.assign(new Error(), { code: 'ENOTFOUND' })),
  )
  await rejects(Cloud.connect({ jet: 'http://jet.invalid' }), 'offline', /DNS/)
})

test("`safecloud drop` names a proxy's refusal", async (t) => {
  const args = ['drop', '--jet', `${await startGateway(t, await startJet(t))}/plain`, '--store', temporaryFolder(t)]
  const { output } = await startProcess(t, binary, args, /cannot reach the Jet.*\n/)
  assert.match(output, /HTTP 400.*Upgrade/)
})
