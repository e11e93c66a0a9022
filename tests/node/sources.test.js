// What is stored is what was given at the call, whatever the source says of itself or does next.

import assert from 'node:assert/strict'
import { closeSync, ftruncateSync, openAsBlob, openSync, readFileSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { runInNewContext } from 'node:vm'
import { connect, ownerOnJet } from '../support/cloud.js'
import { ffmpeg, H264_AAC, timeCoded } from '../support/media.js'
import { assertBytes, KiB, MiB, noise, rejects, temporaryFolder } from '../support/util.js'

const chunkSize = 16 * KiB

/** As Node 20 has a file of 4 GiB or more: its slices stop at its size, and its stream does not. */
const claiming = (size, bytes) => Object.defineProperty(new Blob([bytes]), 'size', { value: size })

function lookalike(size, bytes) {
  const [claimed, whole] = [new Blob([bytes.subarray(0, size)]), new Blob([bytes])]
  return {
    size,
    slice: (...range) => claimed.slice(...range),
    arrayBuffer: () => whole.arrayBuffer(),
    stream: () => whole.stream(),
  }
}

test('a Blob that has more than its size is stored whole, as the same file', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const [bytes, drive] = [noise(MiB + 3 * chunkSize + 5), await cloud.drive('test')]
  const honest = await cloud.store(bytes, { chunkSize })
  for (const size of [0, 5, MiB + chunkSize]) {
    const like = lookalike(size, bytes)
    for (const blob of [claiming(size, bytes), like, { ...like, stream: undefined }]) {
      const reports = []
      const file = await cloud.store(blob, { chunkSize, onProgress: (progress) => reports.push(progress) })
      assert.deepEqual([file.id, reports.at(-1).total], [honest.id, bytes.length])
      assert(reports.every(({ scanned, total = Number.POSITIVE_INFINITY }) => scanned <= total))
    }
    const blob = claiming(size, bytes)
    await assertBytes(cloud.fetch(await cloud.store(blob, { versionOf: honest })), bytes)
    await assertBytes(cloud.fetch(await cloud.store({ files: { a: 'x', b: blob } }), { path: 'b' }), bytes)
    await assertBytes(
      cloud.fetch(await cloud.store({ tracks: { a: new Blob(['x']).stream(), b: blob } }), { track: 'b' }),
      bytes,
    )
    assert.equal((await drive.put('a', blob)).size, bytes.length)
    await assertBytes(drive.get('a'), bytes)
  }
})

test('a Blob that has less than its size, or cannot be read, is refused by its path', async (t) => {
  const { cloud } = await ownerOnJet(t)
  for (const [size, length] of [
    [1, 0],
    [chunkSize + 1, chunkSize],
    [2 * MiB, 2 * MiB - 1],
  ]) {
    const message = RegExp(`^"a/b": it ends after ${length} of its ${size} bytes`)
    await rejects(cloud.store({ files: { 'a/b': claiming(size, noise(length)) } }, { chunkSize }), 'invalid', message)
  }
  const fail = () => assert.fail('no such disk')
  for (const size of [1, 2 * MiB])
    await rejects(cloud.store({ size, slice: fail, arrayBuffer: fail, stream: fail }), 'invalid', /no such disk/)
  assert.deepEqual(await cloud.list(), [])
})

test('a file past 4 GiB is read past the size that Node gives it, and is not split as media', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const video = readFileSync(ffmpeg(t, 'clip.mp4', [timeCoded(1), H264_AAC]))
  for (const excess of [0, video.length, 2 * MiB]) {
    const path = join(temporaryFolder(t), 'sparse')
    const handle = openSync(path, 'w')
    writeSync(handle, video)
    ftruncateSync(handle, 2 ** 32 + excess)
    closeSync(handle)
    const blob = await openAsBlob(path)
    for (const data of [blob, new File([blob], 'wrapped')]) {
      const abort = new AbortController()
      const onProgress = ({ scanned }) => scanned > excess && abort.abort()
      await rejects(cloud.store(data, { signal: abort.signal, onProgress }), 'aborted')
    }
    if (blob.size === excess) await rejects(cloud.storeMedia(blob), 'invalid', /wrong size/)
  }
  for (const size of [video.length - 1, video.length + 1])
    await rejects(cloud.storeMedia(claiming(size, video)), 'invalid', /wrong size/)
})

test('bytes and options are taken at the call', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const [bytes, drive] = [noise(MiB), await cloud.drive('test')]
  const changes = [
    [new ArrayBuffer(MiB), (buffer) => Buffer.from(buffer).fill(0)],
    [new SharedArrayBuffer(MiB), (buffer) => Buffer.from(buffer).fill(0)],
    [new ArrayBuffer(MiB), (buffer) => structuredClone(buffer, { transfer: [buffer] })],
    [new ArrayBuffer(MiB, { maxByteLength: MiB }), (buffer) => buffer.resize(5)],
  ]
  for (const [buffer, change] of changes) {
    new Uint8Array(buffer).set(bytes)
    const [files, options] = [{ a: buffer }, { metadata: { count: 1 } }]
    const calls = [
      cloud.store(buffer),
      cloud.store({ files }),
      drive.put('a', 'first'),
      drive.put('a', buffer, options),
    ]
    change(buffer)
    files.a = 'other'
    options.metadata.count++
    const [file, folder, , entry] = await Promise.all(calls)
    for (const read of [cloud.fetch(file), cloud.fetch(folder, { path: 'a' }), drive.get('a')])
      await assertBytes(read, bytes)
    assert.deepEqual(entry.metadata, { count: 1 })
  }

  const range = { end: 5 }
  const part = drive.get('a', range)
  range.end = 9
  assert.equal((await part).size, 5)

  const captions = { data: Buffer.from('WEBVTT\n\n00:00.000 --> 00:01.000\nHello\n'), language: 'en' }
  const storing = cloud.storeMedia(await openAsBlob(ffmpeg(t, 'clip.mp4', [timeCoded(1), H264_AAC])), { captions })
  captions.data.write('Jello', captions.data.indexOf('Hello'))
  assert.match(await (await cloud.fetch(await storing, { track: 'captions' })).text(), /Hello/)
})

test('bytes that are too many to copy are refused if they change', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const [size, earlier] = [16 * MiB + 7, await cloud.store('x')]
  const changes = [
    [(buffer) => new Uint8Array(buffer)[70_000]++, /^"big": .*changed near byte 65536/],
    [(buffer) => new Uint8Array(buffer)[size - 1]++, /changed near byte 16777216/],
    [(buffer) => buffer.resize(size - 1), /shrunk/],
    [(buffer) => structuredClone(buffer, { transfer: [buffer] }), /transferred/],
  ]
  for (const [change, message] of changes) {
    const big = new ArrayBuffer(size, { maxByteLength: size })
    const storing = cloud.store({ files: { big } })
    change(big)
    await rejects(storing, 'invalid', message)
  }
  const bytes = noise(size + 1).subarray(1)
  await assertBytes(cloud.fetch(await cloud.store(bytes, { chunkSize: 100_000 })), bytes)
  const storing = cloud.store(bytes, { versionOf: earlier })
  bytes[0]++
  await rejects(storing, 'invalid', /changed/)
  assert.equal((await cloud.list()).length, 2)
})

test('a value of another realm is taken for what it is', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const [data, lastModified] = runInNewContext('[Uint8Array.of(1, 2).buffer, new Date(5)]')
  const drive = await cloud.drive('test')
  assert.equal((await drive.put('a', data, { lastModified })).lastModified, 5)
  await assertBytes(drive.get('a'), Buffer.of(1, 2))
})

test('a replaced clock or WebCrypto does not stop the wasm', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  for (const method of ['digest', 'encrypt']) {
    const { mock } = t.mock.method(crypto.subtle, method, async () => new ArrayBuffer(3))
    await rejects(cloud.store(noise(KiB)), 'unsupported', /wrong length/)
    mock.restore()
  }
  let now = 1e6
  const { mock } = t.mock.method(performance, 'now', () => (now -= 5))
  await connect(t, jet)
  mock.restore()
  await assertBytes(cloud.fetch(await cloud.store(noise(KiB))), noise(KiB))
})
