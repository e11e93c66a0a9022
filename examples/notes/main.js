// Starts a Jet, and serves the notes and the SDK beside it.

import { fileURLToPath } from 'node:url'
import { startJet } from '../../tests/support/processes.js'
import { startSite } from '../../tests/support/site.js'

export async function start(scope) {
  const jet = await startJet(scope)
  return startSite(scope, { '/jet': jet.url }, { folder: fileURLToPath(new URL('.', import.meta.url)) })
}
