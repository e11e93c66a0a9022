// What bounds a drive: counts, the right to upload, and time.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { chainFor, payWith, startPaidJet } from '../support/chain.js'
import { movableClock } from '../support/clock.js'
import { connect, ownerOnJet } from '../support/cloud.js'
import { BULKY, checkpoint, contentsOf, large, numbered, pathsOf } from '../support/drives.js'
import { TOKEN } from '../support/passes.js'
import { safecloud, startJet } from '../support/processes.js'
import { KiB, noise, rejects, until } from '../support/util.js'

const DAY = 86_400_000

test('an entry has at most 32 links, and a Cloud 128 open drives', async (t) => {
  const { cloud } = await ownerOnJet(t)
  const drive = await cloud.drive('0')
  await drive.put('popular', 'text')
  const links = await Promise.all(Array.from({ length: 32 }, () => drive.share('popular')))
  await rejects(drive.share('popular'), 'quota', /32/)
  await drive.unshare(links[0])
  await drive.share('popular')
  assert.equal((await drive.shares()).length, 32)

  for (let name = 1; name < 128; name++) await cloud.drive(String(name))
  await rejects(cloud.drive('128'), 'invalid', /128/)
})

test('what only an expired link keeps is freed', async (t) => {
  const clock = movableClock(t)
  const [jet, root] = [await startJet(t, ['--upload-ttl', '5s'], { env: clock.env }), generateRoot()]
  const drive = await (await connect(t, jet, { root })).drive('test')
  await drive.put('draft', noise(100 * KiB))
  await drive.share('draft', { expires: '1h' })
  await drive.put('draft', 'shorter')
  const isKept = () => jet.blocks().some(({ size }) => size > 100 * KiB)
  assert.deepEqual([(await drive.shares()).length, isKept()], [1, true])

  clock.set(2 * 3600)
  const later = await (await connect(t, jet, { root })).drive('test')
  assert.deepEqual(await later.shares(), [])
  await until(() => !isKept())
  assert.deepEqual(await contentsOf(later), { draft: 'shorter' })
})

test('a drive is written with a pass and within its quota, and read without one', async (t) => {
  const [jet, root] = [await startJet(t, ['--upload-token', TOKEN]), generateRoot()]
  const pass = await safecloud(['pass', '--user', 'ada', '--quota', '1MB'], { SAFECLOUD_UPLOAD_TOKEN: TOKEN })
  const drive = await (await connect(t, jet, { root, token: pass.stdout.trim() })).drive('test')
  await drive.put('note', 'kept')
  await rejects(drive.put('film', noise(2e6)), 'quota')

  const reader = await (await connect(t, jet, { root })).drive('test')
  await rejects(reader.put('note', 'changed'), 'denied', /token/)
  await rejects(reader.move('note', 'moved'), 'denied', /token/)
  assert.deepEqual(await contentsOf(reader), { note: 'kept' })
})

test('a write renews a paid drive that is running out', async (t) => {
  const [chain, clock, root] = [await chainFor(t), movableClock(t), generateRoot()]
  const { now } = Date
  const past = t.mock.method(Date, 'now', () => now() - 20 * DAY)
  clock.set((-20 * DAY) / 1000)
  const [jet, payer] = [await startPaidJet(t, chain, [], { env: clock.env }), await chain.payer()]
  const open = () => connect(t, jet, { root, payment: payWith(chain, payer) })
  const old = await (await (await open()).drive('test')).put('old', 'text')

  past.mock.restore()
  clock.set(0)
  await jet.restart()
  const cloud = await open()
  const drive = await cloud.drive('test')
  const daysLeft = (until) => Math.round((until - Date.now()) / DAY)
  assert.equal(daysLeft(drive.paidUntil), 10)
  await drive.put('new', 'text')
  await until(() => daysLeft(drive.paidUntil) === 30)
  assert.equal(daysLeft((await cloud.health(old)).lease.paidUntil), 30)
})

test('a drive that is renewed for 400 days is whole after 100, pages and all', async (t) => {
  const [chain, clock, root] = [await chainFor(t), movableClock(t), generateRoot()]
  const { now } = Date
  const past = t.mock.method(Date, 'now', () => now() - 100 * DAY)
  clock.set((-100 * DAY) / 1000)
  const [jet, payer] = [
    await startPaidJet(t, chain, ['--payment-grace', '1s'], { env: clock.env }),
    await chain.payer(),
  ]
  const cloud = await connect(t, jet, { root, payment: payWith(chain, payer) })
  const drive = await cloud.drive('test')
  const paths = numbered(30)
  await Promise.all(
    paths.map((path, index) => drive.put(path, index % 10 ? path.repeat(100) : large(path), { metadata: BULKY })),
  )
  await checkpoint(drive)
  await drive.renew({ until: new Date(Date.now() + 400 * DAY) })
  await drive.put('later', large('later'))
  await checkpoint(drive)
  const before = await contentsOf(drive)

  await cloud.store('paid for 30 days')
  past.mock.restore()
  clock.set(0)
  await jet.restart()
  const later = await connect(t, jet, { root, payment: payWith(chain, payer) })
  await until(async () => (await later.list()).length === 0)
  assert.deepEqual(await contentsOf(await later.drive('test')), before)
})

test('a drive that was begun on a free Jet is paid for once that Jet charges', async (t) => {
  const [chain, { jet: free, root, cloud }] = [await chainFor(t), await ownerOnJet(t)]
  await (await cloud.drive('test')).put('old', large('old'))
  await free.kill('SIGTERM')
  const jet = await startPaidJet(t, chain, [], { data: free.data })
  const paying = await connect(t, jet, { root, payment: payWith(chain, await chain.payer()) })
  const drive = await paying.drive('test')
  const entry = await drive.put('new', large('new'))
  await until(() => drive.paidUntil > Date.now() + 29 * DAY)
  const until400 = await drive.renew({ until: new Date(Date.now() + 400 * DAY) })
  assert((await paying.health(entry)).lease.paidUntil > until400 - DAY)
})

test('a note that is saved again and again does not fill a small Jet, or a small quota', async (t) => {
  for (const flag of ['--local-quota', '--account-quota']) {
    const drive = await (await ownerOnJet(t, [flag, '200kB'])).cloud.drive('test')
    for (let save = 0; save < 300; save++) await drive.put('note', `save ${save}`)
    assert.deepEqual(await contentsOf(drive), { note: 'save 299' })
  }
})

test('an entry of 1 KiB takes under 2 KiB of quota, and a full quota gives back what removals freed', async (t) => {
  const drive = await (await ownerOnJet(t, ['--account-quota', String(1000 * 2 * KiB)])).cloud.drive('test')
  const put = (path) => drive.put(path, noise(KiB, path))
  await Promise.all(numbered(1000, 'first/').map(put))
  await checkpoint(drive)
  await rejects(Promise.all(numbered(1000, 'second/').map(put)), 'quota')
  await drive.removeFolder('second')
  await Promise.all(numbered(400, 'first/').map((path) => drive.remove(path)))
  await Promise.all(numbered(400, 'third/').map(put))
})

test('writers that each make one put and leave cannot fill the log', async (t) => {
  const { jet, root } = await ownerOnJet(t)
  const visit = async (path) => {
    const cloud = await connect(t, jet, { root })
    await (await cloud.drive('test')).batch(numbered(8, path).map((put) => ({ put, data: noise(60_000, put) })))
    cloud.close()
  }
  // Together they write more than a log may hold.
  for (const path of numbered(75)) await visit(path)
  assert.equal((await pathsOf(await (await connect(t, jet, { root })).drive('test'))).length, 600)
})
