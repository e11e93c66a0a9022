// An operator's mistakes and tools: keys, stores, quotas, alerts and clocks.

import assert from 'node:assert/strict'
import { existsSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { movableClock } from '../support/clock.js'
import { connect, ownerOnJet } from '../support/cloud.js'
import { recordsIn } from '../support/folder.js'
import { assertRefuses, bringBack, killAll, startDrop, startDrops, startJet } from '../support/processes.js'
import {
  assertBytes,
  KiB,
  MiB,
  noise,
  pausedStream,
  rejects,
  temporaryFolder,
  until,
  untilHealth,
  untilReadable,
} from '../support/util.js'

const CHUNK = 256 * KiB
const YEAR = 365 * 86_400
const startOn = (data, ...flags) => ['jet', '--listen', '127.0.0.1:0', '--data', data, ...flags]

test('a used data folder is refused without its own key, and a new one seals everything again', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const [drop, key] = [await startDrop(t, jet.url), join(jet.data, 'identity.key')]
  const link = await cloud.share(await cloud.grant(await cloud.store('before')))
  const stranger = await startJet(t)
  await jet.kill('SIGTERM')

  rmSync(key)
  await assertRefuses(startOn(jet.data), /identity.key is missing.*--new-identity/)
  assert(!existsSync(key))
  await assertRefuses(startOn(jet.data, '--identity', join(stranger.data, 'identity.key')), /another Jet's key/)

  await jet.restart(['--new-identity', '--repair-grace', '200ms'])
  await cloud.store('after')
  await until(() => recordsIn(drop.store).length === 5)
  await killAll([jet, drop])
  const successor = await startJet(t, ['--identity', key])
  await bringBack(t, successor, [drop])
  const device = await connect(t, successor, { root })
  await until(async () => (await device.list()).length === 2)
  await untilReadable(device, link, Buffer.from('before'))
})

test("a store that lacks the index's blocks is refused, and a new one is filled from other Drops", async (t) => {
  const [store, other] = [join(temporaryFolder(t), 'disk'), await ownerOnJet(t)]
  const { jet, cloud } = await ownerOnJet(t, ['--local-store', store])
  await startDrop(t, jet.url)
  const file = await cloud.store(noise(MiB))
  await other.cloud.store('other')
  await killAll([jet, other.jet])

  renameSync(store, `${store}.unmounted`)
  await assertRefuses(startOn(jet.data, '--local-store', store), /is empty.*mount its disk.*--new-local-store/)
  assert(!existsSync(store))
  await assertRefuses(startOn(jet.data), /is empty/)
  await assertRefuses(startOn(jet.data, '--local-store', join(other.jet.data, 'drop')), /another Drop's store/)

  await jet.restart(['--new-local-store', '--repair-grace', '200ms'])
  await untilHealth(cloud, file, 'yellow', 1)
  await jet.restart()
  await assertBytes(cloud.fetch(file), noise(MiB))
})

test("the Jet's own Drop stays over a lowered quota and says so, until other Drops have its blocks", async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--replicas', '1', '--repair-grace', '200ms'])
  const file = await cloud.store(noise(4 * MiB))
  await jet.restart(['--local-quota', '1MB'])
  await jet.untilAlerts('own-drop-over-quota')
  assert.match(jet.log(), /over its quota/)
  await rejects(cloud.store('more'), 'quota')
  await assertBytes(cloud.fetch(file), noise(4 * MiB))
  assert.equal(jet.blocks().length, 19)

  await startDrop(t, jet.url)
  await jet.untilAlerts()
  await assertBytes(cloud.fetch(file), noise(4 * MiB))
})

test('a lost only copy is logged, counted and alerted on, and /healthz stays fit for a restart probe', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--repair-grace', '200ms', '--audit-interval', '20ms'])
  const [file] = [await cloud.store(noise(MiB)), await cloud.store('intact')]
  assert.equal((await fetch(`${jet.url}/alerts`)).status, 200)
  jet
    .blocks()
    .find(({ size }) => size > CHUNK)
    .lose()
  await jet.untilAlerts('files-unreadable')
  assert.match(jet.log(), new RegExp(`ERROR.*files cannot be read.*${file.id}`))
  const statuses = await Promise.all(
    ['alerts', 'healthz'].map(async (path) => (await fetch(`${jet.url}/${path}`)).status),
  )
  assert.deepEqual(
    [statuses, (await jet.status()).alerts, await jet.metric('unreadable_files'), (await cloud.health(file)).status],
    [[503, 200], ['files-unreadable'], 1, 'red'],
  )
  await cloud.delete(file)
  await jet.untilAlerts()
})

test('a jump of the clock either way ends no upload, and upkeep comes to rest after it', async (t) => {
  const clock = movableClock(t)
  const flags = ['--no-local-drop', '--repair-grace', '200ms', '--upload-ttl', '30s']
  const jet = await startJet(t, flags, { env: clock.env })
  const [cloud, drops] = [await connect(t, jet, { root: generateRoot() }), await startDrops(t, jet, 9)]
  const { stream, resume } = pausedStream(noise(9 * CHUNK), CHUNK)
  const storing = cloud.store(stream)
  await until(() => drops.some((drop) => drop.blocks().length > 0))

  clock.set(YEAR)
  const file = await cloud.store(noise(27 * CHUNK, 1))
  resume()
  await assertBytes(cloud.fetch(await storing), noise(9 * CHUNK))

  // Stripes that are made now are older by the clock than those which they replace.
  clock.set(-YEAR)
  await startDrops(t, jet, 5)
  await untilHealth(cloud, file, 'green', 9)
  let [made, since] = []
  await until(async () => {
    const now = await jet.metric('stripes_made_total')
    if (now !== made) [made, since] = [now, Date.now()]
    return Date.now() > since + 2000
  })
})

test('a capped Drop goes on serving when its clock is set back', async (t) => {
  const [clock, { jet, cloud }] = [movableClock(t), await ownerOnJet(t, ['--no-local-drop'])]
  await startDrop(t, jet.url, ['--bandwidth', '4MB'], undefined, clock.env)
  const file = await cloud.store(noise(MiB))
  clock.set(-3600)
  await assertBytes(cloud.fetch(file), noise(MiB))
})
