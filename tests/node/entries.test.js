// What an entry keeps when it is copied or moved, and what errors say of paths and limits.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { ownerOnJet } from '../support/cloud.js'
import { twoDevices } from '../support/drives.js'
import { noise, rejects } from '../support/util.js'

test('a copy of an entry has its metadata, type and time, unless others are given', async (t) => {
  const { a, b } = await twoDevices(t)
  const described = ({ metadata, type, lastModified }) => ({ metadata, type, lastModified })
  const own = { metadata: { tags: ['x'] }, type: 'text/plain', lastModified: 1234 }
  const entry = await a.put('a', 'text', own)
  await a.put('copy', entry)
  assert.deepEqual(described(await b.stat('copy')), own)
  const others = { metadata: {}, type: 'text/csv', lastModified: 0 }
  assert.deepEqual(described(await a.put('copy', entry, others)), others)
  assert.equal((await a.put('tagged', Object.assign(new File(['text'], 'a'), { id: 'upload-1' }))).size, 4)
})

test('a time may be before 1970, or have a fraction', async (t) => {
  const { a, b } = await twoDevices(t)
  for (const [time, kept] of [
    [-1, -1],
    [-8.64e15, -8.64e15],
    [1700000000000.75, 1700000000000],
  ]) {
    const entry = await a.put('number', 'x', { lastModified: time })
    await Promise.all([
      a.put('date', 'x', { lastModified: new Date(time) }),
      a.put('file', new File(['x'], 'x', { lastModified: time })),
      a.put('copy', entry),
    ])
    for (const path of ['number', 'date', 'file', 'copy']) assert.equal((await b.get(path)).lastModified, kept, path)
  }
  for (const lastModified of [Number.NaN, 1e300, new Date(Number.NaN), '5'])
    await rejects(a.put('a', 'x', { lastModified }), 'invalid', /lastModified/)
})

test('a moved entry has its new name, and the files in a folder keep theirs', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const drive = await cloud.drive('test')
  await Promise.all([drive.put('old.txt', 'text'), drive.put('old', { files: { 'in/side.txt': 'text' } })])
  const [entry, folder] = [await drive.move('old.txt', 'to/new.txt'), await drive.move('old', 'new')]
  const named = [
    cloud.fetch(entry),
    cloud.fetch(entry, { track: 'data' }),
    cloud.stat(entry),
    cloud.store('later', { versionOf: entry }),
    drive.get(entry.path),
    cloud.fetch(await drive.share(entry.path)),
  ]
  for (const file of await Promise.all(named)) assert.equal(file.name, 'new.txt')
  assert.equal((await cloud.fetch(folder, { path: 'in/side.txt' })).name, 'in/side.txt')
})

test('an error names the path, or the size and the limit, that it is about', async (t) => {
  const { cloud } = await ownerOnJet(t, ['--account-quota', '1MB'])
  const drive = await cloud.drive('test')
  const [{ version }] = await Promise.all([drive.put('a', 'x'), drive.put('b', 'x')])
  const folder = await cloud.store({ files: { a: 'x' } })
  const twin = new File(['x'], 'twin')
  const cases = [
    ...['get', 'stat', 'remove', 'share'].map((call) => [() => drive[call]('no/ne'), 'not-found', /^"no\/ne": /]),
    [() => drive.stat('two\nlines'), 'not-found', /^"two.lines": /],
    [() => drive.move('none', 'c'), 'not-found', /^"none": /],
    [() => drive.move('a', 'b'), 'conflict', /^"a": moving it to "b": /],
    [() => drive.put('b', 'x', { ifVersion: version }), 'conflict', /^"b": /],
    [() => drive.put('a', 7), 'invalid', /^"a": data must be/],
    [() => drive.get('a', { start: 2 }), 'invalid', /^"a": start \(2\)/],
    [() => drive.put('é'.repeat(600), 'x'), 'invalid', /^"é{128}…": .* 1024 bytes, not 1200$/],
    [() => drive.put('a', 'x', { metadata: { a: 'x'.repeat(5000) } }), 'invalid', /^"a": .*4096 .*not 5008$/],
    [() => cloud.drive('x'.repeat(256)), 'invalid', /255 bytes, not 256/],
    [() => cloud.store('x', { name: 'x'.repeat(4097) }), 'invalid', /4096 bytes, not 4097/],
    [() => cloud.store('x', { chunkSize: 7 }), 'invalid', /4194304 bytes, not 7/],
    [() => cloud.store({ files: [twin, twin] }), 'invalid', /same path, "twin"/],
    [() => cloud.store({ files: { 'a/b': 7 } }), 'invalid', /^"a\/b": data must be/],
    [() => cloud.store({ tracks: { '.own': 'x' } }), 'invalid', /"\.own"/],
    [() => cloud.fetch(folder, { path: 'b' }), 'not-found', /path "b"/],
    [() => cloud.fetch(folder, { track: 'b' }), 'not-found', /track "b"/],
    [() => drive.put('film', noise(2e6)), 'quota', /^"film": cannot store 2000000 bytes: .*\d/],
  ]
  for (const [call, code, message] of cases) await rejects(call(), code, message)
})
