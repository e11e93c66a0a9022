// A drive when connections are cut, Jets are killed, restored or replaced, and Jets lie.

import assert from 'node:assert/strict'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { paidOwner } from '../support/chain.js'
import { connect, ownerOnJet } from '../support/cloud.js'
import {
  BULKY,
  changesOf,
  checkpoint,
  contentsOf,
  copyOf,
  entriesOf,
  isAppend,
  large,
  numbered,
  SHORT_GRACE,
  textAt,
  twoDevices,
  untilContents,
  untilEmpty,
} from '../support/drives.js'
import { lineOfJets } from '../support/federation.js'
import { blocksIn, digestsOf } from '../support/folder.js'
import { bringBack, killAll, safecloud, startDrop, startDrops, startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, MiB, noise, pausedStream, rejects, temporaryFolder, until } from '../support/util.js'

const DAY = 86_400_000
const bulky = (drive, path, text = path) => drive.put(path, text, { metadata: BULKY })
const letters = [...'abcdefghijklmnopqrstuvwx']
const fill = async (drive) =>
  Object.fromEntries((await Promise.all(letters.map((path) => bulky(drive, path)))).map(({ path }) => [path, path]))

test('a commit whose answer is lost counts once, even if another device has written since', async (t) => {
  const { jet, root, b } = await twoDevices(t)
  const proxy = await startProxy(t, jet)
  const a = await (await connect(t, proxy, { root })).drive('test')
  proxy.up = (frame) => {
    if (!isAppend(frame)) return
    Object.assign(proxy, { up: () => null, down: () => null })
    until(() => b.stat('once').catch(() => false))
      .then(() => b.move('once', 'moved'))
      .then(() => Object.assign(proxy, { up: undefined, down: undefined }).cut())
  }
  await a.put('once', 'text', { ifVersion: null })
  assert.deepEqual(await contentsOf(a), { moved: 'text' })
})

test('what a device stored for a commit that never came is freed, and what a commit kept is not', async (t) => {
  const { jet, root, b } = await twoDevices(t, ['--upload-ttl', '2s'])
  const expected = { ...(await fill(b)), kept: large('kept') }
  await b.put('kept', large('kept'))
  await until(async () => (await jet.status()).holdSeconds === 0)
  const [proxy, before] = [await startProxy(t, jet), new Set(digestsOf(jet.blocks()))]
  const dying = await connect(t, proxy, { root })
  proxy.up = (frame) => {
    if (!isAppend(frame)) return
    proxy.up = () => null
    dying.close()
    return null
  }
  await rejects(bulky(await dying.drive('test'), 'c', large('never kept')), 'aborted')
  assert(jet.blocks().some(({ digest }) => !before.has(digest)))
  await jet.restart()
  await until(() => jet.blocks().every(({ digest }) => before.has(digest)))
  assert.deepEqual(await contentsOf(b), expected)
})

test('a commit that is sent again counts once, and is told its outcome, though a checkpoint came between', async (t) => {
  const { jet, root, b } = await twoDevices(t)
  const proxy = await startProxy(t, jet)
  const a = await (await connect(t, proxy, { root })).drive('test')
  await a.put('first', '')
  await b.put('other', '')
  proxy.up = (frame) => {
    if (!isAppend(frame)) return
    Object.assign(proxy, { up: () => null, down: () => null })
    until(() => b.stat('once').catch(() => false))
      .then(() => b.remove('once'))
      .then(() => checkpoint(b))
      .then(() => Object.assign(proxy, { up: undefined, down: undefined }).cut())
  }
  const outcomes = await Promise.allSettled([a.put('once', 'text'), a.put('other', 'lost', { ifVersion: null })])
  assert.deepEqual([outcomes[0].value.path, outcomes[1].reason.code], ['once', 'conflict'])
  assert.deepEqual(await contentsOf(a), { first: '', other: '' })
})

test('a device that has frozen in the middle of a put holds up no other', async (t) => {
  const { jet, root, b } = await twoDevices(t)
  const proxy = await startProxy(t, jet)
  const frozen = await (await connect(t, proxy, { root })).drive('test')
  proxy.down = () => null
  frozen.put('note', 'frozen').catch(() => {})
  await until(() => b.stat('note').catch(() => false))
  await b.put('note', 'later')
  assert.equal(await textAt(b, 'note'), 'later')
})

test("a small save does not wait for the drive's uploads", async (t) => {
  const { a } = await twoDevices(t)
  const { stream, resume } = pausedStream(noise(MiB), 300_000)
  const uploading = a.put('film', stream)
  await a.put('note', 'saved')
  resume()
  assert.equal((await uploading).size, MiB)
})

test('a Cloud refuses a record that is forged, or a log with a gap', async (t) => {
  const { jet, root, a } = await twoDevices(t)
  const proxy = await startProxy(t, jet)
  const b = await (await connect(t, proxy, { root })).drive('test')
  for (const text of ['old', 'new']) await a.put('note', text)
  const changed = (offset) => (frame) => {
    const at = frame.indexOf('SLU\x01')
    return at >= 0 && Buffer.from(frame).fill(~frame[at + offset], at + offset, at + offset + 1)
  }
  proxy.down = changed(60)
  await rejects(b.get('note'), 'corrupt', /not signed/)
  // In the first record's era.
  proxy.down = changed(8)
  await rejects(b.get('note'), 'corrupt', /gap/)
  proxy.down = undefined
  assert.equal(await textAt(b, 'note'), 'new')
})

test('a read that has begun finishes, though its entry is replaced and its links end', async (t) => {
  const { jet, other, a } = await twoDevices(t)
  const [bytes, guest] = [noise(24 * MiB), await connect(t, jet)]
  const entry = await a.put('film', bytes)
  const [link, reader] = [await a.share('film'), other.stream(entry).getReader()]
  const pieces = [(await reader.read()).value]
  await a.put('film', 'replaced')
  await a.remove('film')
  await rejects(guest.fetch(link), 'not-found')
  await rejects(other.fetch(entry), 'not-found')
  for (let next = await reader.read(); !next.done; next = await reader.read()) pieces.push(next.value)
  await assertBytes(new Blob(pieces), bytes)
  await untilEmpty(jet)
})

test('a lost page costs its own entries alone, and those are there again if it comes back', async (t) => {
  const { jet, root, a } = await twoDevices(t, ['--no-local-drop'])
  let drop = await startDrop(t, jet.url)
  const paths = numbered(60)
  await Promise.all(paths.map((path) => bulky(a, path)))
  await checkpoint(a)
  await drop.kill('SIGTERM')
  const intact = temporaryFolder(t)
  cpSync(drop.store, intact, { recursive: true })
  const pages = blocksIn(drop.store).filter(({ size }) => size > 9000)
  pages.sort((x, y) => x.size - y.size)[pages.length >> 1].lose()
  drop = await startDrop(t, jet.url, [], drop.store)

  const open = async () => (await connect(t, jet, { root })).drive('test')
  const [drive, listed] = [await open(), []]
  const list = async () => {
    for await (const { path } of drive.list()) listed.push(path)
  }
  await rejects(list(), 'unavailable', /not listed/)
  const lost = paths.filter((path) => !listed.includes(path))
  assert(lost.length >= 3 && lost.length <= 6)
  await rejects(drive.get(lost[0]), 'unavailable')
  await rejects(drive.put(lost[0], 'unsure', { ifVersion: null }), 'unavailable')
  await Promise.all([drive.put(lost[0], 'written'), drive.remove(lost[1])])
  // Enough for a checkpoint to rewrite the lost page's place.
  for (let save = 0; save < 140; save++) await drive.put(lost[0], 'written')
  assert.equal(await textAt(await open(), lost[0]), 'written')

  await drop.kill('SIGTERM')
  cpSync(join(intact, 'blocks'), join(drop.store, 'blocks'), { recursive: true })
  await startDrop(t, jet.url, [], drop.store)
  const expected = Object.fromEntries(paths.filter((path) => path !== lost[1]).map((path) => [path, path]))
  await untilContents(await open(), { ...expected, [lost[0]]: 'written' })
})

test('a drive and its links come back with a Jet that has only its key', async (t) => {
  const { jet, root, a } = await twoDevices(t, ['--no-local-drop'])
  const drops = await startDrops(t, jet, 3)
  const expected = await fill(a)
  await a.remove('a')
  delete expected.a
  const link = await a.share('b')
  await killAll([jet, ...drops])

  const data = temporaryFolder(t)
  cpSync(join(jet.data, 'identity.key'), join(data, 'identity.key'))
  const replaced = await startJet(t, ['--no-local-drop'], { data })
  const cloud = await connect(t, replaced, { root })
  const drive = await cloud.drive('test')
  const changes = changesOf(drive)
  await bringBack(t, replaced, drops)
  await untilContents(drive, expected)
  await until(() => changes.length >= 23)
  assert.deepEqual([await (await cloud.fetch(link)).text(), await cloud.list()], ['b', []])
})

test('writes to a restored Jet, before its Drops are back, are merged with those that its backup lacks', async (t) => {
  const { jet, root, a } = await twoDevices(t)
  const drop = await startDrop(t, jet.url)
  const expected = await fill(a)
  const data = copyOf(t, jet)
  await Promise.all([bulky(a, 'a', 'lost side'), a.remove('b'), a.move('c', 'moved'), bulky(a, 'both.txt', 'earlier')])
  const link = await a.share('d')
  await bulky(a, 'd', 'replaced')
  await until(async () => (await jet.status()).repairs.waiting === 0 && drop.blocks().length === jet.blocks().length)
  await killAll([jet, drop])

  const restored = await startJet(t, [], { data })
  const cloud = await connect(t, restored, { root })
  const b = await cloud.drive('test')
  await Promise.all([
    bulky(b, 'x', 'restored side'),
    b.remove('w'),
    bulky(b, 'b', 'written anew'),
    bulky(b, 'both.txt', 'later'),
  ])
  await bringBack(t, restored, [drop])
  const aside = await until(async () =>
    (await entriesOf(b).catch(() => [])).find(({ path }) => /^both \(conflict \w+\)\.txt$/.test(path)),
  )
  for (const path of ['c', 'w']) delete expected[path]
  Object.assign(expected, { a: 'lost side', b: 'written anew', d: 'replaced', x: 'restored side', moved: 'c' })
  await untilContents(b, { ...expected, 'both.txt': 'later', [aside.path]: 'earlier' })
  assert.deepEqual([await b.shares(), await (await cloud.fetch(link)).text()], [[{ link, path: 'd' }], 'd'])

  await restored.restart(['--restore-wait', '0s', ...SHORT_GRACE])
  await Promise.all((await entriesOf(b)).map(({ path }) => b.remove(path)))
  await until(() => restored.blocks().length === 0)
})

test('devices on different Jets share one drive, which outlives any one of them with --jet-copies', async (t) => {
  const [jets, root] = [await lineOfJets(t, 3, ['--jet-copies', '2', '--upload-ttl', '5s']), generateRoot()]
  const driveOn = async (jet) => (await connect(t, jet, { root })).drive('test')
  const [a, b] = [await driveOn(jets[0]), await driveOn(jets[1])]
  const changes = changesOf(b)
  const expected = await fill(a)
  await until(() => changes.length === letters.length)
  await checkpoint(a)
  for (let round = 0; round < 4; round++) {
    const ifVersion = (await a.stat('a')).version
    const outcomes = await Promise.allSettled(
      [a, b].map((drive, index) => drive.put('a', `${round} ${index}`, { ifVersion })),
    )
    assert.deepEqual(outcomes.map(({ reason }) => reason?.code ?? 'won').sort(), ['conflict', 'won'])
    expected.a = `${round} ${outcomes.findIndex(({ value }) => value)}`
    assert.deepEqual([await textAt(a, 'a'), await textAt(b, 'a')], [expected.a, expected.a])
  }
  await jets[0].kill()
  const c = await driveOn(jets[2])
  await untilContents(c, expected)
  await Promise.all(letters.map((path) => c.remove(path)))
  await until(() => jets.slice(1).every((jet) => jet.blocks().length === 0))
})

test('a drive is reached through a peer of the Jet that has it', async (t) => {
  const [[home, other], root] = [await lineOfJets(t, 2, ['--upload-ttl', '5s']), generateRoot()]
  const a = await (await connect(t, home, { root })).drive('test')
  const expected = await fill(a)
  await checkpoint(a)
  const b = await (await connect(t, other, { root })).drive('test')
  await bulky(b, 'a', 'from afar')
  assert.deepEqual(await contentsOf(a), { ...expected, a: 'from afar' })
  const [link, guest] = [await a.share('b'), await connect(t, other)]
  assert.equal(await (await guest.fetch(link)).text(), 'b')
  await Promise.all(letters.map((path) => b.remove(path)))
  for (const jet of [home, other]) await rejects((await connect(t, jet)).fetch(link), 'not-found')
  await until(() => home.blocks().length + other.blocks().length === 0)
})

test('on a paid Jet a drive is renewed as a whole, and what is put later lasts as long', async (t) => {
  const { jet, root, cloud } = await paidOwner(t)
  const drive = await cloud.drive('test')
  await fill(drive)
  assert(Math.abs(drive.paidUntil - Date.now() - 30 * DAY) < DAY)
  const until = new Date(Date.now() + 400 * DAY)
  assert.deepEqual(await drive.renew({ until }), until)
  await drive.put('later', await cloud.store('stored apart'))
  for (const entry of await entriesOf(drive))
    assert((await cloud.health(entry)).lease.paidUntil > until - DAY, entry.path)
  await rejects(
    (await connect(t, jet, { root })).drive('unpaid').then((unpaid) => unpaid.put('x', 'x')),
    'payment',
  )
})

function seeded(seed) {
  let state = seed * 2 + 1
  return (bound) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0
    return (state >>> 8) % bound
  }
}

// `HISTORIES=0..200` runs more of them.
const [firstSeed, lastSeed] = (process.env.HISTORIES ?? '0..4').split('..').map(Number)
for (let seed = firstSeed; seed < lastSeed; seed++) {
  test(`a drive is a map, with two devices, kills and restores: seed ${seed}`, async (t) => {
    const [random, flags] = [seeded(seed), ['--no-local-drop', '--upload-ttl', '3s']]
    let { jet, root } = await ownerOnJet(t, flags)
    let [drops, backup, devices] = [await startDrops(t, jet, 2), copyOf(t, jet), []]
    const open = async () => {
      const clouds = [await connect(t, jet, { root }), await connect(t, jet, { root })]
      devices = await Promise.all(clouds.map(async (cloud) => ({ cloud, drive: await cloud.drive('test') })))
    }
    await open()
    const [model, hasRestores] = [{}, seed % 3 > 0]
    // Each device has paths of its own in a round, so that the order between the two does not matter.
    const change = async ({ drive }, own, random) => {
      const [path, to, text] = [own[random(own.length)], own[random(own.length)], `text ${random(6)}`]
      const step = path in model ? random(6) : 0
      if (step < 3) model[(await bulky(drive, path, text)).path] = text
      else if (step === 3)
        await drive.put(to, await drive.stat(path)).then(() => Object.assign(model, { [to]: model[path] }))
      else {
        await (step === 4 ? drive.remove(path) : drive.move(path, to, { replace: true }))
        const moved = model[path]
        delete model[path]
        if (step === 5) model[to] = moved
      }
    }
    for (let round = 0; round < 10; round++) {
      const work = async (device, index) => {
        const own = letters.filter((_, place) => (place + round) % 2 === index)
        const choose = seeded(random(1 << 20))
        for (let step = 0; step < 5; step++) await change(device, own, choose)
      }
      const [mishap, swaps] = [random(5), (await jet.metric('drive_swaps_total')) + random(4)]
      const working = Promise.all(devices.map(work))
      if (mishap === 0)
        await until(async () => (await jet.metric('drive_swaps_total')) > swaps).then(() => jet.restart())
      await working
      if (mishap === 3) await checkpoint(devices[0].drive)
      if (mishap === 1) backup = copyOf(t, jet)
      if (mishap === 2 && hasRestores) {
        for (const { cloud } of devices) cloud.close()
        await killAll([jet, ...drops])
        const data = temporaryFolder(t)
        cpSync(backup, data, { recursive: true })
        jet = await startJet(t, flags, { data })
        await open()
        drops = await bringBack(t, jet, drops)
        await untilContents(devices[0].drive, model)
      }
      assert.deepEqual(await contentsOf(devices[random(2)].drive), model)
    }
    await Promise.all(Object.keys(model).map((path) => devices[0].drive.remove(path)))
    assert.deepEqual(await contentsOf(devices[1].drive), {})
    // A restore can leave behind the segments of a checkpoint that was under way.
    if (hasRestores) return
    await checkpoint(devices[0].drive)
    await until(async () => /files: 0,/.test((await safecloud(['check', '--data', jet.data])).stdout))
  })
}
