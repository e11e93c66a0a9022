// Steady Drops, regulars and passers-by. Behind a proxy, a native Drop that nobody vouches for is a tab like any other.

import assert from 'node:assert/strict'
import { join } from 'node:path'
import { test } from 'node:test'
import { connect, ownerOnJet } from '../support/cloud.js'
import { assertRefuses, bringBack, killAll, startDrop, startDrops, startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, KiB, MiB, noise, pausedStream, until, untilHealth, untilReadable } from '../support/util.js'
import { ORDER, split } from '../support/wire.js'

const PUBLIC = ['--trust-proxy', '--open', '--repair-grace', '300ms']
const QUICK_TO_TRUST = [...PUBLIC, '--regular-after', '100ms']

const untilKinds = (jet, expected) =>
  until(async () => {
    const { kinds } = await jet.status()
    return Object.entries(expected).every(([kind, count]) => kinds[kind] === count)
  })
const tabFigures = async (jet) => (await jet.status()).tabs
const untilBackedUp = (jet) => until(async () => (await tabFigures(jet)).recoverable === 1)

/** Resolves once the Jet has done all that it is going to: it has looked at a new file, and sent it to tabs. */
async function settle(jet, cloud, seed) {
  const before = (await tabFigures(jet)).sent
  await cloud.store(noise(10, seed))
  await until(async () => (await tabFigures(jet)).sent > before)
}

test('a stranger is not steady for saying so, and is once the operator names it', async (t) => {
  const jet = await startJet(t, PUBLIC)
  const drop = await startDrop(t, jet.url)
  await untilKinds(jet, { steady: 1, passerBy: 1 })
  assert.match(jet.log(), new RegExp(`--steady-drop.*${drop.id}`))
  await jet.restart(['--steady-drop', drop.id])
  await untilKinds(jet, { steady: 2, passerBy: 0 })
  await jet.restart()
  await untilKinds(jet, { steady: 1, passerBy: 1 })
  await assertRefuses(['jet', '--steady-drop', 'mine'], /52 letters and digits/)
  await assertRefuses(['jet', '--tab-budget=-1'], /--tab-budget/)
})

test('a Drop that comes through a proxy is a stranger, though the Jet was told of no proxy', async (t) => {
  const jet = await startJet(t)
  for (const headers of [{ 'x-forwarded-for': '127.0.0.1' }, { host: 'jet.example' }])
    await startDrop(t, (await startProxy(t, jet, { headers })).url)
  await startDrop(t, jet.url)
  await jet.untilDrops(4)
  assert.equal((await jet.status()).kinds.passerBy, 2)
  assert.equal(jet.log().match(/came through a proxy.*--trust-proxy/g).length, 1)
})

test('a store asks nothing of a tab, and a read nothing while a steady Drop has the block', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, PUBLIC)
  const orders = []
  const proxy = await startProxy(t, jet, { down: (frame) => void orders.push(split(frame).kind) })
  const tab = await startDrop(t, proxy.url)
  await jet.untilDrops(2)
  orders.length = 0

  const bytes = noise(4 * MiB)
  const { stream, resume } = pausedStream(bytes, 3 * MiB)
  const storing = cloud.store(stream)
  await until(() => jet.blocks().length >= 8)
  assert(!orders.includes(ORDER.put))
  resume()
  const file = await storing

  await untilBackedUp(jet)
  assert(tab.blocks().length >= 16)
  orders.length = 0
  await assertBytes(cloud.fetch(file), bytes)
  assert(!orders.includes(ORDER.get))
})

test('passers-by are sent a file once, however many come and go', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, PUBLIC)
  const file = await cloud.store(noise(4 * MiB))
  for (let visit = 1; visit <= 3; visit++) {
    const visitor = await startDrop(t, jet.url)
    if (visit === 1) await untilBackedUp(jet)
    await settle(jet, cloud, visit)
    await visitor.kill()
    await until(async () => (await tabFigures(jet)).recoverable === 0)
  }
  const { sent } = await tabFigures(jet)
  assert(sent > 4 * MiB && sent < 4.1 * MiB, `${sent}`)
  assert.equal((await cloud.health(file)).status, 'yellow')
})

test("mending regulars' copies stops at the day's budget, which a restart does not give back", async (t) => {
  const { jet, cloud } = await ownerOnJet(t, [...QUICK_TO_TRUST, '--regular-grace', '300ms', '--replicas', '1'])
  const regular = async () => {
    const drop = await startDrop(t, jet.url)
    await untilKinds(jet, { regular: 1, regularsAway: 0 })
    return drop
  }
  const first = await regular()
  await cloud.store(noise(8 * MiB))
  await untilBackedUp(jet)
  await first.kill()

  const second = await regular()
  await until(async () => (await tabFigures(jet)).spent > 3.5 * MiB)
  await settle(jet, cloud, 1)
  const { spent, budget } = await tabFigures(jet)
  assert(spent <= budget && budget < 4.1 * MiB, `${spent} of ${budget}`)

  await jet.restart()
  await untilKinds(jet, { regular: 1 })
  await settle(jet, cloud, 2)
  const after = await tabFigures(jet)
  assert(after.spent >= spent && after.spent <= after.budget && after.sent < 300 * KiB, JSON.stringify(after))
  assert(second.blocks().filter(({ size }) => size > 256 * KiB).length <= 16)
})

test("regulars' blocks count while they are away, and they bring the files back when all else is lost", async (t) => {
  const { jet, cloud, root } = await ownerOnJet(t, QUICK_TO_TRUST)
  const regulars = await startDrops(t, jet, 12)
  await untilKinds(jet, { regular: 12 })
  const [large, small] = [noise(6 * MiB), noise(100, 1)]
  const files = [await cloud.store(large), await cloud.store(small)]
  for (const file of files) await until(async () => (await cloud.health(file)).canLose >= 4)
  await until(async () => (await cloud.health(files[0])).canLose === 9)
  await untilBackedUp(jet)
  const { sent } = await tabFigures(jet)
  assert(sent < 3.4 * large.length, `${sent}`)

  await killAll(regulars)
  await jet.restart()
  await untilKinds(jet, { regular: 0, regularsAway: 12 })
  const away = { drops: 12, readable: true, canLose: 9 }
  assert.deepEqual(await cloud.health(files[0]), { status: 'yellow', canLose: 0, away })
  assert.equal((await tabFigures(jet)).recoverable, 1)

  const returned = await bringBack(t, jet, regulars)
  await until(async () => (await cloud.health(files[0])).canLose === 9)
  // Records may still have been on their way when the regulars left. No chunk is sent again.
  assert((await tabFigures(jet)).sent < 256 * KiB)

  await killAll([...returned, jet])
  const successor = await startJet(t, [...QUICK_TO_TRUST, '--identity', join(jet.data, 'identity.key')])
  const owner = await connect(t, successor, { root })
  // They do not all meet: what each brings is gathered on the steady Drop.
  for (const some of [regulars.slice(0, 6), regulars.slice(6)]) {
    const visitors = await bringBack(t, successor, some)
    await untilReadable(owner, files[0].id, large)
    if (some[0] !== regulars[0]) await untilReadable(owner, files[1].id, small)
    await until(() => successor.blocks().length >= 24)
    await killAll(visitors)
  }
  await assertBytes(owner.fetch(files[0].id), large)
})

test('what the steady Drops have no room for is kept on tabs, and mended outside the budget', async (t) => {
  const flags = ['--local-quota', '1MiB', '--replicas', '2', '--tab-budget', '0']
  const { jet, cloud } = await ownerOnJet(t, [...PUBLIC, ...flags])
  const [tabs, bytes] = [await startDrops(t, jet, 2), noise(4 * MiB)]
  await jet.untilDrops(3)
  const file = await cloud.store(bytes)
  await tabs[0].kill()
  await untilHealth(cloud, file, 'yellow', 0)
  const newcomer = await startDrop(t, jet.url)
  await until(() => newcomer.blocks().length >= 12)
  await until(async () => (await jet.status()).repairs.waiting === 0)
  await tabs[1].kill()
  await assertBytes(cloud.fetch(file), bytes)
})

test('the Jet looks at what a lost Drop held, and at nothing else', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--no-local-drop', '--replicas', '1', '--repair-grace', '300ms'])
  const large = await startDrop(t, jet.url, ['--quota', '8300KiB'])
  await cloud.store(noise(8 * MiB), { chunkSize: 16 * KiB })
  const small = await startDrop(t, jet.url)
  const file = await cloud.store(noise(MiB, 1))
  await untilHealth(cloud, file, 'green', 0)
  assert(large.blocks().length > 500)
  const examined = () => jet.metric('groups_examined_total')
  await until(async () => (await examined()) > 500)

  const before = await examined()
  await small.kill()
  await jet.untilAlerts('files-unreadable')
  assert((await examined()) - before < 100)
})
