// A Jet whose Drops are full can be emptied, and nothing that can be spared keeps it full.

import assert from 'node:assert/strict'
import { join } from 'node:path'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { connect, ownerOnJet } from '../support/cloud.js'
import {
  BULKY,
  checkpoint,
  contentsOf,
  copyOf,
  fillToTheBrim,
  isAppend,
  pathsOf,
  untilEmpty as untilNoBlocks,
} from '../support/drives.js'
import { blocksIn, digestsOf, recordsIn } from '../support/folder.js'
import { signPass, TOKEN } from '../support/passes.js'
import { killAll, safecloud, startDrop, startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, KiB, MiB, noise, pausedStream, rejects, sha256, temporaryFolder, until } from '../support/util.js'
import { REPLY, REQUEST, tapProxy } from '../support/wire.js'

const CHUNK = 256 * KiB
const bulky = (drive, path) => drive.put(path, path, { metadata: BULKY })
const numbers = (count) => Array.from({ length: count }, (_, number) => String(number))

/** Waits until a Jet that takes over, with only the key and the own Drop's blocks, lists all of `paths` in the drive. */
async function untilListedWithoutIndex(t, jet, root, paths) {
  await jet.kill()
  const successor = await startJet(t, ['--no-local-drop', '--identity', join(jet.data, 'identity.key')])
  await startDrop(t, successor.url, [], join(jet.data, 'drop'))
  const list = async () => pathsOf(await (await connect(t, successor, { root })).drive('test'))
  const hasAll = (listed) => paths.every((path) => listed.includes(path)) && listed
  return until(() => list().then(hasAll, () => {}))
}

for (const [where, flags, dropFlags] of [
  ['its own Drop', ['--local-quota', '2MB']],
  ['another Drop', ['--no-local-drop'], ['--quota', '2MB']],
]) {
  test(`a drive that has filled ${where} can be emptied, which ends its links and frees the room`, async (t) => {
    const { jet, cloud } = await ownerOnJet(t, flags)
    if (dropFlags) await startDrop(t, jet.url, dropFlags)
    const [drive, guest] = [await cloud.drive('test'), await connect(t, jet)]
    await Promise.all(numbers(24).map((path) => bulky(drive, path)))
    const [removed, unshared] = [await drive.share('0'), await drive.share('1')]
    await jet.untilAlerts()
    await fillToTheBrim(cloud, drive)
    await jet.untilAlerts('drops-low', 'drops-full')

    await drive.unshare(unshared)
    await rejects(guest.fetch(unshared), 'revoked')
    await drive.remove('0')
    await rejects(guest.fetch(removed), 'not-found')
    const paths = await pathsOf(drive)
    for (const path of paths.splice(0, 8)) await drive.remove(path)
    await Promise.all(paths.map((path) => drive.remove(path)))
    assert.deepEqual(await pathsOf(drive), [])
    await assertBytes(cloud.fetch(await cloud.store(noise(1_200_000))), noise(1_200_000))
    await jet.untilAlerts()
  })
}

test('pages that no Drop has room for outlast a crash, are in a backup, and reach a Drop once there is one', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const drive = await cloud.drive('test')
  await Promise.all(numbers(40).map((path) => bulky(drive, path)))
  await cloud.store(noise(MiB))
  await jet.restart(['--local-quota', '100kB'])
  for (const path of ['0', '20', '39']) await drive.remove(path)
  await checkpoint(drive)
  const left = numbers(39).filter((path) => path % 20 > 0)
  const expected = Object.fromEntries(left.map((path) => [path, path]))
  const contentsOn = async (jet) => contentsOf(await (await connect(t, jet, { root })).drive('test'))

  await jet.restart(['--local-quota', '100kB', '--replicas', '1', '--repair-grace', '200ms'])
  assert.deepEqual(await contentsOn(jet), expected)
  const data = join(temporaryFolder(t), 'backup')
  assert.equal((await safecloud(['backup', data, '--data', jet.data])).status, 0)
  assert.deepEqual(await contentsOn(await startJet(t, [], { data })), expected)

  const drop = await startDrop(t, jet.url)
  const allIn = (store) => digestsOf([...blocksIn(store), ...recordsIn(store)])
  await until(() => {
    const copied = new Set(allIn(drop.store))
    return allIn(join(jet.data, 'drop')).every((digest) => copied.has(digest))
  })
  await bulky(drive, '1')
  await killAll([jet, drop])
  const successor = await startJet(t, ['--identity', join(jet.data, 'identity.key')])
  await startDrop(t, successor.url, [], drop.store)
  assert.deepEqual(
    await until(() =>
      contentsOn(successor).then(
        (all) => all[1] && all,
        () => {},
      ),
    ),
    expected,
  )
})

test('an upload keeps its blocks if the one Drop with room has only just left', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--local-quota', '1MB'])
  const [drop, bytes] = [await startDrop(t, jet.url), noise(40 * MiB)]
  const onProgress = ({ loaded }) => loaded >= 4 * MiB && drop.kill('SIGTERM')
  await rejects(cloud.store(bytes, { onProgress }), 'quota')
  await drop.kill('SIGTERM')
  await startDrop(t, jet.url, [], drop.store)
  assert((await cloud.store(bytes)).sent.bytes <= 36 * MiB)
})

test("pages that strangers never finish make way for a removal's", async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const drive = await cloud.drive('test')
  await Promise.all(numbers(24).map((path) => bulky(drive, path)))
  await jet.restart(['--local-quota', '10kB'])
  for (let stranger = 0; stranger < 18; stranger++) {
    const proxy = await startProxy(t, jet)
    const { ask } = tapProxy(proxy)
    await (await connect(t, proxy, { root: generateRoot() })).list()
    // They fill 64 MiB to the last byte.
    const [upload, block] = [Buffer.from('page'.padEnd(16)), noise(4 * MiB, stranger)]
    await ask(REQUEST.begin, upload, Buffer.alloc(32))
    const { kind } = await ask(REQUEST.put, upload, Buffer.from(sha256(block), 'hex'), Buffer.of(0), block)
    assert.equal(kind, REPLY.done)
  }
  await drive.remove('7')
  await checkpoint(drive)
  assert.equal((await pathsOf(drive)).length, 23)
})

test('a drive whose own pages fill the Drop can be emptied in any order, and is then on the Drop again', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const drive = await cloud.drive('test')
  await Promise.all(numbers(100).map((path) => bulky(drive, path)))
  await jet.restart(['--local-quota', '300kB'])
  for (let step = 1; step < 100; step++) await drive.remove(String((step * 37) % 100))
  await until(() => cloud.store(noise(50_000)).catch(() => {}))
  await until(() => bulky(drive, 'new').catch(() => {}))

  await untilListedWithoutIndex(t, jet, root, ['0', 'new'])
})

test("the room that a drive's old pages leave goes to its new ones, though another account is storing", async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t, ['--local-quota', '2MB'])
  const [drive, other] = [await cloud.drive('test'), await connect(t, jet, { root: generateRoot() })]
  await Promise.all(numbers(60).map((path) => bulky(drive, path)))
  await fillToTheBrim(cloud, drive)
  let isBusy = true
  const storing = numbers(4).map(async (lane) => {
    for (let round = 0; isBusy; round++) await other.store(`${lane} ${round}`.padEnd(3000)).catch(() => {})
  })
  for (let step = 1; step <= 45; step++) await drive.remove(String((step * 37) % 60))
  isBusy = false
  await Promise.all(storing)
  await untilListedWithoutIndex(t, jet, root, await pathsOf(drive))
})

test('a removal that fits on the Drop waits for an earlier one that does not, and follows it there', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const [drive, long] = [await cloud.drive('test'), numbers(150).map((number) => number.padEnd(1000, '.'))]
  await Promise.all([...long, 'short'].map((path) => drive.put(path, '')))
  const store = join(jet.data, 'drop')
  const records = recordsIn(store)
  const held = [...blocksIn(store), ...records].reduce((sum, { size }) => sum + size, 0)
  await jet.restart(['--local-quota', String(held + 8000)])
  await drive.batch(long.slice(0, 12).map((remove) => ({ remove })))
  await drive.remove('short')
  await untilListedWithoutIndex(t, { kill() {}, data: copyOf(t, jet) }, root, [...long, 'short'])

  await jet.restart(['--local-quota', '10MB'])
  await until(() => recordsIn(store).length >= records.length + 2)
  assert.deepEqual(await untilListedWithoutIndex(t, jet, root, []), long.slice(12).sort())
})

test('a Drop that is far past its quota keeps the last whole drive that it has', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const drive = await cloud.drive('test')
  await Promise.all([cloud.store(noise(2 * MiB)), ...numbers(60).map((path) => bulky(drive, path))])
  await jet.restart(['--local-quota', '100kB'])
  await until(async () => (await jet.status()).alerts.includes('own-drop-over-quota'))
  for (let step = 1; step <= 55; step++) await drive.remove(String((step * 37) % 60))
  await untilListedWithoutIndex(t, jet, root, numbers(60))
})

test('removals go on when more pages wait for room than unfinished changes may take', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const [drive, padding] = [await cloud.drive('test'), 'x'.repeat(4000)]
  const paths = numbers(2400).map((number) => number.padStart(4, '0').padEnd(1000, '.'))
  await Promise.all(paths.map((path) => drive.put(path, '', { metadata: { padding } })))
  await jet.restart(['--local-quota', '10kB'])
  // A checkpoint of these would write more pages than the Jet keeps waiting.
  const removed = paths.filter((_, index) => index % 4 === 0)
  while (removed.length > 0) await Promise.all(removed.splice(0, 100).map((path) => drive.remove(path)))
  assert.equal((await pathsOf(drive)).length, 1800)
})

/** Has a Cloud die just before it commits a change to a drive. */
async function dieBeforeCommit(t, jet, options, change) {
  const proxy = await startProxy(t, jet)
  const cloud = await connect(t, proxy, options)
  const [drive, others] = [await cloud.drive('test'), (await jet.status()).clouds - 1]
  let isDead = false
  proxy.up = (frame) => {
    isDead ||= isAppend(frame)
    if (isDead) cloud.close()
    return isDead ? null : frame
  }
  await rejects(change(drive), 'aborted')
  await until(async () => (await jet.status()).clouds === others)
}

for (const [what, flag, isOwner] of [
  ['a Jet', '--local-quota', false],
  ['a quota', '--account-quota', true],
]) {
  test(`a put whose Cloud died before its commit does not keep ${what} full`, async (t) => {
    const [jet, root] = [await startJet(t, [flag, '4MB']), generateRoot()]
    await dieBeforeCommit(t, jet, { root }, (drive) => drive.put('large', noise(3_500_000)))
    const cloud = await connect(t, jet, { root: isOwner ? root : generateRoot() })
    await assertBytes(cloud.fetch(await cloud.store(noise(MiB, 1))), noise(MiB, 1))
  })
}

test('a removal ends its links while no Drop is there to take it', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--no-local-drop'])
  const [drop, drive] = [await startDrop(t, jet.url), await cloud.drive('test')]
  await drive.put('secret', 'text')
  const link = await drive.share('secret')
  await drop.kill('SIGTERM')
  await drive.remove('secret')
  await rejects((await connect(t, jet)).stat(link), 'not-found')
})

test('an upload that does not fit is freed at once, and so is the room of a file that was just deleted', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--local-quota', '4MB'])
  await cloud.store('kept')
  const [before, other] = [jet.blocks().length, await connect(t, jet, { root: generateRoot() })]
  await rejects(cloud.store(noise(6e6)), 'quota', /full/)
  await until(() => jet.blocks().length === before)
  await rejects(cloud.store(noise(6e6)), 'quota', /full/)
  for (let seed = 0; seed < 5; seed++) await other.delete(await other.store(noise(3.5e6, seed)))
})

test('so is one that is larger than its quota, and a stream that fails; others can resume', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--account-quota', '4MB'])
  const untilEmpty = () => until(() => jet.blocks().length === 0)
  await rejects(cloud.store(noise(6e6)), 'quota')
  await untilEmpty()

  const cancel = new AbortController()
  const storing = cloud.store(pausedStream(noise(MiB), CHUNK).stream, { signal: cancel.signal })
  await until(() => jet.blocks().length > 0)
  cancel.abort()
  await rejects(storing, 'aborted')
  await untilEmpty()

  const inTheWay = await cloud.store(noise(2e6, 1))
  await rejects(cloud.store(noise(3e6, 2)), 'quota')
  await cloud.delete(inTheWay)
  assert((await cloud.store(noise(3e6, 2))).sent.bytes < 2e6)
})

test('uploads that were abandoned give way when room is short, oldest first, and one under way does not', async (t) => {
  const jet = await startJet(t, ['--local-quota', '8MB'])
  const begin = async (seed) => {
    const [cloud, before] = [
      await connect(t, jet, { root: generateRoot() }),
      new Set(jet.blocks().map(({ digest }) => digest)),
    ]
    const { stream, resume } = pausedStream(noise(9 * CHUNK, seed), 8 * CHUNK)
    let loaded
    const storing = cloud
      .store(stream, { onProgress: (progress) => (loaded = progress.loaded) })
      .catch((error) => error)
    await until(() => loaded === 8 * CHUNK)
    const own = jet.blocks().find(({ digest }) => !before.has(digest))
    return { cloud, storing, resume, isKept: () => jet.blocks().some(({ digest }) => digest === own.digest) }
  }
  const [live, older, newer] = [await begin(1), await begin(2), await begin(3)]
  for (const { cloud } of [older, newer]) cloud.close()
  await until(async () => (await jet.status()).clouds === 1)

  const stranger = await connect(t, jet, { root: generateRoot() })
  await stranger.store(noise(2.5e6, 4))
  assert.deepEqual(
    [live, older, newer].map(({ isKept }) => isKept()),
    [true, false, true],
  )
  await rejects(stranger.store(noise(4e6, 5)), 'quota')
  live.resume()
  await assertBytes(live.cloud.fetch(await live.storing), noise(9 * CHUNK, 1))
})

test('the records of old deletions give way too, and what they ended stays ended', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--local-quota', '200kB'])
  const first = await cloud.store('first')
  const grant = await cloud.grant(first)
  await cloud.delete(first)
  for (let round = 0; round < 80; round++) await cloud.delete(await cloud.store(`round ${round}`))
  assert(recordsIn(join(jet.data, 'drop')).length < 50)
  assert.notEqual((await cloud.store('first')).id, first.id)
  await rejects((await connect(t, jet)).fetch(grant), 'not-found')
})

for (const [without, token, code] of [
  ['with a pass that has expired', signPass({ sub: 'ada', quota: 1e9, exp: 1 }), 'expired'],
  ['with no pass', undefined, 'denied'],
]) {
  test(`${without}, an owner can remove, unshare, revoke and delete, and add nothing`, async (t) => {
    const [jet, root] = [await startJet(t, ['--upload-token', TOKEN]), generateRoot()]
    const earlier = await connect(t, jet, { root, token: signPass({ sub: 'ada', quota: 1e9, exp: 4e9 }) })
    const [file, full] = [await earlier.store('file'), await earlier.drive('test')]
    const paths = numbers(120).map((number) => number.padEnd(200, '.'))
    await Promise.all(paths.map((path) => bulky(full, path)))
    const link = await full.share(paths[0])
    await checkpoint(full)

    const cloud = await connect(t, jet, { root, token })
    const drive = await cloud.drive('test')
    await rejects(drive.put('new', 'text'), code)
    await rejects(drive.put('copy', file), code)
    await rejects(drive.move(paths[1], 'moved'), code)
    await rejects((await cloud.drive('another')).put('new', 'text'), code)
    await drive.unshare(link)
    assert.deepEqual(await drive.shares(), [])
    for (const path of paths.splice(0, 25)) await drive.remove(path)
    await Promise.all(paths.filter((_, index) => index % 2).map((path) => drive.remove(path)))
    await Promise.all((await pathsOf(drive)).map((path) => drive.remove(path)))
    await cloud.revoke(await cloud.grant(file))
    await cloud.delete(file)
    await checkpoint(drive)
    await untilNoBlocks(jet)
  })
}

test('an owner who may not upload cannot pass a put off as a removal', async (t) => {
  const [jet, root] = [await startJet(t, ['--upload-token', TOKEN]), generateRoot()]
  const proxy = await startProxy(t, jet)
  await (await (await connect(t, jet, { root, token: TOKEN })).drive('test')).put('note', 'kept')
  // After the request's kind come a place of one byte, an era, and the record's kind.
  proxy.up = (frame) =>
    isAppend(frame) && Buffer.from(frame).fill(1, frame.indexOf('SLQ') + 15, frame.indexOf('SLQ') + 16)
  await rejects(
    (await (await connect(t, proxy, { root })).drive('test')).put('note', 'changed'),
    'invalid',
    /not signed/,
  )
})
