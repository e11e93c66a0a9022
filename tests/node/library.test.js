// Versions, listing and deleting.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { connect, ownerOnJet } from '../support/cloud.js'
import { startDrop } from '../support/processes.js'
import { assertBytes, KiB, MiB, noise, pausedStream, rejects, until } from '../support/util.js'

const CHUNK = 256 * KiB

test('a new version sends only its new chunks, and both stay readable', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const original = noise(40 * 64 * KiB)
  const first = await cloud.store(original, { name: 'notes', chunkSize: 64 * KiB })
  const edited = Buffer.from(original).fill(0, MiB + 5, MiB + 9)
  const second = await cloud.store(edited, { versionOf: first.id })
  const appended = Buffer.concat([edited, noise(100 * KiB, 1)])
  const third = await cloud.store(new Blob([appended]).stream(), { versionOf: second })
  assert.deepEqual(
    [second.sent, third.sent, third.name],
    [{ chunks: 1, bytes: 64 * KiB }, { chunks: 2, bytes: 100 * KiB }, 'notes'],
  )
  for (const [file, bytes] of [
    [first, original],
    [second, edited],
    [third, appended],
  ])
    await assertBytes(cloud.fetch(file.id), bytes)
  await rejects(cloud.store('x', { versionOf: await cloud.grant(first) }), 'denied')
})

test('a new device with only the root lists 10,000 files, and reads them', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  await (await connect(t, jet, { root: generateRoot() })).store("someone else's")
  const stored = await Promise.all(
    Array.from({ length: 10_000 }, (_, i) => cloud.store(`content ${i}`, { name: `file ${i}` })),
  )

  const device = await connect(t, jet, { root })
  const listed = await device.list()
  assert.deepEqual(
    new Map(listed.map((file) => [file.id, file.name])),
    new Map(stored.map((file) => [file.id, file.name])),
  )
  assert(listed.length === 10_000 && listed[0].storedAt instanceof Date)
  for (const file of listed.filter((_, i) => i % 500 === 0))
    assert.equal(await (await device.fetch(file)).text(), file.name.replace('file', 'content'))
})

test('deleting frees blocks on the Drops, offline ones when they return, but none that another file needs', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const away = await startDrop(t, jet.url)
  const edited = Buffer.from(noise(4 * CHUNK)).fill(0, 0, 9)
  const first = await cloud.store(noise(4 * CHUNK))
  const second = await cloud.store(edited, { versionOf: first })
  const link = await cloud.share(await cloud.grant(first))
  // They share three chunks and the description, and each has a chunk, a page and a manifest of its own.
  assert.equal(away.blocks().length, 10)
  await away.kill('SIGTERM')

  await cloud.delete(first.id)
  await until(() => jet.blocks().length === 7)
  for (const call of [
    () => cloud.fetch(first),
    () => cloud.stat(first),
    () => cloud.delete(first),
    () => cloud.fetch(link),
  ])
    await rejects(call(), 'not-found')
  await assertBytes(cloud.fetch(second), edited)
  assert.deepEqual(
    (await cloud.list()).map((file) => file.id),
    [second.id],
  )

  await jet.restart()
  const back = await startDrop(t, jet.url, [], away.store)
  await until(() => back.blocks().length === 7)
  await cloud.delete(second)
  await until(() => back.blocks().length + jet.blocks().length === 0)
})

test('deleting spares the blocks that an upload under way has counted on', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const bytes = noise(8 * CHUNK)
  const first = await cloud.store(bytes)
  const { stream, resume } = pausedStream(bytes, 5 * CHUNK)
  let loaded = 0
  const onProgress = (progress) => {
    loaded = progress.loaded
  }
  const storing = cloud.store(stream, { versionOf: first, onProgress })
  await until(() => loaded === 5 * CHUNK)
  await cloud.delete(first)
  await until(() => jet.blocks().length === 5)
  resume()
  const second = await storing
  assert.equal(second.sent.chunks, 3)
  await assertBytes(cloud.fetch(second), bytes)
})

async function abandonUpload(cloud, bytes) {
  const abort = new AbortController()
  await rejects(
    cloud.store(bytes, { signal: abort.signal, onProgress: ({ loaded }) => loaded > 0 && abort.abort() }),
    'aborted',
  )
}

test('an upload that is never completed expires, and a file does not', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--upload-ttl', '2s'])
  const file = await cloud.store('kept')
  await abandonUpload(cloud, noise(32 * MiB))
  assert(jet.blocks().length > 3)
  await until(() => jet.blocks().length === 3)
  assert.equal(await (await cloud.fetch(file)).text(), 'kept')
})

test('an upload that was cut off and resumed leaves nothing behind its file', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  await abandonUpload(cloud, noise(32 * MiB))
  await cloud.delete(await cloud.store(noise(32 * MiB)))
  await until(() => jet.blocks().length === 0)
})
