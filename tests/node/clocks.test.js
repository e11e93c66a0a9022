// A device whose clock is wrong, and one that is left idle while its Jet restarts.

import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { test } from 'node:test'
import { promisify } from 'node:util'
import { verifyGrant } from 'safecloud-wasm'
import { movableClock } from '../support/clock.js'
import { connect, ownerOnJet } from '../support/cloud.js'
import { startJet } from '../support/processes.js'
import { PATIENCE, rejects, until } from '../support/util.js'

const HOUR = 3_600_000

for (const hours of [2, -2]) {
  test(`a duration is counted on the Jet's clock, when that is ${hours} hours from the device's`, async (t) => {
    const clock = movableClock(t)
    clock.set(hours * 3600)
    const cloud = await connect(t, await startJet(t, [], { env: clock.env }), { root: new Uint8Array(32) })
    const file = await cloud.store('Soon gone')
    for (const expires of ['1h', '60 minutes', '3600s', { minutes: 30, seconds: 1800 }]) {
      const { grant } = await cloud.stat(await cloud.grant(file, { expires }))
      assert(Math.abs(grant.expires - Date.now() - (hours + 1) * HOUR) < 60_000)
    }
    for (const expires of [
      '',
      '1',
      '0s',
      '-1h',
      '1 month',
      '2027-01-01',
      {},
      { hour: 1 },
      { hours: -1 },
      { days: 1e9 },
      null,
    ])
      await rejects(cloud.grant(file, { expires }), 'invalid', /^expires must be/)

    if (hours > 0)
      await rejects(
        cloud.grant(file, { expires: new Date(Date.now() + HOUR) }),
        'invalid',
        /clock is 120 minutes behind/,
      )
    else await rejects(verifyGrant(await cloud.grant(file, { expires: '1h' })), 'expired', /this device's clock/)
  })
}

test('an idle Cloud dials again while somebody listens, and only then', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const [unheard, states] = [await connect(t, jet), []]
  cloud.addEventListener('statechange', () => states.push(cloud.state))
  unheard.addEventListener('statechange', () => {}, { once: true })
  await jet.restart()
  await until(() => states.length === 2)
  assert.deepEqual([states, unheard.state], [['offline', 'online'], 'offline'])
  unheard.addEventListener('statechange', () => {})
  await until(() => unheard.state === 'online')
})

async function outputOf(script) {
  const flags = ['--input-type=module', '-e', script]
  return (await promisify(execFile)(process.execPath, flags, { timeout: PATIENCE })).stdout
}

test('dialling again does not keep Node alive', async (t) => {
  const jet = await startJet(t)
  const script = `import { Cloud } from 'safecloud-wasm'
    const cloud = await Cloud.connect({ jet: '${jet.url}' })
    cloud.addEventListener('statechange', () => console.log(cloud.state))
    process.kill(${jet.pid()})`
  assert.equal(await outputOf(script), 'offline\n')
})

test('nor does a call that is aborted while it lets other tasks run', async (t) => {
  const { jet, root } = await ownerOnJet(t)
  // A reader yields between commits, by a message.
  const script = `let controller
    globalThis.MessageChannel = class extends MessageChannel {
      aborting = controller && queueMicrotask(() => controller.abort())
    }
    const { Cloud } = await import('safecloud-wasm')
    const clouds = await Promise.all([1, 2].map(() => Cloud.connect({ jet: '${jet.url}', root: '${root}' })))
    const [reader, writer] = await Promise.all(clouds.map((cloud) => cloud.drive('test')))
    for (let save = 0; save < 64; save++) await writer.put('note', 'text')
    controller = new AbortController()
    await reader.stat('note', { signal: controller.signal }).catch(({ code }) => console.log(code))
    for (const cloud of clouds) cloud.close()`
  assert.equal(await outputOf(script), 'aborted\n')
})
