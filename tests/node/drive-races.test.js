// Calls that are made together, and what a call leaves when it is cut short.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { connect } from '../support/cloud.js'
import { copyOf, isAppend, large, pathsOf, textAt, twoDevices, untilContents } from '../support/drives.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, noise, rejects, until } from '../support/util.js'
import { split } from '../support/wire.js'

const SHARED = 600_000
/** Versions of a large file that differ only in their last chunk. */
const version = (number, seed = 0) => Buffer.concat([noise(SHARED, seed), noise(number * 1000, number)])
const isRelease = (frame) => frame.includes('SLQ\x01\x05')
const isDead = (cloud, link) =>
  cloud.fetch(link).then(
    () => false,
    ({ code }) => ['not-found', 'revoked'].includes(code),
  )

/** Whether `work` had the Jet store the chunks that all versions have, which it does only under new keys. */
async function takesNewKeys(jet, work) {
  const before = await jet.metric('stored_bytes_total')
  await work()
  return (await jet.metric('stored_bytes_total')) - before > SHARED
}

test('twins can be replaced in one batch, and by calls that keep their order', async (t) => {
  const { a } = await twoDevices(t)
  const putTwins = async (seed) => {
    for (const path of 'ab') await a.put(path, version(0, seed))
  }
  await putTwins(1)
  await a.batch([
    { put: 'a', data: version(1, 1) },
    { put: 'b', data: version(2, 1) },
  ])
  await assertBytes(await a.get('b'), version(2, 1))

  await a.batch([{ remove: 'a' }, { remove: 'b' }])
  await putTwins(3)
  await Promise.all([a.put('a', version(1, 3)), a.put('b', version(2, 3)), a.put('a', 'last'), a.put('b', 'last')])
  assert.deepEqual([(await a.stat('a')).size, (await a.stat('b')).size], [4, 4])
})

test('no grant has keys that fit content which was written after its own', async (t) => {
  const { jet, cloud, a } = await twoDevices(t)
  await a.setHistory({ days: 1 })
  const [first, second] = [await a.put('p', version(0)), await a.put('p', version(1))]
  assert.ok(!(await takesNewKeys(jet, () => cloud.grant(second))))
  assert.ok(await takesNewKeys(jet, () => cloud.grant(first)), 'a grant on the earlier version')
  assert.ok(await takesNewKeys(jet, () => a.put('p', version(0))), 'the content that the granted keys were made from')
})

test('a link is to what the calls before it have put', async (t) => {
  const { jet, a } = await twoDevices(t)
  const stranger = await connect(t, jet)
  await a.put('p', 'secret')
  const calls = [a.put('p', large('redacted')), a.share('p'), a.put('p', 'later'), a.put('new', 'new'), a.share('new')]
  const [, link, , , other] = await Promise.all(calls)
  assert.equal(await (await stranger.fetch(link)).text(), large('redacted'))
  assert.equal(await (await stranger.fetch(other)).text(), 'new')
})

test('a move that would give an entry too many links is refused', async (t) => {
  const { a } = await twoDevices(t)
  for (const path of 'ab') {
    await a.put(path, path)
    await Promise.all(Array.from({ length: 17 }, () => a.share(path)))
  }
  await rejects(a.move('a', 'b', { replace: true }), 'quota', /at most 32 links/)
  assert.deepEqual(await pathsOf(a), ['a', 'b'])
})

test('setHistory does not put other calls behind an upload', async (t) => {
  const { a } = await twoDevices(t)
  await a.put('old', 'old')
  const controller = new AbortController()
  const endless = a.put('upload', new ReadableStream({ pull: () => new Promise(() => {}) }), controller)
  await Promise.all([a.setHistory({ days: 1 }), a.remove('old')])
  assert.equal((await a.versions('old')).length, 1)
  controller.abort()
  await rejects(endless, 'aborted')
})

for (const [name, retry] of [
  ['remove', (drive) => drive.remove('p')],
  ['unshare', (drive, link) => drive.unshare(link)],
]) {
  test(`a link ends when ${name} is tried after a removal whose device died before it released the file`, async (t) => {
    const { jet, root, b } = await twoDevices(t)
    await b.put('p', 'secret')
    const [link, proxy] = [await b.share('p'), await startProxy(t, jet)]
    const dying = await connect(t, proxy, { root })
    proxy.up = (frame) => {
      if (!isRelease(frame)) return
      dying.close()
      return null
    }
    await assert.rejects((await dying.drive('test')).remove('p'))
    await rejects(retry(b, link), 'not-found')
    assert.ok(await isDead(await connect(t, jet), link))
  })
}

test('a link stays ended when the Jet is restored to before unshare', async (t) => {
  const { jet, a } = await twoDevices(t)
  await a.put('p', 'secret')
  const link = await a.share('p')
  const copy = copyOf(t, jet)
  await a.unshare(link)
  await jet.restoreFrom(copy)
  await untilContents(a, { p: 'secret' })
  await until(async () => (await a.shares()).length === 0)
  const stranger = await connect(t, jet)
  await until(() => isDead(stranger, link))
})

test('calls that share a commit take effect once when its answer is damaged', async (t) => {
  const { jet, root, b } = await twoDevices(t)
  const proxy = await startProxy(t, jet)
  const a = await (await connect(t, proxy, { root })).drive('test')
  await a.put('old', 'old')
  let id
  proxy.up = (frame) => {
    if (isAppend(frame)) id ??= split(frame).id
  }
  proxy.down = (frame) => (id?.equals(split(frame).id) ? frame.subarray(0, -3) : undefined)
  await Promise.all([a.move('old', 'moved'), a.remove('moved'), a.put('new', 'new', { ifVersion: null })])
  assert.deepEqual([await pathsOf(b), await textAt(b, 'new')], [['new'], 'new'])
})

test('a put whose file lapsed while it waited fails alone', async (t) => {
  const { jet, a } = await twoDevices(t, ['--upload-ttl', '1s'])
  let source
  const waiting = new ReadableStream({ start: (controller) => (source = controller) })
  const calls = [a.put('p', waiting), a.put('p', noise(100_000)), a.put('p', 'last')].map((call) =>
    call.catch(() => {}),
  )
  await until(() => jet.blocks().length > 0)
  await until(() => jet.blocks().length === 0)
  source.close()
  await Promise.all(calls)
  assert.equal(await textAt(a, 'p'), 'last')
})
