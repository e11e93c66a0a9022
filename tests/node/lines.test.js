// Slow lines. A wait is measured in the bytes that the line carried meanwhile.

import assert from 'node:assert/strict'
import { describe, test } from 'node:test'
import { connect, ownerOnJet } from '../support/cloud.js'
import { startLine } from '../support/line.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, KiB, MiB, noise, rejects, until } from '../support/util.js'
import { REPLY, split } from '../support/wire.js'

const CHUNK = 256 * KiB

async function behindLine(t, rate) {
  const { jet, root, cloud: nearby } = await ownerOnJet(t)
  const line = await startLine(t, jet, { rate, delay: 20 })
  const cloud = await connect(t, line, { root })
  // The handshake alone may have been timed while the other tests were starting.
  await cloud.terms()
  const assertPrompt = async (call, chunks = 3) => {
    const before = line.delivered.up + line.delivered.down
    await call()
    const carried = line.delivered.up + line.delivered.down - before
    assert(carried <= chunks * CHUNK + 16 * KiB, `${carried} bytes went by during ${call}`)
  }
  return { nearby, line, cloud, assertPrompt }
}

describe('on a slow line', { concurrency: true }, () => {
  test('small calls pass an upload, and an abort ends its traffic', async (t) => {
    const { cloud, line, assertPrompt } = await behindLine(t, 300_000)
    const abort = new AbortController()
    const storing = rejects(cloud.store(noise(20e6), { signal: abort.signal }), 'aborted')
    for (const call of [() => cloud.list(), () => cloud.store('a note'), () => cloud.list()]) {
      const before = line.delivered.up
      await until(() => line.delivered.up > before + 2.5 * CHUNK)
      await assertPrompt(call)
    }
    await assertPrompt(async () => {
      abort.abort()
      await storing
      await cloud.list()
    })
  })

  test('small calls and a seek pass a download, and a cancel ends its traffic', async (t) => {
    const { cloud, nearby, line, assertPrompt } = await behindLine(t, 300_000)
    const [large, small] = [await nearby.store(noise(20e6)), await nearby.store('6 byte')]
    const link = await nearby.share(await nearby.grant(small))
    const abort = new AbortController()
    const fetching = rejects(cloud.fetch(large, { signal: abort.signal }), 'aborted')
    await until(() => line.delivered.down > 5 * CHUNK)
    await assertPrompt(() => cloud.fetch(link))
    await assertPrompt(() => cloud.fetch(large, { start: 60 * CHUNK, end: 62 * CHUNK }), 3 + 2)
    await assertPrompt(async () => {
      abort.abort()
      await fetching
      await cloud.fetch(small)
    })
  })

  test('a window that a fast line has opened closes when the line slows', async (t) => {
    const { cloud, line, assertPrompt } = await behindLine(t, 10e6)
    cloud.store(noise(40e6)).catch(() => {})
    await until(() => line.delivered.up > 10e6)
    line.rate = 500_000
    // A call waits out what is ahead of it: first the fast line's bytes, then those sent before the Cloud could know.
    for (let round = 0; round < 2; round++) {
      await cloud.terms()
      const drained = line.delivered.up
      await until(() => line.delivered.up > drained + 3 * CHUNK)
    }
    await assertPrompt(() => cloud.list())
  })

  test('stores that start together finish in turn', async (t) => {
    const { cloud, line } = await behindLine(t, 2e6)
    const carriedAtEnd = await Promise.all(
      Array.from({ length: 40 }, (_, seed) => cloud.store(noise(600e3, seed)).then(() => line.delivered.up)),
    )
    const lags = carriedAtEnd.map((carried, turn) => Math.round(carried / 600e3 - turn))
    assert(Math.max(...lags) <= 10, String(lags))
  })

  test('a block that takes longer than three heartbeats does not end its connection', async (t) => {
    const { cloud, nearby, line } = await behindLine(t, 180_000)
    const bytes = noise(4 * MiB)
    const file = await nearby.store(bytes, { chunkSize: 4 * MiB })
    await Promise.all([assertBytes(cloud.fetch(file), bytes), cloud.store(noise(4 * MiB, 1), { chunkSize: 4 * MiB })])
    assert.equal(line.connections, 1)
  })
})

test('a Jet that is slow with each block, on a clear line, is still asked for many at once', async (t) => {
  const { jet, root, cloud: nearby } = await ownerOnJet(t)
  let [held, most] = [0, 0]
  const down = (frame, client) => {
    if (split(frame).kind !== REPLY.chunk) return
    most = Math.max(most, ++held)
    setTimeout(() => client.send(frame, () => held--), 300)
    return null
  }
  const [cloud, bytes] = [await connect(t, await startProxy(t, jet, { down }), { root }), noise(40 * MiB)]
  await assertBytes(cloud.fetch(await nearby.store(bytes)), bytes)
  assert(most >= 32, `${most}`)
})

test('calls that open one shared folder at the same time do so once', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const files = Object.fromEntries(Array.from({ length: 200 }, (_, number) => [`file ${number}`, `text ${number}`]))
  const link = await cloud.share(await cloud.grant(await cloud.store({ files })))
  const proxy = await startProxy(t, jet)
  const guest = await connect(t, proxy)
  const abort = new AbortController()
  const first = rejects(guest.fetch(link, { path: 'file 0', signal: abort.signal }), 'aborted')
  const texts = Promise.all(Object.keys(files).map(async (path) => (await guest.fetch(link, { path })).text()))
  abort.abort()
  await first
  assert.deepEqual(await texts, Object.values(files))
  assert(proxy.bytes.down < 200 * KiB, `${proxy.bytes.down}`)
})
