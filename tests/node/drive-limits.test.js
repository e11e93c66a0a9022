// What bounds a drive: counts, the right to upload, and time.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { chainFor, payWith, startPaidJet } from '../support/chain.js'
import { movableClock } from '../support/clock.js'
import { connect, ownerOnJet } from '../support/cloud.js'
import { contentsOf } from '../support/drives.js'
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
  const [jet, root] = [await startJet(t, [], { env: clock.env }), generateRoot()]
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
