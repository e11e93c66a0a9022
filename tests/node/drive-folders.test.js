// Batches, folders and history.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { movableClock } from '../support/clock.js'
import { connect } from '../support/cloud.js'
import {
  changesOf,
  checkpoint,
  contentsOf,
  entriesOf,
  large,
  numbered,
  pathsOf,
  textAt,
  twoDevices,
  untilEmpty,
} from '../support/drives.js'
import { startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, KiB, MiB, noise, rejects, until } from '../support/util.js'

const namesOf = async (drive, options) => (await entriesOf(drive, options)).map((item) => item.folder ?? item.path)
const textsOf = (cloud, entries) => Promise.all(entries.map(async (entry) => (await cloud.fetch(entry)).text()))
const trashOf = (drive, options) => entriesOf({ list: () => drive.trash(options) })

test('a batch makes all of its changes in order, or none', async (t) => {
  const { jet, a, b } = await twoDevices(t)
  const old = await a.put('old', 'old')
  const changes = (ifVersion) => [
    { put: 'new', data: large('new'), type: 'text/plain', metadata: { n: 1 } },
    { move: 'new', to: 'moved' },
    { put: 'new', data: 'again', ifVersion: null },
    { remove: 'old', ifVersion },
  ]
  await rejects(a.batch(changes('0'.repeat(32))), 'conflict', /^"old"/)
  assert.deepEqual(await contentsOf(b), { old: 'old' })
  const [put, moved, again, removed] = await a.batch(changes(old.version))
  assert.deepEqual([moved, again.size, removed], [{ ...put, path: 'moved' }, 5, undefined])
  assert.deepEqual(await contentsOf(b), { moved: large('new'), new: 'again' })

  assert.deepEqual(await a.batch([]), [])
  const tooMany = numbered(1001).map((remove) => ({ remove }))
  for (const bad of [undefined, [null], [{ put: 'x' }], [{ move: 'new' }], [{ remove: 'new', to: 'x' }], tooMany])
    await rejects(a.batch(bad), 'invalid')
  // More than fits in one commit.
  await a.batch(numbered(70).map((put) => ({ put, data: noise(60_000, put) })))
  await assertBytes(b.get('00069'), noise(60_000, '00069'))
  await Promise.all((await pathsOf(a)).map((path) => a.remove(path)))
  await checkpoint(a)
  await untilEmpty(jet)
})

test('a folder of any size moves and goes in one step, with its links', async (t) => {
  const { jet, a, b } = await twoDevices(t)
  const [guest, paths] = [await connect(t, jet), numbered(1100, 'from/')]
  await Promise.all([...paths, 'from', 'fromage/x', 'taken/00007'].map((path) => a.put(path, path)))
  const [link, entry] = [await a.share('from/00001'), await a.stat('from/00002')]
  await rejects(a.moveFolder('from/', 'taken/'), 'conflict')
  await rejects(a.moveFolder('from/', 'from/inner/'), 'invalid')
  await rejects(a.moveFolder('from/', `${'x'.repeat(1020)}/`), 'invalid', /1024/)
  await rejects(a.moveFolder('none/', 'to/'), 'not-found')
  await rejects(a.removeFolder(''), 'invalid')

  const [changes, commits] = [changesOf(b), await jet.metric('drive_swaps_total')]
  const moving = [a.put('from/last', 'before'), a.moveFolder('from', 'to/sub'), a.put('from/last', 'after')]
  await Promise.all(moving)
  assert((await jet.metric('drive_swaps_total')) - commits <= 4)
  assert.deepEqual(await pathsOf(b, { prefix: 'from' }), ['from', 'from/last', 'fromage/x'])
  assert.deepEqual(
    [await textAt(b, 'to/sub/last'), await b.stat('to/sub/00002')],
    ['before', { ...entry, path: 'to/sub/00002' }],
  )
  assert.deepEqual(await b.shares(), [{ link, path: 'to/sub/00001' }])
  await until(() => changes.filter(({ path }) => path.startsWith('to/')).length === 1101)

  await b.moveFolder('to/sub/', 'to/')
  await b.removeFolder('to/')
  await rejects(guest.fetch(link), 'not-found')
  assert.deepEqual(await pathsOf(a), ['from', 'from/last', 'fromage/x', 'taken/00007'])
})

test('listing a folder gives its children a part at a time, and reads nothing of what is below them', async (t) => {
  const { jet, root, a } = await twoDevices(t)
  const deep = numbered(6000, 'top/deep/')
  await Promise.all(
    [...deep, 'top/a', 'top/b/1', 'top/b/2/3', 'top/b.txt', 'top/z', 'other'].map((path) => a.put(path, path)),
  )
  await checkpoint(a)
  const proxy = await startProxy(t, jet)
  const drive = await (await connect(t, proxy, { root })).drive('test')
  const options = { prefix: 'top/', delimiter: '/' }
  assert.deepEqual(await namesOf(drive, options), ['top/a', 'top/b.txt', 'top/b/', 'top/deep/', 'top/z'])
  assert(proxy.bytes.down < 100 * KiB)
  assert.deepEqual(await namesOf(drive, { ...options, after: 'top/b/', limit: 1 }), ['top/deep/'])
  assert.deepEqual(await namesOf(drive, { ...options, after: 'top/deep/00003' }), ['top/z'])
  assert.deepEqual(await namesOf(drive, { delimiter: '/' }), ['other', 'top/'])
  assert.deepEqual(await namesOf(drive, { after: 'top/deep/00009', limit: 1500 }), deep.slice(10, 1510))
  assert.deepEqual(await namesOf(drive, { limit: 0 }), [])
  for (const bad of [{ limit: -1 }, { limit: 1.5 }, { after: 7 }, { delimiter: null }])
    await rejects(entriesOf(drive, bad), 'invalid')
})

test("saving through a temporary path keeps the old entry's links", async (t) => {
  const { jet, a } = await twoDevices(t)
  await a.put('note', 'first')
  const link = await a.share('note')
  await a.put('note.tmp', 'second')
  await a.move('note.tmp', 'note', { replace: true })
  assert.deepEqual(await a.shares(), [{ link, path: 'note' }])
  assert.equal(await (await (await connect(t, jet)).fetch(link)).text(), 'first')
})

test('an entry and its id are refs on any device, wherever its content is', async (t) => {
  const { jet, root, cloud, a } = await twoDevices(t)
  await Promise.all(numbered(40).map((path) => a.put(path, noise(2 * KiB, path))))
  const entries = [await a.put('packed', 'packed'.repeat(50)), await a.put('file', large('file'))]
  await checkpoint(a)
  entries.push(await a.put('logged', 'logged'))
  await a.move('packed', 'moved')
  const [device, guest] = [await connect(t, jet, { root }), await connect(t, jet)]
  const texts = ['packed'.repeat(50), large('file'), 'logged']
  assert.deepEqual(
    await textsOf(
      device,
      entries.map(({ id }) => id),
    ),
    texts,
  )
  for (const { id, size } of entries) {
    assert.deepEqual([(await device.stat(id)).size, (await device.health(id)).status === 'red'], [size, false])
    assert.equal((await device.fetch(id, { start: 1, end: 4 })).size, 3)
  }
  const grants = await Promise.all(entries.map((entry) => device.grant(entry.id)))
  assert.deepEqual(await textsOf(guest, grants), texts)
  await rejects((await connect(t, jet, { root: generateRoot() })).fetch(entries[0]), 'not-found')
  await rejects(cloud.fetch(entries[0].id.slice(0, -1)), 'invalid')

  await Promise.all(['moved', 'file', 'logged'].map((path) => a.put(path, 'replaced')))
  for (const [reader, refs] of [
    [device, entries],
    [guest, grants],
  ])
    for (const ref of refs) await rejects(reader.fetch(ref), 'not-found')
})

test('a grant ends when its entry is replaced, though a link keeps the content, and has the name of its time', async (t) => {
  const { jet, cloud, a } = await twoDevices(t)
  const [guest, first] = [await connect(t, jet), await cloud.grant(await a.put('secret name', 'text'))]
  const [second, link] = [await cloud.grant(await a.move('secret name', 'public')), await a.share('public')]
  assert.deepEqual([(await guest.stat(first)).name, (await guest.stat(second)).name], ['secret name', 'public'])
  await a.put('public', 'replaced')
  for (const grant of [first, second]) await rejects(guest.fetch(grant), 'not-found')
  assert.equal(await (await guest.fetch(link)).text(), 'text')
})

test('a put over a large entry sends only what changed, unless its keys have been given out', async (t) => {
  const { jet, cloud, a, b } = await twoDevices(t)
  const sent = async (work) => {
    const before = await jet.metric('stored_bytes_total')
    await work
    return (await jet.metric('stored_bytes_total')) - before
  }
  const version = (extra) => Buffer.concat([noise(4 * MiB), noise(extra * KiB, 1)])
  await a.setHistory({ days: 1 })
  await a.put('log', version(0))
  for (const extra of [1, 2]) assert((await sent(b.put('log', version(extra)))) < 100 * KiB)
  // The same bytes, stored apart, must not come with the drive's keys.
  assert((await cloud.store(version(0))).sent.bytes === 4 * MiB)
  // Nor must a grant on an earlier version, whose keys the later ones have.
  const earliest = (await a.versions('log')).at(-1)
  assert((await sent(cloud.grant(earliest))) > 4 * MiB)
  await a.share('log')
  assert((await sent(b.put('log', version(3)))) > 4 * MiB)
  await assertBytes(a.get('log'), version(3))
})

test('with history on, earlier versions and the trash are kept, follow a move, and can be restored or purged', async (t) => {
  const { jet, cloud, other, a, b } = await twoDevices(t)
  await a.put('note', 'unkept')
  await a.put('note', 'one', { metadata: { n: 1 }, type: 'text/plain' })
  assert.deepEqual([a.historyDays, await a.versions('note')], [0, []])
  await a.setHistory({ days: 30 })
  await Promise.all([b.put('note', large('two')), b.put('note', 'three')])
  await b.move('note', 'docs/note')
  await checkpoint(b)
  await b.moveFolder('docs', 'papers')
  const versions = await a.versions('papers/note')
  assert.deepEqual(
    [b.historyDays, await textsOf(other, versions), await a.versions('note')],
    [30, [large('two'), 'one'], []],
  )
  assert(Math.abs(versions[0].ended - Date.now()) < 600_000)

  const restored = await a.restore(versions[1])
  assert.deepEqual([await textAt(b, 'papers/note'), restored.metadata, restored.type], ['one', { n: 1 }, 'text/plain'])
  const [link, grant, guest] = [await a.share('papers/note'), await cloud.grant(restored), await connect(t, jet)]
  await Promise.all([a.put('other', 'other'), a.remove('other'), a.removeFolder('papers')])
  for (const ref of [link, grant]) await rejects(guest.fetch(ref), 'not-found')
  const trash = await trashOf(b)
  assert.deepEqual(
    [trash.map(({ path }) => path), await textsOf(cloud, trash)],
    [
      ['other', 'papers/note'],
      ['other', 'one'],
    ],
  )
  assert.equal((await trashOf(b, { prefix: 'papers/' })).length, 1)
  await b.restore(trash[0], { ifVersion: null })
  assert.deepEqual([await contentsOf(a), (await trashOf(a)).length], [{ other: 'other' }, 1])

  const changes = changesOf(b)
  await a.purge('papers/note')
  await until(() => changes.some(({ path, entry }) => path === 'papers/note' && !entry))
  assert.deepEqual([await trashOf(b), await b.versions('papers/note')], [[], []])
  await rejects(cloud.fetch(versions[0]), 'not-found')
  for (const days of [-1, 1.5, '3', undefined, 1e6]) await rejects(a.setHistory({ days }), 'invalid')
  await untilEmpty(jet)
})

test('history ends after its days, or when it is switched off, and then takes no room', async (t) => {
  const clock = movableClock(t)
  const [jet, root] = [await startJet(t, ['--account-quota', '1MB'], { env: clock.env }), generateRoot()]
  const open = async () => (await connect(t, jet, { root })).drive('test')
  const fill = async (drive, seed) => {
    await drive.put('big', noise(600_000, seed))
    await drive.remove('big')
    await rejects(drive.put('big', noise(600_000, seed + 1)), 'quota')
  }
  const early = await open()
  await early.setHistory({ days: 2 })
  await fill(early, 0)
  clock.set(3 * 86_400)
  const later = await open()
  assert.deepEqual(await trashOf(later), [])
  await fill(later, 2)
  await later.setHistory({ days: 0 })
  await later.put('big', noise(600_000, 4))
})
