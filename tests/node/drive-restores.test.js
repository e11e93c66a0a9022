// A drive on a Jet that has lost its past, and a drive of the first format.

import assert from 'node:assert/strict'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { connect } from '../support/cloud.js'
import {
  BULKY,
  checkpoint,
  contentsOf,
  copyOf,
  isAppend,
  large,
  numbered,
  pathsOf,
  SHORT_GRACE,
  textAt,
  twoDevices,
  untilContents,
} from '../support/drives.js'
import { CONTENT, openFixture } from '../support/fixtures.js'
import { blocksIn } from '../support/folder.js'
import { bringBack, killAll, safecloud, startDrop, startDrops, startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { rejects, temporaryFolder, until } from '../support/util.js'

const open = async (t, jet, root) => (await connect(t, jet, { root })).drive('test')

/** Puts entries, small and large, and notes them. */
function fill(drive, expected, paths) {
  const put = async (path, index) => {
    expected[path] = index % 5 ? path.repeat(40) : large(path)
    await drive.put(path, expected[path], { metadata: BULKY })
  }
  return Promise.all(paths.map(put))
}

test('nothing is lost if a restored Jet takes writes, and its Drops return one by one, first those that left early', async (t) => {
  const { jet, root, a } = await twoDevices(t, ['--no-local-drop'])
  const [drops, expected] = [await startDrops(t, jet, 4), {}]
  await fill(a, expected, numbered(20, 'old/'))
  await checkpoint(a)
  const data = copyOf(t, jet)
  for (const [round, drop] of drops.entries()) {
    await fill(a, expected, [`old/0000${round}`, ...numbered(4, `round ${round}/`)])
    await a.batch([{ remove: `old/0001${round}` }, { move: `round ${round}/00001`, to: `moved ${round}` }])
    expected[`moved ${round}`] = expected[`round ${round}/00001`]
    for (const path of [`old/0001${round}`, `round ${round}/00001`]) delete expected[path]
    if (round % 2) await checkpoint(a)
    await drop.kill('SIGTERM')
    await jet.untilDrops(drops.length - round - 1)
  }
  await jet.kill()

  const restored = await startJet(t, [], { data })
  const drive = await open(t, restored, root)
  for (const [round, drop] of drops.entries()) {
    await fill(drive, expected, numbered(2, `early ${round}/`))
    const before = await restored.metric('records_restored_total')
    await bringBack(t, restored, [drop])
    await until(async () => (await restored.metric('records_restored_total')) > before)
  }
  await untilContents(drive, expected)
  assert.deepEqual([await contentsOf(await open(t, restored, root)), drive.isWhole], [expected, true])
})

test('a Drop that returns with a checkpoint and not its pages breaks nothing, and the drive says that it is not whole', async (t) => {
  const { jet, root, a } = await twoDevices(t)
  const [drop, expected] = [await startDrop(t, jet.url), {}]
  await a.put('old', 'old')
  const data = copyOf(t, jet)
  await fill(a, expected, numbered(20))
  await checkpoint(a)
  await killAll([jet, drop])
  const partial = temporaryFolder(t)
  cpSync(drop.store, partial, { recursive: true })
  for (const block of blocksIn(partial)) block.lose()

  const restored = await startJet(t, [], { data })
  const tab = await startDrop(t, restored.url, [], partial)
  await until(async () => (await restored.metric('records_restored_total')) > 0)
  const drive = await open(t, restored, root)
  await drive.put('new', 'new')
  assert.deepEqual([await textAt(drive, 'old'), await textAt(drive, 'new'), drive.isWhole], ['old', 'new', false])
  await rejects(pathsOf(drive), 'unavailable', /not whole/)
  await rejects(drive.stat('00000'), 'unavailable', /not whole/)
  await tab.kill('SIGTERM')
  await bringBack(t, restored, [drop])
  await untilContents(drive, { ...expected, old: 'old', new: 'new' })
})

test('a replaced Jet does not show a drive as empty before a Drop is back', async (t) => {
  const { jet, root, a } = await twoDevices(t, ['--no-local-drop'])
  const drop = await startDrop(t, jet.url)
  await a.put('note', 'kept')
  await killAll([jet, drop])
  const replaced = await startJet(t, ['--identity', join(jet.data, 'identity.key')])
  const drive = await open(t, replaced, root)
  await rejects(pathsOf(drive), 'unavailable', /not whole/)
  await bringBack(t, replaced, [drop])
  await untilContents(drive, { note: 'kept' })
})

test('an open Cloud carries on after a restore, and gives the Jet the commits that it has lost', async (t) => {
  const { jet, root, a, b } = await twoDevices(t)
  await Promise.all(['kept', 'moved', 'removed', 'replaced'].map((path) => a.put(path, 'old')))
  const [backup, resets] = [copyOf(t, jet), []]
  b.addEventListener('reset', (event) => resets.push(event))
  await Promise.all([
    a.move('moved', 'there'),
    a.remove('removed'),
    a.put('replaced', 'new'),
    a.put('kept', large('lost')),
  ])
  await checkpoint(a)
  await a.put('moved', 'anew')
  await b.stat('moved')
  await jet.restoreFrom(backup)

  await a.put('later', 'later')
  // Its file is gone for good, so it stands beside the version that can be read.
  const drive = await open(t, jet, root)
  const [lost] = (await pathsOf(drive)).filter((path) => path.startsWith('kept (conflict'))
  await rejects(drive.get(lost), 'unavailable')
  await drive.remove(lost)
  assert.deepEqual(await contentsOf(drive), {
    kept: 'old',
    later: 'later',
    moved: 'anew',
    replaced: 'new',
    there: 'old',
  })
  await until(() => resets.length > 0)
})

test('a put whose answer was lost, and which was then acknowledged, outlives a restore to before its commit', async (t) => {
  const { jet, root } = await twoDevices(t, ['--no-local-drop'])
  const [drop, proxy] = [await startDrop(t, jet.url), await startProxy(t, jet)]
  const drive = await open(t, proxy, root)
  let data
  proxy.up = (frame) => {
    if (!isAppend(frame)) return
    data = copyOf(t, jet)
    proxy.up = undefined
    proxy.down = (answer) =>
      answer.includes('SLU') ? (Object.assign(proxy, { down: undefined }).cut() ?? null) : answer
  }
  await drive.put('note', large('kept'))
  await killAll([jet, drop])

  const restored = await startJet(t, ['--no-local-drop'], { data })
  await bringBack(t, restored, [drop])
  await untilContents(await open(t, restored, root), { note: large('kept') })
  await restored.restart(['--restore-wait', '0s', ...SHORT_GRACE])
  // Once a later file has been given up, so would this one have been.
  const dying = await connect(
    t,
    Object.assign(await startProxy(t, restored), { up: (frame) => (isAppend(frame) ? null : frame) }),
    { root },
  )
  const before = drop.blocks().length
  ;(await dying.drive('test')).put('other', large('other')).catch(() => {})
  await until(() => drop.blocks().length > before + 3)
  await until(() => drop.blocks().length === before)
  assert.equal(await textAt(await open(t, restored, root), 'note'), large('kept'))
})

async function firstFormat(t) {
  const { folder, drops, known } = openFixture(t, '5331cfe')
  const jet = await startJet(t, [], { data: join(folder, 'jet') })
  await Promise.all(drops.map((store) => startDrop(t, jet.url, [], store)))
  const open = async (way = jet) => (await connect(t, way, { root: known.root })).drive('fixture')
  const drive = await open()
  const contents = await until(() => contentsOf(drive).catch(() => {}))
  return { jet, open, drive, contents, known: known.drive }
}

test('a drive of the first format moves on at its first write, from two devices at once, with its ids and links', async (t) => {
  const { jet, open, drive, contents, known } = await firstFormat(t)
  const [other, guest] = [await open(), await connect(t, jet)]
  assert.equal(await jet.metric('drive_swaps_total'), 0)
  await Promise.all([drive.put('a', 'one'), other.put('b', 'two'), other.setHistory({ days: 1 })])
  const later = await open()
  assert.deepEqual(await contentsOf(later), { ...contents, a: 'one', b: 'two' })
  assert.deepEqual([await later.stat(known.entry.path), (await later.shares())[0].link], [known.entry, known.locked])

  const read = async () => (await guest.fetch(await guest.unlock(known.locked, 'fixture'))).text()
  await later.put(known.entry.path, 'replaced')
  assert.equal(await read(), CONTENT.inDrive)
  await later.remove(known.entry.path)
  await rejects(read(), 'not-found')
  await later.restore((await later.versions(known.entry.path)).at(-1))
  assert.equal(await textAt(later, known.entry.path), CONTENT.inDrive)
})

// The first append is the checkpoint that moves it, and the second is the put.
for (const [when, step] of [
  ['during its move', 1],
  ['just after its move', 2],
]) {
  test(`a drive of the first format is whole if its Jet is killed ${when}`, async (t) => {
    const { jet, open, contents } = await firstFormat(t)
    const proxy = await startProxy(t, jet)
    const drive = await open(proxy)
    let [left, restarted] = [step]
    proxy.up = (frame) => {
      if (isAppend(frame) && --left === 0) restarted = new Promise(setImmediate).then(() => jet.restart())
    }
    await drive.put('new', 'new')
    await restarted
    await untilContents(await open(), { ...contents, new: 'new' })
  })
}

for (const hasCheckpoint of [false, true]) {
  test(`a large put that a device offers again waits for its file${hasCheckpoint ? ' and its checkpoint' : ''}`, async (t) => {
    const { jet, root, a } = await twoDevices(t)
    const drop = await startDrop(t, jet.url)
    await a.put('doc', 'old')
    const copy = copyOf(t, jet)
    await a.put('doc', large('new'))
    await a.put('apart', 'apart')
    await a.move('doc', 'moved')
    if (hasCheckpoint) await checkpoint(a)
    await killAll([jet, drop])
    await jet.restoreFrom(copy)
    await a.put('other', 'other')
    const fresh = await (await connect(t, jet, { root })).drive('test')
    assert.deepEqual([await textAt(fresh, 'doc'), await textAt(fresh, 'apart'), fresh.isWhole], ['old', 'apart', false])
    await bringBack(t, jet, [drop])
    await untilContents(fresh, { apart: 'apart', moved: large('new'), other: 'other' })
  })
}

test('a file that is released before a restored Jet has it back is deleted when it comes', async (t) => {
  const { jet, root, a } = await twoDevices(t, SHORT_GRACE)
  const drop = await startDrop(t, jet.url)
  await a.put('kept', 'kept')
  const copy = copyOf(t, jet)
  await a.put('late', large('late'))
  await killAll([jet, drop])
  await jet.restoreFrom(copy)
  await a.remove('late')
  await bringBack(t, jet, [drop])
  await until(() => /brought records/.test(jet.log()))
  await until(async () => /files: 0,/.test((await safecloud(['check', '--data', jet.data])).stdout))
  await untilContents(await open(t, jet, root), { kept: 'kept' })
})

test('a device that has not read since one restore leaves no conflict copy after the next', async (t) => {
  const { jet, root, a, cloud } = await twoDevices(t)
  let drop = await startDrop(t, jet.url)
  await a.put('kept', 'kept')
  const copy = copyOf(t, jet)
  await a.put('note', 'one')
  cloud.close()
  const restore = async (expected) => {
    await killAll([jet, drop])
    await jet.restoreFrom(copy)
    const clouds = [await connect(t, jet, { root }), await connect(t, jet, { root })]
    const [idle, reader] = await Promise.all(clouds.map((cloud) => cloud.drive('test')))
    ;[drop] = await bringBack(t, jet, [drop])
    await untilContents(reader, expected)
    return { idle, close: () => clouds.map((cloud) => cloud.close()) }
  }
  const { idle, close } = await restore({ kept: 'kept', note: 'one' })
  await idle.put('note', 'two')
  close()
  await restore({ kept: 'kept', note: 'two' })
})
