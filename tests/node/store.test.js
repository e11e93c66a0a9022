import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { Cloud, generateRoot } from 'safecloud-wasm'
import { connect, ownerOnJet } from '../support/cloud.js'
import { startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, bytesOf, KiB, MiB, noise, pausedStream, rejects, until } from '../support/util.js'
import { REPLY, REQUEST, split } from '../support/wire.js'

const chunkSize = 16 * KiB

function streamOf(bytes, pieceSize) {
  let offset = 0
  // One buffer is reused for every piece, as a careless producer would.
  const piece = new Uint8Array(pieceSize)
  const pull = (controller) => {
    if (offset >= bytes.length) return controller.close()
    const length = bytes.copy(piece, 0, offset, Math.min(bytes.length, offset + pieceSize))
    offset += length
    controller.enqueue(piece.subarray(0, length))
  }
  return new ReadableStream({ pull }, { highWaterMark: 0 })
}

test('every kind of input comes back, at every awkward size', async (t) => {
  const { cloud } = await ownerOnJet(t)
  for (const size of [0, 1, chunkSize - 1, chunkSize, chunkSize + 1, 3 * chunkSize, 257 * chunkSize + 5]) {
    const bytes = noise(size)
    const padded = Buffer.concat([Buffer.alloc(3), bytes, Buffer.alloc(3)])
    const inputs = [
      new Blob([bytes]),
      new Uint8Array(bytes).buffer,
      padded.subarray(3, 3 + size),
      new DataView(padded.buffer, padded.byteOffset + 3, size),
      streamOf(bytes, size > MiB ? 50_000 : 7),
      streamOf(bytes, 5 * chunkSize),
    ]
    const files = await Promise.all(inputs.map((input) => cloud.store(input, { chunkSize })))
    for (const file of files) {
      assert.deepEqual([file.size, file.tracks[0].chunks], [size, Math.max(1, Math.ceil(size / chunkSize))])
      await assertBytes(cloud.fetch(file.id), bytes)
    }
    assert.equal(new Set(files.map((file) => file.id)).size, 3, 'the same bytes make one file, but each stream its own')
  }
  assert.equal(await (await cloud.fetch(await cloud.store('héllo 字幕 🙂'))).text(), 'héllo 字幕 🙂')
  await assertBytes(cloud.fetch(await cloud.store(noise(9 * MiB), { chunkSize: 4 * MiB })), noise(9 * MiB))
})

test("the public API gives the format's known answer", async (t) => {
  const { jet } = await ownerOnJet(t)
  const [empty] = JSON.parse(readFileSync(new URL('../vectors/format.json', import.meta.url))).files
  const cloud = await connect(t, jet, { root: Buffer.from(empty.ownerRoot, 'hex') })
  assert.equal((await cloud.store('')).tracks[0].root, empty.tracks[0].root)
  assert(jet.blocks().some((block) => block.read().toString('hex') === empty.tracks[0].chunks[0].block))
})

test('any name and type come back as they were', async (t) => {
  const { cloud } = await ownerOnJet(t)
  for (const name of [
    'Ünï 字幕 🙂.txt',
    '../../etc/passwd',
    'two\r\nlines\0',
    '<img src=x onerror=alert(1)>',
    '100%25 a+b',
    'é'.repeat(2048),
  ]) {
    const stored = await cloud.store(new File(['x'], name, { type: 'text/html' }))
    const [fetched, described] = await Promise.all([cloud.fetch(stored.id), cloud.stat(stored.id)])
    assert.deepEqual(
      [stored, fetched, described].map((file) => [file.name, file.type]),
      Array(3).fill([name, 'text/html']),
    )
  }
  const renamed = await cloud.store(new File(['x'], 'a', { type: 'a/a' }), { name: 'b', type: 'b/b' })
  assert.deepEqual([renamed.name, renamed.type], ['b', 'b/b'])
})

test('a range is exactly its bytes, and costs only its chunks', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const bytes = noise(300 * chunkSize + 77)
  const file = await cloud.store(bytes, { chunkSize })
  const edges = [0, 1, chunkSize - 1, chunkSize, 256 * chunkSize + 1, bytes.length - 1, bytes.length]
  for (const start of edges) {
    for (const end of [...edges.filter((end) => end >= start), bytes.length + 9, undefined]) {
      await assertBytes(cloud.fetch(file, { start, end }), bytes.subarray(start, end))
    }
    await assertBytes(new Response(cloud.stream(file, { start })), bytes.subarray(start))
  }
  const before = await jet.metric('served_bytes_total')
  await cloud.fetch(file, { start: 200 * chunkSize - 1, end: 200 * chunkSize + 1 })
  assert.equal((await jet.metric('served_bytes_total')) - before, 2 * (chunkSize + 28))
})

test('the same content again sends no chunk, from another device or under another name', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const bytes = noise(MiB + 1)
  const first = await cloud.store(bytes, { name: 'a' })
  assert.deepEqual([first.sent, first.copies], [{ chunks: 5, bytes: MiB + 1 }, 1])
  const again = await (await connect(t, jet, { root })).store(bytes, { name: 'a' })
  assert.deepEqual([again.id, again.sent], [first.id, { chunks: 0, bytes: 0 }])
  const renamed = await cloud.store(bytes, { name: 'b' })
  assert.deepEqual([renamed.id === first.id, renamed.sent.chunks], [false, 0])
  assert.equal((await (await connect(t, jet, { root: generateRoot() })).store(bytes)).sent.chunks, 5)
})

test('progress only rises, and ends at the total', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const [stored, fetched] = [[], []]
  const file = await cloud.store(noise(MiB + 1), { onProgress: (progress) => stored.push(progress) })
  await cloud.fetch(file, { start: 1, onProgress: (progress) => fetched.push(progress) })
  assert.deepEqual(stored.at(-1), { scanned: MiB + 1, loaded: MiB + 1, total: MiB + 1 })
  assert.deepEqual(fetched.at(-1), { loaded: MiB, total: MiB })
  for (const reports of [stored, fetched])
    assert(reports.length >= 5 && reports.every((now, i) => now.loaded >= (reports[i - 1]?.loaded ?? 0)))
})

test('an aborted store resumes where it stopped', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const [bytes, abort] = [noise(48 * MiB), new AbortController()]
  const onProgress = ({ loaded }) => loaded >= 8 * MiB && abort.abort()
  await rejects(cloud.store(bytes, { signal: abort.signal, onProgress }), 'aborted')
  assert.deepEqual(await cloud.list(), [])
  const file = await cloud.store(bytes)
  assert(file.sent.bytes > 0 && file.sent.bytes <= 40 * MiB)
  await assertBytes(cloud.fetch(file), bytes)
})

test('a signal or close ends any call, even one that waits on its source or its reader', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const file = await cloud.store(noise(4 * MiB))
  const signal = AbortSignal.abort()
  const calls = [
    cloud.store('x', { signal }),
    cloud.fetch(file, { signal }),
    cloud.stat(file, { signal }),
    cloud.list({ signal }),
  ]
  await Promise.all([...calls, Cloud.connect({ jet: jet.url, signal })].map((call) => rejects(call, 'aborted')))

  for (const end of [(abort) => abort.abort(), (_, cloud) => cloud.close()]) {
    const [own, abort] = [await connect(t, jet, { root }), new AbortController()]
    const source = { pulled: false, cancelled: false }
    const note = (key) => () => void Object.assign(source, { [key]: true })
    const stalled = new ReadableStream({ pull: note('pulled'), cancel: note('cancelled') }, { highWaterMark: 0 })
    const storing = own.store(stalled, { signal: abort.signal })
    const reader = own.stream(file, { signal: abort.signal }).getReader()
    await reader.read()
    await until(() => source.pulled)
    end(abort, own)
    await Promise.all([rejects(storing, 'aborted'), rejects(reader.closed, 'aborted')])
    await until(() => source.cancelled)
  }
  cloud.close()
  await rejects(cloud.fetch(file), 'aborted', /closed/)
})

test('data that changes or fails while it is stored makes no file', async (t) => {
  const { cloud } = await ownerOnJet(t)
  let passes = 0
  const changing = Object.assign(new Blob([noise(MiB)]), { stream: () => new Blob([noise(MiB, passes++)]).stream() })
  await rejects(cloud.store(changing), 'invalid', /changed/)
  await rejects(
    cloud.store(new ReadableStream({ pull: (controller) => controller.error(new Error('disk gone')) })),
    'invalid',
    /disk gone/,
  )
  await rejects(
    cloud.store(new ReadableStream({ pull: (controller) => controller.enqueue('text') })),
    'invalid',
    /bytes/,
  )
  assert.deepEqual(await cloud.list(), [])
})

test('text and bytes are hashed once, a Blob twice, and all give one file', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const text = noise(512 * 1024).toString('hex')
  const digest = t.mock.method(crypto.subtle, 'digest')
  const chunksHashed = () => digest.mock.calls.filter((call) => call.arguments[1].length === 256 * 1024).length
  const { id } = await cloud.store(text)
  assert.equal(chunksHashed(), 4)
  assert.deepEqual([(await cloud.store(Buffer.from(text))).id, chunksHashed()], [id, 4 + 4])
  assert.deepEqual([(await cloud.store(new Blob([text]))).id, chunksHashed()], [id, 4 + 4 + 8])
  await assertBytes(cloud.fetch(id), Buffer.from(text))
})

test('a stalled stream or paused readers hold up no other call', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const bytes = noise(8 * MiB)
  const file = await cloud.store(bytes, { chunkSize })
  const { stream, resume } = pausedStream(bytes, MiB)
  const storing = cloud.store(stream)
  const readers = Array.from({ length: 6 }, () => cloud.stream(file).getReader())
  for (let i = 0; i < 40; i++) await Promise.all(readers.map((reader) => reader.read()))
  await assertBytes(cloud.fetch(await cloud.store(noise(20 * MiB, 1))), noise(20 * MiB, 1))
  resume()
  assert.deepEqual(Buffer.from((await readers[0].read()).value), bytes.subarray(40 * chunkSize, 41 * chunkSize))
  assert((await bytesOf(cloud.fetch(await storing))).equals(bytes))
})

test('bad input gets a clear error', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const file = await cloud.store('hello')
  const [guest, stranger] = [await connect(t, jet), await connect(t, jet, { root: generateRoot() })]
  const slipped = root.slice(0, 20) + (root[20] === 'a' ? 'b' : 'a') + root.slice(21)
  const cases = [
    [() => Cloud.connect(), 'invalid', /jet/],
    [() => Cloud.connect({ jet: 'ftp://127.0.0.1' }), 'invalid', /http/],
    [() => Cloud.connect({ jet: '127.0.0.1:8787' }), 'invalid', /URL/],
    [() => Cloud.connect({ jet: jet.url, root: slipped }), 'invalid', /^the root is incomplete or mistyped[^1]*$/],
    [() => Cloud.connect({ jet: jet.url, root: new Uint8Array(31) }), 'invalid', /32 bytes/],
    ...[undefined, null, 7, {}, [1], { tracks: [] }].map((data) => [() => cloud.store(data), 'invalid', /data|tracks/]),
    ...[1, 4 * MiB + 1, 1.5, -1, '16384', 2 ** 32 + chunkSize].map((size) => [
      () => cloud.store('x', { chunkSize: size }),
      'invalid',
      /chunkSize/,
    ]),
    [() => cloud.store('x', { name: 'n'.repeat(4097) }), 'invalid', /4096/],
    [() => cloud.store('x', { chunksize: chunkSize }), 'invalid', /unknown option "chunksize"/],
    ...[undefined, '', 'nonsense', file.id.slice(0, -1), 7].map((ref) => [
      () => cloud.fetch(ref),
      'invalid',
      /file id/,
    ]),
    ...[{ start: -1 }, { start: 3, end: 2 }, { start: 6 }, { end: Number.NaN }].map((range) => [
      () => cloud.fetch(file, range),
      'invalid',
      /start|end/,
    ]),
    [() => cloud.stream(7).getReader().read(), 'invalid', /file id/],
    [() => cloud.fetch(file, { track: '.meta' }), 'not-found', /"data"/],
    [() => stranger.fetch(file.id), 'not-found', /another root/],
    [() => stranger.fetch(file), 'denied', /another root/],
    [() => guest.fetch(file.id), 'denied', /root/],
    [() => guest.store('x'), 'denied', /root/],
  ]
  for (const [call, code, message] of cases) await rejects(call(), code, message)
  assert.equal(await (await cloud.fetch(JSON.parse(JSON.stringify(file)))).text(), 'hello')
})

test('many small files at once share messages, and go one by one to a Jet that knows no bundles', async (t) => {
  const { jet, root } = await ownerOnJet(t)
  for (const knowsBundles of [true, false]) {
    const bundles = { up: 0, down: 0 }
    const count = (way, kind) => (frame) => {
      if (split(frame).kind !== kind) return undefined
      if (frame[0] === 0) bundles[way]++
      return knowsBundles ? undefined : Buffer.concat([split(frame).id, Buffer.of(127)])
    }
    const proxy = await startProxy(t, jet, { up: count('up', REQUEST.bundle), down: count('down', REPLY.bundle) })
    const cloud = await connect(t, proxy, { root })
    const texts = Array.from({ length: 300 }, (_, number) => `${knowsBundles} ${number}`)
    const files = await Promise.all(texts.map((text) => cloud.store(text)))
    assert.deepEqual(await Promise.all(files.map(async (file) => (await cloud.fetch(file)).text())), texts)
    assert.deepEqual([bundles.up > 0, bundles.down > 0], [knowsBundles, knowsBundles])
  }
})

test('the process survives V8 discarding optimised code during a call into the wasm', async (t) => {
  const program = fileURLToPath(new URL('../support/deoptimise.js', import.meta.url))
  const args = ['--no-concurrent-recompilation', program, (await startJet(t)).url]
  assert.equal((await promisify(execFile)(process.execPath, args)).stdout, 'discarded\n')
})
