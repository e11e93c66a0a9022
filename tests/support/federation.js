// Jets that peer with each other, on loopback.

import { startJet } from './processes.js'
import { until } from './util.js'

export const addressOf = async (jet) => (await jet.status()).peerAddress
export const idOf = async (jet) => (await addressOf(jet)).split('/').at(-1)

export function untilPeers(jet, count) {
  return until(async () => (await jet.status()).peers >= count)
}

/** Each Jet is told only of the one before it. `start` gets its flags and its position. */
export async function lineOfJets(t, count, flags = [], start = (flags) => startJet(t, flags)) {
  const jets = []
  while (jets.length < count) {
    const peer = jets.length ? ['--peer', await addressOf(jets.at(-1))] : []
    jets.push(await start([...flags, ...peer], jets.length))
  }
  await Promise.all(jets.map((jet) => untilPeers(jet, 1)))
  return jets
}
