// Starts a Jet that wants passes, and serves the app, its back end and the SDK beside it.

import { randomBytes } from 'node:crypto'
import { fileURLToPath } from 'node:url'
import { startJet } from '../../tests/support/processes.js'
import { startSite } from '../../tests/support/site.js'
import { accountRoutes } from './accounts.js'

export async function start(scope) {
  const token = randomBytes(24).toString('hex')
  const jet = await startJet(scope, [], { env: { SAFECLOUD_UPLOAD_TOKEN: token } })
  const folder = fileURLToPath(new URL('.', import.meta.url))
  const site = await startSite(scope, accountRoutes(jet.url, token), { folder })
  // A passkey needs a host name.
  return { ...site, url: `http://localhost:${site.port}`, jet }
}
