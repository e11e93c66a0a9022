import assert from 'node:assert/strict'
import { test } from 'node:test'
import { generateRoot, verifyGrant } from 'safecloud-wasm'
import { connect, ownerOnJet } from '../support/cloud.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, contentsUnder, KiB, MiB, noise, rejects, until } from '../support/util.js'

const CHUNK = 16 * KiB
const video = noise(20 * CHUNK + 100, 1)
const audio = noise(5 * CHUNK, 2)

async function film(t) {
  const scene = await ownerOnJet(t)
  const tracks = { video: new Blob([video]), audio, 字幕: 'captions' }
  const file = await scene.cloud.store({ tracks }, { name: 'film', chunkSize: CHUNK })
  return { ...scene, file, guest: await connect(t, scene.jet) }
}

const readable = (file) =>
  Object.fromEntries(file.tracks.map((track) => [track.name, track.readable.map((range) => range.chunks)]))

test('tracks are stored together, and read apart and in parallel', async (t) => {
  const { cloud, file } = await film(t)
  assert.deepEqual(
    file.tracks.map(({ name, size, chunks }) => [name, size, chunks]),
    [
      ['audio', audio.length, 5],
      ['video', video.length, 21],
      ['字幕', 8, 1],
    ],
  )
  assert.equal(file.size, audio.length + video.length + 8)
  await Promise.all([
    assertBytes(cloud.fetch(file.id, { track: 'video' }), video),
    assertBytes(cloud.fetch(file.id, { track: 'audio' }), audio),
  ])
  await rejects(cloud.fetch(file), 'invalid', /which track.*"audio", "video"/)
  for (const tracks of [{}, { '.meta': 'x' }, { '': 'x' }, { ['n'.repeat(256)]: 'x' }])
    await rejects(cloud.store({ tracks }), 'invalid', /track/)
})

test('tracks that one producer feeds in turn do not wait on each other', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const pipes = [new TransformStream(), new TransformStream()]
  const storing = cloud.store({ tracks: { a: pipes[0].readable, b: pipes[1].readable } })
  const writers = pipes.map((pipe) => pipe.writable.getWriter())
  for (let i = 0; i < 24; i++) for (const writer of writers) await writer.write(noise(MiB, i))
  await Promise.all(writers.map((writer) => writer.close()))
  await assertBytes(cloud.fetch(await storing, { track: 'b', start: 23 * MiB }), noise(MiB, 23))
})

test('a grant reads its scopes, shows what it really discloses, and says so when refused', async (t) => {
  const { cloud, file, guest } = await film(t)
  const scopes = [
    { track: 'video', chunks: [3, 6] },
    { track: 'video', bytes: [5 * CHUNK + 1, 10 * CHUNK + 1] },
    { track: 'video', bytes: [20 * CHUNK + 5, 10 ** 12] },
    { track: '字幕' },
  ]
  const grant = await cloud.grant(file, { scopes })
  const described = await guest.stat(grant)
  assert.deepEqual([described.name, described.head], ['film', undefined])
  assert.deepEqual(readable(described), {
    audio: [],
    video: [
      [3, 11],
      [20, 21],
    ],
    字幕: [[0, 1]],
  })
  assert.deepEqual(
    described.tracks[1].readable.map((range) => range.bytes),
    [
      [3 * CHUNK, 11 * CHUNK],
      [20 * CHUNK, video.length],
    ],
  )

  await assertBytes(
    guest.fetch(grant, { track: 'video', start: 3 * CHUNK, end: 11 * CHUNK }),
    video.subarray(3 * CHUNK, 11 * CHUNK),
  )
  const allowed = /allows bytes \[49152, 180224\) of track "video" \(chunks \[3, 11\)\)/
  for (const range of [
    {},
    { start: 3 * CHUNK - 1, end: 4 * CHUNK },
    { start: 4 * CHUNK, end: 11 * CHUNK + 1 },
    { track: 'audio' },
  ]) {
    await rejects(guest.fetch(grant, { track: 'video', ...range }), 'denied', allowed)
  }
  await assertBytes(guest.fetch(await cloud.grant(file, { scopes: [{ track: 'audio' }] })), audio)
})

test('a mistake in a scope never grants more', async (t) => {
  const { cloud, file } = await film(t)
  const scopes = [
    { chunk: [0, 1] },
    { chunks: [4, 4] },
    { chunks: [5, 2] },
    { chunks: [21, 30] },
    { chunks: [1] },
    { chunks: null },
    { bytes: [0, 1], chunks: [0, 1] },
    { bytes: [-1, 5] },
    { bytes: [10 ** 9, 10 ** 10] },
  ]
  for (const scope of scopes) await rejects(cloud.grant(file, { scopes: [{ track: 'video', ...scope }] }), 'invalid')
  for (const options of [
    { scopes: [] },
    { scopes: [undefined] },
    { scope: [] },
    { scopes: null },
    { expires: 5 },
    { expires: new Date(0) },
    { expires: new Date(Number.NaN) },
    { delegable: 'no' },
  ]) {
    await rejects(cloud.grant(file, options), 'invalid')
  }
})

test('granting, delegating to eight levels and verifying need no network', async (t) => {
  const { jet, root, file, guest } = await film(t)
  const [device, expires] = [await connect(t, jet, { root }), new Date(Date.now() + 3_600_000)]
  await jet.kill()
  let grant = await device.grant(JSON.parse(JSON.stringify(file)), {
    scopes: [{ track: 'video' }],
    expires,
    delegable: true,
  })
  await rejects(guest.grant(grant, { scopes: [{ track: 'audio' }] }), 'denied', /allows/)
  await rejects(guest.grant(grant, { expires: new Date(+expires + 1) }), 'denied', /outlast/)
  await rejects(guest.grant(await guest.grant(grant)), 'denied', /not delegable/)
  for (let level = 2; level <= 8; level++)
    grant = await guest.grant(grant, { scopes: [{ bytes: [level * CHUNK, 12 * CHUNK] }], delegable: true })
  await rejects(guest.grant(grant), 'denied', /8 levels/)

  const { id, ...terms } = await verifyGrant(grant)
  assert.match(id, /^[0-9a-f]{64}$/)
  assert.deepEqual(terms, {
    file: file.id,
    scopes: [{ track: 'video', chunks: [8, 12] }],
    expires,
    delegable: true,
    depth: 8,
  })
  await rejects(verifyGrant(grant.slice(0, -9)), 'invalid', /incomplete/)
  await jet.restart()
  await assertBytes(guest.fetch(grant, { start: 8 * CHUNK, end: 12 * CHUNK }), video.subarray(8 * CHUNK, 12 * CHUNK))
})

test('an expired grant is refused everywhere', async (t) => {
  const { cloud, file, guest } = await film(t)
  const expires = new Date(Date.now() + 1000)
  const grant = await cloud.grant(file, { expires, delegable: true })
  const link = await cloud.share(grant)
  await until(() => Date.now() > expires)
  await rejects(guest.grant(link), 'expired')
  for (const call of [
    () => guest.fetch(grant, { track: 'audio' }),
    () => guest.stat(grant),
    () => guest.grant(grant),
    () => verifyGrant(grant),
  ]) {
    await rejects(call(), 'expired')
  }
})

test('revoking stops a transfer under way and all grants below, through a restart and a new upload', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const guest = await connect(t, jet)
  const file = await cloud.store(noise(32 * MiB))
  const [grant, other] = [await cloud.grant(file, { delegable: true }), await cloud.grant(file)]
  const child = await guest.grant(grant)
  const link = await guest.share(child)
  const stream = guest.stream(link)
  const reader = stream.getReader()
  await reader.read()
  reader.releaseLock()

  await cloud.revoke(grant)
  await rejects(stream.pipeTo(new WritableStream()), 'revoked')
  await jet.restart()
  for (const ref of [grant, child, link]) await rejects(guest.fetch(ref), 'revoked')
  await rejects((await connect(t, jet)).grant(link), 'revoked') // A dead link hands out no key.
  await cloud.revoke(link)
  assert.equal((await guest.fetch(other, { end: 1 })).size, 1)
  await cloud.delete(file)
  await rejects(guest.fetch(other), 'not-found', /deleted/)
  await cloud.store(noise(32 * MiB))
  await rejects(guest.stat(child), 'revoked')
})

test('an issuer revokes what is below it, and nobody else can', async (t) => {
  const { jet, cloud, file, guest: issuer } = await film(t)
  const grant = await cloud.grant(file, { delegable: true })
  const [first, second] = [await issuer.grant(grant), await issuer.grant(grant)]
  const stranger = await connect(t, jet, { root: generateRoot() })
  for (const options of [undefined, { issuer: first }, { issuer: second }])
    await rejects(stranger.revoke(first, options), 'denied', /issuer/)
  await rejects(issuer.revoke(grant), 'denied')

  await issuer.revoke(first)
  await rejects(stranger.stat(first), 'revoked')
  await stranger.stat(second)
  await (await connect(t, jet)).revoke(second, { issuer: grant })
  await rejects(stranger.stat(second), 'revoked')
  await stranger.stat(grant)
})

test('one connection can use more grants than the Jet remembers for it', async (t) => {
  const { cloud, file, guest } = await film(t)
  const grants = await Promise.all(
    Array.from({ length: 300 }, () => cloud.grant(file, { scopes: [{ track: '字幕' }] })),
  )
  for (let round = 0; round < 2; round++) {
    const texts = await Promise.all(grants.map(async (grant) => (await guest.fetch(grant)).text()))
    assert.deepEqual(new Set(texts), new Set(['captions']))
  }
})

test('a link is short, opens however it was dressed, and its secret stays out of frames, logs and storage', async (t) => {
  const { jet, root } = await ownerOnJet(t, ['--log-level', 'debug'])
  const frames = []
  const proxy = await startProxy(t, jet, {
    up: (frame) => void frames.push(frame),
    down: (frame) => void frames.push(frame),
  })
  const [cloud, guest] = [await connect(t, proxy, { root }), await connect(t, proxy)]
  const grant = await cloud.grant(await cloud.store('for your eyes'))
  const link = await cloud.share(grant)
  assert.equal(await cloud.share(grant), link)
  const secret = new URL(link).hash.slice(1)
  assert.equal(
    await cloud.share(grant, { viewer: 'https://app.example/view?x=1' }),
    `https://app.example/view?x=1#${secret}`,
  )
  await rejects(cloud.share(grant, { viewer: `https://app.example/${'x'.repeat(120)}` }), 'invalid', /too long/)
  await rejects(cloud.share(grant, { viewer: 'https://app.example/#/route' }), 'invalid', /fragment/)

  for (const dressed of [
    link,
    new URL(link),
    link.replace('#', '%23'),
    link.replace('#', '?utm_source=x#'),
    `${link}).`,
    `${link}?utm_source=sclink`,
    ` <${link}>\n`,
  ]) {
    assert.equal(await (await guest.fetch(dressed)).text(), 'for your eyes')
  }
  for (const cut of [link.slice(0, -1), link.slice(0, -40), link.split('#')[0]]) {
    await assert.rejects(
      guest.fetch(cut),
      ({ code, message }) => code === 'invalid' && /incomplete/.test(message) && !message.includes(secret.slice(7, 17)),
    )
  }
  const idByChance = 'bafkreiasclink'.padEnd(59, 'a')
  await rejects(cloud.fetch(idByChance), 'not-found')
  assert.equal((await fetch(`${jet.url}/%23${secret}`)).status, 200)

  const bits = [...secret.slice(7)]
    .map((symbol) => 'abcdefghijklmnopqrstuvwxyz234567'.indexOf(symbol).toString(2).padStart(5, '0'))
    .join('')
  const raw = Buffer.from(
    bits
      .match(/.{8}/g)
      .slice(0, 32)
      .map((byte) => Number.parseInt(byte, 2)),
  )
  const seen = Buffer.concat([...frames, Buffer.from(jet.log()), ...contentsUnder(jet.data)])
  assert(frames.length > 10 && !seen.includes(secret.slice(7)) && !seen.includes(raw))
})

test('a folder of 1,000 files is one file under one link, and its paths stay secret', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const guest = await connect(t, jet)
  const files = Object.fromEntries(
    Array.from({ length: 1000 }, (_, i) => [
      `taxes/year ${i}/réçu.txt`,
      new Blob([`receipt ${i}`], { type: 'text/plain' }),
    ]),
  )
  const folder = await cloud.store({ files }, { name: 'taxes' })
  const link = await cloud.share(await cloud.grant(folder))
  assert(link.length <= 200)
  assert.deepEqual(
    (await guest.stat(link)).tracks.map((track) => track.path),
    Object.keys(files).sort(),
  )
  const fetched = await guest.fetch(link, { path: 'taxes/year 777/réçu.txt' })
  assert.deepEqual(
    [fetched.name, fetched.type, await fetched.text()],
    ['taxes/year 777/réçu.txt', 'text/plain', 'receipt 777'],
  )
  assert(!contentsUnder(jet.data).some((bytes) => bytes.includes('taxes')))

  const one = await cloud.grant(folder, { scopes: [{ track: folder.tracks[5].name }] })
  assert.deepEqual(
    (await guest.stat(one)).tracks.flatMap((track) => track.path ?? []),
    [folder.tracks[5].path],
  )
  assert.equal((await guest.fetch(one)).name, folder.tracks[5].path)
  await rejects(guest.fetch(one, { path: folder.tracks[6].path }), 'not-found')

  const grown = await cloud.store({ files: { 'a new first file': 'new', ...files } }, { versionOf: folder })
  assert.deepEqual([grown.sent.chunks, grown.name], [1, 'taxes'])
  await rejects(cloud.store({ files: [new File(['a'], 'same'), new File(['b'], 'same')] }), 'invalid', /same path/)
})
