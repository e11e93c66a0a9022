import { Cloud, generateRoot } from 'safecloud-wasm'
import { startJet } from './processes.js'
import { defer } from './util.js'

/** A Cloud in this process, closed after the test. */
export async function connect(t, jet, options = {}) {
  const cloud = await Cloud.connect({ jet: jet.url, ...options })
  defer(t, () => cloud.close())
  return cloud
}

/** A Jet, and an owner on it. */
export async function ownerOnJet(t, flags) {
  const jet = await startJet(t, flags)
  const root = generateRoot()
  return { jet, root, cloud: await connect(t, jet, { root }) }
}
