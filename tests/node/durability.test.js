// Repair, upgrades, eviction, reconciliation and replacing the Jet, with real processes.

import assert from 'node:assert/strict'
import { copyFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { connect, ownerOnJet } from '../support/cloud.js'
import { killAll, startDrop, startDrops, startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, KiB, MiB, noise, rejects, temporaryFolder, until, untilHealth } from '../support/util.js'
import { ORDER, split } from '../support/wire.js'

const EAGER = ['--no-local-drop', '--repair-grace', '200ms']
const CHUNK = 256 * KiB
const held = (drops) => drops.flatMap((drop) => drop.blocks()).length

test('a lost replica is made again with no owner, and the surplus is trimmed when its Drop returns', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t, EAGER)
  const drops = await startDrops(t, jet, 3)
  const file = await cloud.store(noise(MiB))
  assert.deepEqual(await cloud.health(file), { status: 'green', canLose: 2 })
  await drops[0].kill()
  await untilHealth(cloud, file, 'yellow', 1)
  cloud.close()

  const newcomer = await startDrop(t, jet.url)
  await until(() => newcomer.blocks().length === 7)
  const back = await startDrop(t, jet.url, [], drops[0].store)
  await until(() => held([back, newcomer, ...drops.slice(1)]) === 21)
  const device = await connect(t, jet, { root })
  assert.deepEqual(await (await connect(t, jet)).health(await device.grant(file)), { status: 'green', canLose: 2 })
  await killAll([back, newcomer, ...drops])
  await untilHealth(device, file, 'red', 0)
})

test('a reload within the grace period costs no repair, and one short round trip', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--no-local-drop', '--repair-grace', '8s'])
  const [first] = await startDrops(t, jet, 4)
  const file = await cloud.store(noise(16 * MiB))
  const frames = []
  const note = (frame) => void (frame[0] !== 0 && frames.push(frame.length))
  const proxy = await startProxy(t, jet, { up: note, down: note })
  await first.kill()
  await untilHealth(cloud, file, 'yellow', 1)
  await startDrop(t, proxy.url, [], first.store)
  const returned = Date.now()
  await until(() => Date.now() - returned > 10_000)
  assert.deepEqual(
    [await cloud.health(file), await jet.metric('repaired_blocks_total'), frames],
    [{ status: 'green', canLose: 2 }, 0, [2, 35]],
  )
})

test("blocks that a Drop lost while away, or that rot on it, are found without a read and made again; the Jet's own too", async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--replicas', '1', '--repair-grace', '200ms', '--audit-interval', '50ms'])
  const drop = await startDrop(t, jet.url)
  await cloud.store(noise(4 * MiB))
  await drop.kill()
  for (const block of drop.blocks().slice(0, 5)) block.lose()
  const back = await startDrop(t, jet.url, [], drop.store)
  await until(() => back.blocks().length === 19)

  // An audit may have found one of those before the Drop's inventory did.
  await until(async () => (await jet.metric('repaired_blocks_total')) === 5)
  const [passed, failed] = [await jet.metric('audits_passed_total'), await jet.metric('audits_failed_total')]
  await until(async () => (await jet.metric('audits_passed_total')) > passed + 40)
  assert.equal(await jet.metric('audits_failed_total'), failed)
  for (const block of [back.blocks()[0], jet.blocks()[1]]) block.rot()
  await until(async () => (await jet.metric('repaired_blocks_total')) === 7)
  assert.deepEqual([await jet.metric('audits_failed_total'), await jet.metric('served_bytes_total')], [failed + 2, 0])
})

test('what a Drop has lost is made again even if it cannot list its records', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--repair-grace', '200ms'])
  const drop = await startDrop(t, jet.url)
  await cloud.store(noise(4 * MiB))
  await drop.kill()
  for (const block of drop.blocks().slice(0, 5)) block.lose()
  let garbled = 0
  const down = (frame) => {
    if (split(frame).kind !== ORDER.records) return undefined
    garbled++
    return Buffer.concat([split(frame).id, Buffer.of(ORDER.ping)])
  }
  const back = await startDrop(t, (await startProxy(t, jet, { down })).url, [], drop.store)
  await until(() => back.blocks().length === 19)
  assert.equal(garbled, 1)
})

test('a Drop that keeps reconnecting is audited all the same', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--no-local-drop', '--audit-interval', '3s'])
  const proxy = await startProxy(t, jet)
  await startDrop(t, proxy.url)
  await cloud.store('audited')
  await until(async () => {
    await jet.untilDrops(1)
    proxy.cut()
    return (await jet.metric('audits_passed_total')) + (await jet.metric('audits_failed_total')) > 0
  })
})

test('repairs keep to their bandwidth budget', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, [...EAGER, '--repair-bandwidth', '2MB'])
  await startDrop(t, jet.url)
  await cloud.store(noise(4 * MiB))
  const started = Date.now()
  const second = await startDrop(t, jet.url)
  await until(() => second.blocks().length === 19)
  // 8 MiB read and written, less a first second's worth. A slow machine only makes it longer.
  assert(Date.now() - started >= 3000)
})

test('a file stored on few Drops is striped when more arrive, and again when many more do', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, EAGER)
  const drops = await startDrops(t, jet, 3)
  const [large, small] = [await cloud.store(noise(27 * CHUNK)), await cloud.store('small')]
  drops.push(...(await startDrops(t, jet, 6)))
  await untilHealth(cloud, large, 'green', 6)
  await until(() => held(drops) === 90 + 3 * 3)
  drops.push(...(await startDrops(t, jet, 21)))
  await Promise.all([untilHealth(cloud, large, 'green', 20), untilHealth(cloud, small, 'green', 9)])
  await until(() => held(drops) === 90 + 3 * 10)
  await killAll(drops.slice(10))
  await assertBytes(cloud.fetch(large), noise(27 * CHUNK))
})

test('Drops that are full make a stripe narrower, and do not prevent it', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, EAGER)
  await Promise.all([startDrops(t, jet, 9), ...[1, 2, 3].map(() => startDrop(t, jet.url, ['--quota', '100KiB']))])
  await jet.untilDrops(12)
  await untilHealth(cloud, await cloud.store(noise(9 * CHUNK)), 'green', 6)
})

test("deleting a version does not weaken another's stripes, and in the end frees its blocks", async (t) => {
  const { jet, cloud } = await ownerOnJet(t, EAGER)
  const drops = await startDrops(t, jet, 9)
  const bytes = noise(12 * CHUNK)
  const first = await cloud.store(bytes)
  for (let chunk = 0; chunk < 12; chunk += 2) bytes[chunk * CHUNK] ^= 1
  const second = await cloud.store(bytes, { versionOf: first })
  assert.deepEqual([first.copies, second.copies, second.sent.chunks], [7, 7, 6])

  await cloud.delete(first)
  const stillStrong = async () => assert.equal((await cloud.health(second)).canLose, 6)
  // Its 15 blocks, in five or six stripes of six parity blocks each.
  await until(() => stillStrong().then(() => held(drops) <= 15 + 6 * 6))
  await killAll(drops.slice(3))
  await assertBytes(cloud.fetch(second), bytes)
  const back = await Promise.all(drops.slice(3).map((drop) => startDrop(t, jet.url, [], drop.store)))
  await cloud.delete(second)
  await until(() => held([...drops.slice(0, 3), ...back]) === 0)
})

test('when its quota shrinks a Drop has its least used blocks moved, and loses none meanwhile', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, [...EAGER, '--replicas', '1'])
  const drop = await startDrop(t, jet.url)
  const [read, unread] = [await cloud.store(noise(MiB, 1)), await cloud.store(noise(MiB, 2))]
  await cloud.fetch(read)
  await drop.kill('SIGTERM')

  const smaller = await startDrop(t, jet.url, ['--quota', '1100KiB'], drop.store)
  await rejects(cloud.store(noise(CHUNK, 3)), 'quota')
  await assertBytes(cloud.fetch(unread), noise(MiB, 2))
  const other = await startDrop(t, jet.url)
  await until(() => smaller.blocks().length <= 7)
  await assertBytes(cloud.fetch(unread), noise(MiB, 2))
  await other.kill('SIGTERM')
  await assertBytes(cloud.fetch(read), noise(MiB, 1))
})

test('a new Jet with only the identity key rebuilds files, listings, links, revocations and deletions', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t, EAGER)
  const drops = await startDrops(t, jet, 9)
  const bytes = noise(40 * CHUNK)
  const [large, small, deleted] = [
    await cloud.store(bytes, { name: 'large' }),
    await cloud.store('small', { name: 'small' }),
    await cloud.store(noise(8 * CHUNK, 1)),
  ]
  const [link, revoked] = [await cloud.share(await cloud.grant(large)), await cloud.share(await cloud.grant(small))]
  // These three miss the deletion and the revocation, and so come back with stale records.
  await Promise.all(drops.slice(0, 3).map((drop) => drop.kill('SIGTERM')))
  await cloud.revoke(revoked)
  await cloud.delete(deleted)
  await until(async () => (await jet.metric('repairs_waiting')) === 0)
  await killAll([jet, ...drops])

  const before = held(drops)
  const stranger = await startJet(t, EAGER)
  const visiting = await Promise.all(drops.map((drop) => startDrop(t, stranger.url, [], drop.store)))
  const elsewhere = await connect(t, stranger, { root: generateRoot() })
  await elsewhere.delete(await elsewhere.store('passing through'))
  await until(() => held(drops) === before)
  assert.deepEqual(
    await (await connect(t, stranger, { root })).list(),
    [],
    'without the key it restores nothing, and deletes nothing',
  )
  await killAll([stranger, ...visiting])

  const data = temporaryFolder(t)
  copyFileSync(join(jet.data, 'identity.key'), join(data, 'identity.key'))
  const successor = await startJet(t, EAGER, { data })
  const [device, guest] = [await connect(t, successor, { root }), await connect(t, successor)]
  const names = async () => String((await device.list()).map((file) => file.name).sort())
  await Promise.all(drops.slice(0, 3).map((drop) => startDrop(t, successor.url, [], drop.store)))
  await until(() =>
    device.health(large).then(
      ({ status }) => status === 'yellow',
      () => false,
    ),
  )
  await assertBytes(guest.fetch(link), bytes)

  await Promise.all(drops.slice(3).map((drop) => startDrop(t, successor.url, [], drop.store)))
  await until(async () => (await names()) === 'large,small')
  await Promise.all([untilHealth(device, large, 'green', 6), untilHealth(device, small, 'green', 2)])
  await successor.restart()
  await rejects(guest.fetch(revoked), 'revoked')
  await rejects(device.fetch(deleted), 'not-found')
  assert.equal(await (await device.fetch(small.id)).text(), 'small')
  assert.equal((await device.store(bytes, { name: 'large' })).sent.chunks, 0)
})

test('a copy that was trimmed while its Drop was away is spared when it returns as the last one', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, [...EAGER, '--replicas', '2'])
  const [steady, first] = await startDrops(t, jet, 2)
  const file = await cloud.store('last copy')
  let visitor = first
  // The Jet remembers two absent holders, so the third departure has the first one's copies trimmed.
  for (let departures = 0; departures < 4; departures++) {
    await visitor.kill('SIGTERM')
    await untilHealth(cloud, file, 'yellow', 0)
    visitor = await startDrop(t, jet.url)
    await untilHealth(cloud, file, 'green', 1)
  }
  await killAll([steady, visitor])
  await untilHealth(cloud, file, 'red', 0)

  await startDrop(t, jet.url, [], first.store)
  await untilHealth(cloud, file, 'yellow', 0)
  assert.equal(await (await cloud.fetch(file)).text(), 'last copy')
})
