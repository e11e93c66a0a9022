// A program that has V8 discard its optimised code in the middle of a call into the wasm.

import { Session } from 'node:inspector'
import { Cloud } from 'safecloud-wasm'

const CALLS_UNTIL_OPTIMISED = 5_000

const cloud = await Cloud.connect({ jet: process.argv[2] })
const inspector = new Session()
inspector.connect()
inspector.post('Profiler.enable')

// The wasm calls this to start a task, and measuring coverage discards all optimised code.
let isArmed = false
const { queueMicrotask } = globalThis
globalThis.queueMicrotask = (task) => {
  if (isArmed) inspector.post('Profiler.startPreciseCoverage', () => console.log('discarded'))
  isArmed = false
  queueMicrotask(task)
}

for (let call = 0; call <= CALLS_UNTIL_OPTIMISED; call++) {
  isArmed = call === CALLS_UNTIL_OPTIMISED
  await cloud.terms()
}
cloud.close()
