// A drive, as an app uses it.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { generateRoot, SafecloudError } from 'safecloud-wasm'
import { connect, ownerOnJet } from '../support/cloud.js'
import {
  BULKY,
  changesOf,
  checkpoint,
  contentsOf,
  entriesOf,
  numbered,
  pathsOf,
  textAt,
  twoDevices,
  untilEmpty,
} from '../support/drives.js'
import { startLine } from '../support/line.js'
import { ffmpeg, H264_AAC, timeCoded, tone } from '../support/media.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, contentsUnder, KiB, MiB, noise, rejects, until } from '../support/util.js'

test('what one device puts, moves and removes, the next call on another sees', async (t) => {
  const { jet, cloud, other, a, b } = await twoDevices(t)
  for (const text of ['A', 'B', 'A']) await a.put('2026/today.md', text)
  const file = new File(['hello, drive'], 'ignored.txt', { type: 'text/plain', lastModified: 1234 })
  const entry = await a.put('2026/hello.txt', file, { metadata: { tags: ['x'], stars: 3 } })
  const { id, version, ...described } = entry
  assert.deepEqual(described, {
    path: '2026/hello.txt',
    size: 12,
    type: 'text/plain',
    lastModified: 1234,
    metadata: { tags: ['x'], stars: 3 },
  })
  assert.deepEqual(await b.stat('2026/hello.txt'), entry)
  assert.equal(await textAt(b, '2026/today.md'), 'A')
  assert.equal(await (await other.fetch(await other.grant(JSON.parse(JSON.stringify(entry))))).text(), 'hello, drive')

  assert.equal((await b.move('2026/hello.txt', 'old/greeting.txt')).version, version)
  const part = await a.get('old/greeting.txt', { start: 7, end: 12 })
  assert.deepEqual(
    [await part.text(), part.name, part.type, part.lastModified],
    ['drive', 'greeting.txt', 'text/plain', 1234],
  )
  assert.deepEqual(await pathsOf(a), ['2026/today.md', 'old/greeting.txt'])
  assert.deepEqual(await pathsOf(a, { prefix: 'old/' }), ['old/greeting.txt'])
  await rejects(a.move('old/greeting.txt', '2026/today.md'), 'conflict')
  await a.move('old/greeting.txt', '2026/today.md', { replace: true })
  assert.deepEqual(await contentsOf(b), { '2026/today.md': 'hello, drive' })

  assert.deepEqual([await cloud.list(), await pathsOf(await cloud.drive('another'))], [[], []])
  assert.deepEqual(await pathsOf(await (await connect(t, jet, { root: generateRoot() })).drive('test')), [])
  await rejects(cloud.delete(entry), 'invalid', /remove/)
  await b.remove('2026/today.md')
  for (const call of ['get', 'stat', 'remove']) await rejects(a[call]('2026/today.md'), 'not-found')
  await untilEmpty(jet)
})

test('of writers with one version exactly one wins, and writers to different paths all do', async (t) => {
  const { jet, root, a, b } = await twoDevices(t)
  const devices = [a, b, await (await connect(t, jet, { root })).drive('test')]
  let ifVersion = null
  for (let round = 0; round < 5; round++) {
    const outcomes = await Promise.allSettled(
      [...devices, a].map((drive, index) => drive.put('one', `${round} ${index}`, { ifVersion })),
    )
    assert.deepEqual(outcomes.map(({ reason }) => reason?.code ?? 'won').sort(), [
      'conflict',
      'conflict',
      'conflict',
      'won',
    ])
    assert.equal(await textAt(b, 'one'), `${round} ${outcomes.findIndex(({ value }) => value)}`)
    ifVersion = outcomes.find(({ value }) => value).value.version
  }
  await a.put('one', 'later')
  await rejects(b.remove('one', { ifVersion }), 'conflict')
  await b.remove('one')

  const increment = async (drive) => {
    for (let done = 0; done < 8; ) {
      const entry = await drive.stat('counter')
      const metadata = { count: entry.metadata.count + 1 }
      await drive.put('counter', '', { metadata, ifVersion: entry.version }).then(
        () => done++,
        (error) => assert.equal(error.code, 'conflict'),
      )
    }
  }
  await a.put('counter', '', { metadata: { count: 0 } })
  await Promise.all(devices.map(increment))
  assert.equal((await a.stat('counter')).metadata.count, 24)
})

test('a device on a long line gets its writes and reads in while another never stops writing', async (t) => {
  const { jet, root, a } = await twoDevices(t)
  await Promise.all(numbered(40).map((path) => a.put(path, path, { metadata: BULKY })))
  const slow = await (await connect(t, await startLine(t, jet, { rate: 1e7, delay: 40 }), { root })).drive('test')
  let isDone = false
  const writing = (async () => {
    while (!isDone) await a.put('00007', 'busy', { metadata: BULKY })
  })()
  for (const path of ['00006', '00008']) await slow.put(path, 'slow', { metadata: BULKY })
  assert.deepEqual([await textAt(slow, '00007'), (await pathsOf(slow)).length], ['busy', 40])
  isDone = true
  await writing
  assert.equal(await textAt(a, '00008'), 'slow')
})

test('calls that are made together share their commit, and those to one path keep their order', async (t) => {
  const { jet, a, b } = await twoDevices(t)
  await Promise.all(numbered(200).map((path) => a.put(path, path)))
  assert((await jet.metric('drive_swaps_total')) <= 20)
  await Promise.all([a.put('x', noise(4 * MiB)), a.put('x', 'second'), a.move('x', 'y'), a.put('x', 'third')])
  assert.deepEqual([await textAt(b, 'y'), await textAt(b, 'x')], ['second', 'third'])
})

test('a deep tree lists in order from any prefix, tells of each change once, and frees all as it shrinks', async (t) => {
  const { jet, a, b } = await twoDevices(t)
  // Long paths make narrow branches.
  const paths = numbered(150).map((number) => `${number}/${'p'.repeat(900)}`)
  const changes = changesOf(b)
  await Promise.all(paths.toReversed().map((path) => a.put(path, path.slice(0, 5), { metadata: BULKY })))
  await checkpoint(a)
  assert(jet.blocks().length > 30)
  assert.deepEqual(await pathsOf(b), paths)
  assert.deepEqual(await pathsOf(b, { prefix: '0007' }), paths.slice(70, 80))
  assert.deepEqual(await pathsOf(b, { prefix: '0007x' }), [])
  await until(() => changes.length >= 150)
  assert.deepEqual(
    changes
      .splice(0)
      .map(({ entry }) => entry.path)
      .sort(),
    paths,
  )

  const kept = paths.filter((_, index) => index % 50 === 3)
  for (let round = 0; round < 3; round++) {
    await Promise.all(
      paths.filter((path, index) => index % 3 === round && !kept.includes(path)).map((path) => a.remove(path)),
    )
  }
  assert.deepEqual(Object.values(await contentsOf(b)), ['00003', '00053', '00103'])
  await until(() => changes.length >= 147)
  assert.deepEqual(
    changes.sort((x, y) => (x.path < y.path ? -1 : 1)),
    paths.filter((path) => !kept.includes(path)).map((path) => ({ path })),
  )
  await Promise.all(kept.map((path) => a.remove(path)))
  await untilEmpty(jet)
})

test('a device that was offline is told what it missed, or that it must list again', async (t) => {
  const { jet, root, a } = await twoDevices(t)
  const proxy = await startProxy(t, jet)
  await a.put('gone', '')
  const away = await (await connect(t, proxy, { root })).drive('test')
  const [changes, resets] = [changesOf(away), []]
  away.addEventListener('reset', (event) => resets.push(event))
  const whileOffline = async (work) => {
    proxy.up = (_, client) => client.terminate() ?? null
    proxy.cut()
    await work()
    proxy.up = undefined
  }
  await whileOffline(() => Promise.all([a.remove('gone'), a.put('new', '1'), a.put('new', '22')]))
  await until(() => changes.length === 2)
  assert.deepEqual([changes[0], changes[1].entry.size, resets], [{ path: 'gone' }, 2, []])

  await whileOffline(async () => {
    let path = 'new'
    for (const number of numbered(90)) path = (await a.move(path, number.padEnd(1000, 'x'))).path
    await checkpoint(a)
  })
  await until(() => resets.length === 1 && changes.at(-1).entry?.path.startsWith('00089'))
})

test('content outlives its twins and the file that it was made from, and no longer', async (t) => {
  const { jet, cloud, a, b } = await twoDevices(t)
  const bytes = noise(MiB)
  const [file, film] = [
    await cloud.store(bytes),
    await cloud.storeMedia(
      new File([readFileSync(ffmpeg(t, 'film.mp4', [timeCoded(4), tone(4), H264_AAC]))], 'film.mp4'),
    ),
  ]
  const before = await jet.metric('stored_bytes_total')
  await Promise.all([a.put('twin 1', bytes), b.put('twin 2', bytes), a.put('adopted', file), a.put('film.mp4', film)])
  await a.put('copied', await a.stat('twin 1'))
  assert((await jet.metric('stored_bytes_total')) - before < 16 * KiB)
  const joined = Buffer.from(await (await cloud.fetch(film)).arrayBuffer())
  await cloud.delete(film)
  await assertBytes(b.get('film.mp4'), joined)
  assert.deepEqual((await cloud.stat(await a.stat('film.mp4'))).tracks, film.tracks)
  await a.remove('film.mp4')

  await a.put('twin 1', bytes)
  await a.remove('adopted')
  await assertBytes(cloud.fetch(file), bytes)
  await cloud.delete(file)
  for (const path of ['twin 1', 'twin 2', 'copied']) {
    await assertBytes(b.get(path), bytes)
    await a.remove(path)
  }
  await untilEmpty(jet)
})

test('a link keeps the content that it was made of, follows a move, and is found and ended from any device', async (t) => {
  const { jet, a, b } = await twoDevices(t)
  const guest = await connect(t, jet)
  await a.put('draft.txt', 'first')
  const first = await a.share('draft.txt', { expires: { hours: 1 } })
  await a.put('draft.txt', 'second')
  await a.move('draft.txt', 'final.txt')
  const [second, locked] = [await b.share('final.txt'), await b.share('final.txt', { password: 'pa\u0308ss' })]
  const read = async (ref) => [(await guest.fetch(ref)).name, await (await guest.fetch(ref)).text()]
  assert.deepEqual(
    [await read(first), await read(second)],
    [
      ['draft.txt', 'first'],
      ['final.txt', 'second'],
    ],
  )
  assert.deepEqual(await read(await guest.unlock(locked, 'p\u00e4ss')), ['final.txt', 'second'])
  const listed = await a.shares()
  assert.deepEqual(
    listed.map(({ link, path }) => [link, path]),
    [first, second, locked].map((link) => [link, 'final.txt']),
  )
  assert(Math.abs(listed[0].expires - Date.now() - 3_600_000) < 600_000)

  await b.unshare(first)
  await a.unshare(locked)
  await assert.rejects(guest.fetch(first), ({ code }) => ['revoked', 'not-found'].includes(code))
  assert.deepEqual(
    (await b.shares()).map(({ link }) => link),
    [second],
  )
  await rejects(a.unshare(first), 'not-found')
  await a.put('plain.txt', 'stays')
  const plain = await a.share('plain.txt')
  await b.unshare(plain)
  await rejects(guest.fetch(plain), 'revoked')
  await Promise.all([a.remove('final.txt'), a.remove('plain.txt')])
  await rejects(guest.fetch(second), 'not-found')
  await untilEmpty(jet)
})

test('a link with a password opens with nothing else, and a grant can have several', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const [guest, grant] = [await connect(t, jet), await cloud.grant(await cloud.store('secret'))]
  const [one, two] = [await cloud.share(grant, { password: 'one' }), await cloud.share(grant, { password: 'two' })]
  await rejects(guest.fetch(one), 'denied', /password/)
  await rejects(guest.unlock(one, 'two'), 'denied', /wrong/)
  await rejects(guest.unlock(one.slice(0, -3), 'one'), 'invalid', /incomplete/)
  await rejects(cloud.share(grant, { password: '' }), 'invalid')
  assert.deepEqual([await guest.unlock(`${one}).`, 'one'), await guest.unlock(new URL(two), 'two')], [grant, grant])
  await cloud.revoke(grant)
  await rejects((await connect(t, jet)).unlock(one, 'one'), 'revoked')
})

test('a path finds its twin in another Unicode form', async (t) => {
  const { cloud, a, b } = await twoDevices(t)
  const [composed, decomposed] = ['NFC', 'NFD'].map((form) => 'caf\u00e9/\ud55c.txt'.normalize(form))
  await a.put(decomposed, 'one')
  await b.put(composed, 'two')
  assert.deepEqual(await contentsOf(a), { [decomposed]: 'two' })
  assert.deepEqual(await pathsOf(a, { prefix: composed.slice(0, 5) }), [decomposed])

  const read = async (files, path) => (await cloud.fetch(await cloud.store({ files }), { path })).text()
  assert.deepEqual(
    [await read({ [decomposed]: 'd' }, composed), await read({ [composed]: 'c' }, decomposed)],
    ['d', 'c'],
  )
  const both = { [composed]: 'c', [decomposed]: 'd' }
  assert.deepEqual([await read(both, composed), await read(both, decomposed)], ['c', 'd'])
})

test('bad input is refused at once, and an aborted put leaves nothing', async (t) => {
  const { jet, cloud, a } = await twoDevices(t, ['--upload-ttl', '1s'])
  const circular = {}
  circular.self = circular
  const calls = [
    ...['', 'x'.repeat(1025), '\ud800', 7, undefined].map((path) => () => a.put(path, 'x')),
    ...[{ big: 'x'.repeat(4096) }, 'text', [], null, circular, { big: 1n }].map(
      (metadata) => () => a.put('p', 'x', { metadata }),
    ),
    ...['', 'nonsense', 7].map((ifVersion) => () => a.put('p', 'x', { ifVersion })),
    () => a.put('p', 7),
    () => a.put('p', 'x', { ifversion: null }),
    () => a.put('p', 'x', { type: 'x'.repeat(256) }),
    () => entriesOf(a, { prefix: 7 }),
    () => a.unshare('no link'),
    () => cloud.drive(''),
  ]
  for (const call of calls)
    await assert.rejects(call, (error) => error instanceof SafecloudError && error.code === 'invalid', String(call))
  await rejects((await connect(t, jet)).drive('test'), 'denied')
  const stop = new AbortController()
  const onProgress = ({ loaded }) => loaded > 0 && stop.abort()
  await rejects(a.put('p', noise(40 * MiB), { signal: stop.signal, onProgress }), 'aborted')
  await a.put('p', 'after', { ifVersion: null })
  await a.remove('p')
  await until(() => jet.blocks().length === 0)
  cloud.close()
  await rejects(a.stat('p'), 'aborted')
})

test('a drive counts against the quota, and one that has filled it can still be emptied', async (t) => {
  const { a } = await twoDevices(t, ['--account-quota', '1MB'])
  const stored = []
  const fill = async () => {
    for (const path of numbered(1000)) stored.push((await a.put(path, noise(8 * KiB), { metadata: BULKY })).path)
  }
  await rejects(fill(), 'quota')
  assert(stored.length > 15 && stored.length < 100)
  await Promise.all(stored.map((path) => a.remove(path)))
  await a.put('large', noise(800_000))
})

test('a Jet is told no name, path, metadata or date', async (t) => {
  const { jet, root } = await ownerOnJet(t)
  const frames = []
  const proxy = await startProxy(t, jet, { up: (frame) => void frames.push(frame) })
  const drive = await (await connect(t, proxy, { root })).drive('telltale drive')
  const put = (path) => drive.put(path, 'telltale text', { type: 'telltale/type', metadata: { telltale: BULKY } })
  await Promise.all(numbered(20, 'telltale/').map(put))
  await drive.share('telltale/00001', { password: 'telltale' })
  await drive.remove('telltale/00002')
  await drive.moveFolder('telltale', 'telltale 2')
  await checkpoint(drive)
  assert(frames.length > 20)
  for (const bytes of [...frames, ...contentsUnder(jet.data)]) assert(!bytes.includes('telltale'))
})

test('a drive can be emptied after its quota has shrunk far below it', async (t) => {
  const { jet, a } = await twoDevices(t)
  await Promise.all(numbered(20).map((path) => a.put(path, noise(200 * KiB), { metadata: BULKY })))
  await jet.restart(['--account-quota', '100kB'])
  await rejects(a.put('more', 'text'), 'quota')
  for (const path of numbered(20)) await a.remove(path)
  await a.put('more', 'text')
})

test("a device's reads get through while it keeps saving the same path", async (t) => {
  const { jet, root } = await ownerOnJet(t)
  const drive = await (await connect(t, await startLine(t, jet, { rate: 4e6, delay: 2 }), { root })).drive('test')
  const source = await drive.put('source', noise(2 * MiB))
  let isDone = false
  await drive.put('busy', source)
  const saving = (async () => {
    while (!isDone) await drive.put('busy', source)
  })()
  await assertBytes(
    drive.get('busy').finally(() => {
      isDone = true
    }),
    noise(2 * MiB),
  )
  await saving
})
