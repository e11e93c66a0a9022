// Restoring a backup, or replacing an index, loses nothing that was acknowledged.

import assert from 'node:assert/strict'
import { appendFileSync, cpSync, existsSync, readdirSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { connect, ownerOnJet } from '../support/cloud.js'
import { checkpoint, contentsOf, copyOf } from '../support/drives.js'
import { blocksIn, digestsOf, recordsIn } from '../support/folder.js'
import { bringBack, killAll, startDrop, startDrops, startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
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
import { ORDER, split } from '../support/wire.js'

const EAGER = ['--no-local-drop', '--repair-grace', '200ms']
const CHUNK = 256 * KiB

/** Resolves once the Jet has given up an upload that began after all the others. */
async function untilSwept(t, jet, drop) {
  const [cloud, before] = [await connect(t, jet, { root: generateRoot() }), drop.blocks().length]
  const { stream, resume } = pausedStream(noise(2 * CHUNK), CHUNK)
  const storing = cloud.store(stream)
  await until(() => drop.blocks().length > before)
  const begun = Date.now()
  await until(() => Date.now() > begun + 2500)
  resume()
  await rejects(storing, 'unavailable', /expired/)
}

test("a backup's Jet that hears of a deletion before the version that needs its stripes keeps them", async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t, EAGER)
  const [drops, bytes] = [await startDrops(t, jet, 9), noise(24 * CHUNK)]
  const first = await cloud.store(bytes)
  const data = copyOf(t, jet)
  bytes[0] ^= 1
  const second = await cloud.store(bytes, { versionOf: first })
  await cloud.delete(first)
  await killAll([jet, ...drops])

  const restored = await startJet(t, EAGER, { data })
  const [device, back] = [await connect(t, restored, { root }), await bringBack(t, restored, drops.slice(0, 3))]
  await untilReadable(device, second.id, bytes)
  await rejects(device.stat(first.id), 'not-found')
  assert.match(restored.log(), /the index is a copy/)
  assert((await restored.status()).holdSeconds > 29 * 86_400)

  back.push(...(await bringBack(t, restored, drops.slice(3))))
  await untilHealth(device, second, 'green', 6)
  await device.delete(second)
  await restored.restart(['--restore-wait', '0s'])
  await until(() => back.every((drop) => drop.blocks().length === 0))
})

test('an upload that finished after the backup is not swept away while its record is out of reach', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t, ['--no-local-drop', '--replicas', '1'])
  const [holder, bytes] = [await startDrop(t, jet.url), noise(4 * CHUNK)]
  const { stream, resume } = pausedStream(bytes, 3 * CHUNK)
  let loaded
  const storing = cloud.store(stream, { onProgress: (progress) => (loaded = progress.loaded) })
  await until(() => loaded === 3 * CHUNK)
  const data = copyOf(t, jet)
  resume()
  const file = await storing
  await killAll([jet, holder])

  // The record is on another Drop, which the backup never heard of.
  const witness = { store: temporaryFolder(t) }
  cpSync(holder.store, witness.store, { recursive: true })
  rmSync(join(witness.store, 'identity'))
  for (const block of [...recordsIn(holder.store), ...blocksIn(witness.store)]) block.lose()

  const restored = await startJet(t, [...EAGER, '--upload-ttl', '1s'], { data })
  const [back] = await bringBack(t, restored, [holder])
  await untilSwept(t, restored, back)
  await bringBack(t, restored, [witness])
  await untilReadable(await connect(t, restored, { root }), file.id, bytes)
})

test('what is stored again after a restore outlasts a deletion that the Jet had yet to hear of', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const drop = await startDrop(t, jet.url)
  const file = await cloud.store('twice')
  const data = copyOf(t, jet)
  await cloud.delete(file)
  await killAll([jet, drop])

  const restored = await startJet(t, [], { data })
  const device = await connect(t, restored, { root })
  const again = await device.store('twice')
  await bringBack(t, restored, [drop])
  await until(async () => (await restored.metric('records_restored_total')) > 0)
  assert.equal(await (await device.fetch(again.id)).text(), 'twice')
  await device.delete(again)
  assert.deepEqual(await device.list(), [])
})

test('a file that has lost one of its records is red and raises an alert, and storing it again mends it', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const [bytes, options] = [noise(2100 * 16 * KiB), { chunkSize: 16 * KiB }]
  const file = await cloud.store(bytes, options)
  await jet.kill('SIGTERM')
  const parts = recordsIn(join(jet.data, 'drop'))
  assert.equal(parts.length, 2)
  parts.sort((a, b) => a.size - b.size)[0].lose()
  rmSync(join(jet.data, 'index.sqlite'))

  await jet.restart(['--repair-grace', '200ms'])
  const device = await connect(t, jet, { root })
  await until(async () => (await device.list()).length === 1)
  assert.equal((await device.health(file)).status, 'red')
  await jet.untilAlerts('files-unreadable', 'restore-wait')
  assert.match((await jet.status()).holdReason, /index is new/)
  assert.equal((await device.store(bytes, options)).id, file.id)
  await assertBytes(device.fetch(file.id), bytes)
  await jet.untilAlerts('restore-wait')
})

test('storing again mends a block that has rotted unnoticed', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  await cloud.store(noise(MiB))
  jet
    .blocks()
    .find(({ size }) => size > CHUNK)
    .rot()
  const again = await cloud.store(noise(MiB))
  assert.equal(again.sent.chunks, 1)
  await assertBytes(cloud.fetch(again), noise(MiB))
})

test('a grant stays dead if its content is stored again before the deletion has come back', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const drop = await startDrop(t, jet.url)
  const before = await cloud.store('stored before the backup')
  const data = copyOf(t, jet)
  const after = await cloud.store('stored after it')
  const grants = [await cloud.grant(before), await cloud.grant(after)]
  await Promise.all([cloud.delete(before), cloud.delete(after)])
  await killAll([jet, drop])

  const restored = await startJet(t, [], { data })
  const device = await connect(t, restored, { root })
  const again = [await device.store('stored before the backup'), await device.store('stored after it')]
  await bringBack(t, restored, [drop])
  await until(async () => (await device.list()).length === 2)
  for (const grant of grants) await rejects(device.fetch(grant), 'not-found')
  assert.equal(await (await device.fetch(again[0])).text(), 'stored before the backup')
  assert.equal((await device.store('new')).id, (await device.store('new')).id)
})

/** A Drop is told to delete only once its records have been read, and never during a wait. */
async function assertFrees(jet, cloud, store) {
  const has = () => blocksIn(store).some(({ size }) => size === 12_345 + 28)
  const file = await cloud.store(noise(12_345))
  await until(has)
  await cloud.delete(file)
  await until(async () => !has() || (await jet.status()).holdSeconds > 3600)
  const { alerts, holdReason } = await jet.status()
  assert.deepEqual([has(), alerts, holdReason], [false, [], null])
}

test('a Drop that comes back with old pointers and records starts no wait, and brings nothing back', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t, ['--account-quota', '1MB'])
  const [drop, old] = [await startDrop(t, jet.url), temporaryFolder(t)]
  const file = await cloud.store('deleted long ago')
  await (await cloud.drive('test')).put('note', 'first')
  cpSync(drop.store, old, { recursive: true })
  await cloud.delete(file)
  // A small quota remembers 1,024 deletions.
  for (let writer = 0; writer < 65; writer++) {
    const device = await connect(t, jet, { root })
    await (await device.drive('test')).put('note', `by ${writer}`)
    await Promise.all([...'abcdefghijklmnop'].map(async (letter) => device.delete(await device.store(letter + writer))))
    device.close()
  }
  await checkpoint(await cloud.drive('test'))
  const stale = digestsOf(recordsIn(old))
  await until(() => !digestsOf(recordsIn(drop.store)).some((digest) => stale.includes(digest)))
  await drop.kill('SIGTERM')

  await startDrop(t, jet.url, [], old)
  await assertFrees(jet, cloud, old)
  assert.deepEqual([await cloud.list(), await contentsOf(await cloud.drive('test'))], [[], { note: 'by 64' }])
  await until(() => !digestsOf(recordsIn(old)).some((digest) => stale.includes(digest)))
})

test('what is deleted from a damaged pack stays deleted, and the pack goes', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const [store, drive] = [join(jet.data, 'drop'), await cloud.drive('test')]
  await drive.put('note', 'first')
  const damaged = recordsIn(store).map(({ path }) => path)
  for (const path of damaged) appendFileSync(path, 'noise')
  await drive.put('note', 'second')
  await checkpoint(drive)
  await until(() => !damaged.some(existsSync))
  await jet.restart()
  await assertFrees(jet, cloud, store)
})

test('a snapshot that is rolled back in place is found out by a Drop, and the wait says so until it is ended', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--no-local-drop'])
  const drop = await startDrop(t, jet.url)
  await jet.kill('SIGTERM')
  const [index, earlier] = [join(jet.data, 'index.sqlite'), join(temporaryFolder(t), 'index')]
  cpSync(index, earlier)
  await jet.restart()
  await cloud.store('after the snapshot')
  await jet.kill('SIGTERM')
  cpSync(earlier, index)
  renameSync(
    join(
      jet.data,
      readdirSync(jet.data).find((name) => name.startsWith('witness')),
    ),
    join(jet.data, 'witness-0'),
  )

  await jet.restart()
  await jet.untilAlerts('restore-wait')
  assert.match((await jet.status()).holdReason, /a Drop has a record/)
  assert.match(jet.log(), new RegExp(`brought records.*${drop.id}[^]*a Drop has a record.*--restore-wait 0s`))
  await jet.restart(['--restore-wait', '0s'])
  await jet.restart()
  await jet.untilDrops(1)
  await assertFrees(jet, cloud, drop.store)
})

test('a restored Jet does not blame a Drop for blocks that it had it delete', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--no-local-drop'])
  const drop = await startDrop(t, jet.url)
  const files = await Promise.all([1, 2, 3, 4, 5, 6, 7, 8].map((seed) => cloud.store(noise(KiB, seed))))
  const copy = copyOf(t, jet)
  for (const file of files) await cloud.delete(file)
  await until(() => drop.blocks().length === 0)
  await drop.kill()
  await jet.restoreFrom(copy)

  // Reads reach the Drop before it has told of the deletions.
  const proxy = await startProxy(t, jet, { down: (frame) => (split(frame).kind === ORDER.root ? null : undefined) })
  await startDrop(t, proxy.url, [], drop.store)
  await jet.untilDrops(1)
  for (const file of files) await assert.rejects(cloud.fetch(file.id))
  assert.doesNotMatch(jet.log(), /failed too often/)
})
