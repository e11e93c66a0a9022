// The Jet's processor time for each GB. `EARLIER_JET` names another release's binary, to run in turn with this one.

import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { connect } from '../tests/support/cloud.js'
import { startJet } from '../tests/support/processes.js'
import { MiB } from '../tests/support/util.js'
import { inTurn, thenEmptied } from './lib/measure.js'
import { table } from './lib/report.js'

const SIZE = 256 * MiB
const TICKS_A_SECOND = 100

/** In user mode and in the kernel, as Linux counts them. */
function secondsOf(jet) {
  const [user, kernel] = readFileSync(`/proc/${jet.pid()}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13)
  return (Number(user) + Number(kernel)) / TICKS_A_SECOND
}

async function roundTrip(jet, cloud) {
  const [bytes, start] = [randomBytes(SIZE), secondsOf(jet)]
  const file = await cloud.store(bytes)
  const stored = secondsOf(jet)
  await cloud.stream(file).pipeTo(new WritableStream())
  const served = secondsOf(jet)
  await cloud.delete(file)
  return { Stored: ((stored - start) * 1e9) / SIZE, Served: ((served - stored) * 1e9) / SIZE }
}

export default async function cpu(t) {
  const contenders = {}
  for (const [name, command] of [
    ['ours'],
    ...(process.env.EARLIER_JET ? [['earlier', process.env.EARLIER_JET]] : []),
  ]) {
    const jet = await startJet(t, [], { command })
    const cloud = await connect(t, jet, { root: randomBytes(32) })
    contenders[name] = () => thenEmptied(jet, roundTrip(jet, cloud))
  }
  const { ours, earlier } = await inTurn(5, contenders)
  const row = (way) => [way, ours[way], ...(earlier ? [earlier[way], ours[way] / earlier[way]] : ['', ''])]
  table("The Jet's CPU seconds for each GB", ['', 'This Jet', 'The earlier', 'Ratio'], Object.keys(ours).map(row))
}
