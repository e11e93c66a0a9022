// The chain behind `npm start -- --paid`. It is kept beside the Jet's data, so that the two go on together.

import { existsSync, mkdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { generatePrivateKey } from 'viem/accounts'
import { SBX, startChain } from './chain.js'

/** Returns the chain, and the flags for a Jet on it. */
export async function startDemoChain(data) {
  mkdirSync(data, { recursive: true })
  const [chain, keyFile] = [await startChain({ state: join(data, 'test-chain.json') }), join(data, 'test-wallet.key')]
  const key = existsSync(keyFile) ? readFileSync(keyFile, 'utf8') : generatePrivateKey()
  await chain.fund(chain.visitor, 1000n * SBX)
  const flags = await chain.jetFlags(key, keyFile, { serve: 100n * SBX, store: 10n * SBX })
  return { chain, flags: [...flags, '--public-rpc', chain.url, '--settle-every', '2s', '--settle-minimum', '1'] }
}
