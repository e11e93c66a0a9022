// Shared drives on Jets that are restored, forked, paid for or among peers.

import assert from 'node:assert/strict'
import { join } from 'node:path'
import { test } from 'node:test'
import { chainFor, payWith, startPaidJet } from '../support/chain.js'
import { connect } from '../support/cloud.js'
import {
  checkpoint,
  contentsOf,
  copyOf,
  isAppend,
  large,
  SHORT_GRACE,
  textAt,
  untilContents,
} from '../support/drives.js'
import { lineOfJets, untilPeers } from '../support/federation.js'
import { bringBack, killAll, startDrop, startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { countOf, isRosterChange, newcomer, newDevice, person, rolesOf, team, teamOn } from '../support/teams.js'
import { assertBytes, MiB, noise, pausedStream, rejects, until } from '../support/util.js'

const DAY = 86_400_000
const untilRevoked = (call) =>
  until(() =>
    call().then(
      () => false,
      ({ code }) => code === 'revoked',
    ),
  )

/** The id of the epoch in a log record's stamp. */
const epochOf = (frame) => frame.subarray(frame.indexOf('SMS\x01') + 68).toString('hex', 0, 8)

for (const [name, lose] of [
  ['restored', (t, _, data) => startJet(t, ['--no-local-drop'], { data })],
  ['replaced', (t, jet) => startJet(t, ['--no-local-drop', '--identity', join(jet.data, 'identity.key')])],
]) {
  test(`a ${name} Jet gets a drive's members and a removal back from a Drop`, async (t) => {
    const jet = await startJet(t, ['--no-local-drop'])
    const drop = await startDrop(t, jet.url)
    const [admin, writer] = await teamOn(t, jet, ['write'])
    await writer.drive.put('old', large('old'))
    const [link, invitation] = [await writer.drive.share('old'), await admin.drive.invite({ role: 'admin' })]
    const data = copyOf(t, jet)
    await writer.drive.put('last', 'last')
    await admin.drive.removeMember(writer.drive.member)
    const late = await newcomer(t, jet, admin, 'write', 'late')
    await late.drive.put('new', large('new'))
    await killAll([jet, drop])

    const restored = await lose(t, jet, data)
    await bringBack(t, restored, [drop])
    const drive = await until(() => newDevice(t, restored, late).catch(() => {}))
    await untilContents(drive, { last: 'last', new: large('new'), old: large('old') })
    assert.deepEqual(await rolesOf(drive), ['maker: admin', 'late: write'])
    await rejects(newDevice(t, restored, writer), 'revoked')
    await rejects((await connect(t, restored)).fetch(link), 'revoked')
    await rejects((await person(t, restored)).cloud.join(invitation), 'revoked')
    await drive.put('after', 'after')
  })
}

test('an open Cloud gives a restored Jet a removal back, and what the removed member wrote meanwhile is void', async (t) => {
  const jet = await startJet(t)
  const proxy = await startProxy(t, jet)
  const [admin] = await teamOn(t, proxy, [])
  const [writer, reader] = [await newcomer(t, jet, admin, 'write'), await newcomer(t, jet, admin, 'read')]
  await writer.drive.put('doc', 'true')
  const backup = copyOf(t, jet)
  await admin.drive.removeMember(writer.drive.member)
  await admin.drive.put('secret', 'new')
  proxy.up = () => null
  await jet.restoreFrom(backup)

  const intruder = await newDevice(t, jet, writer)
  await intruder.batch([
    { put: 'doc', data: 'false' },
    { put: 'planted', data: 'planted' },
  ])
  proxy.up = undefined
  proxy.cut()
  await admin.drive.put('later', 'later')
  await rejects(intruder.put('more', 'more'), 'revoked')
  for (const drive of [admin.drive, reader.drive, await newDevice(t, jet, reader)])
    await untilContents(drive, { doc: 'true', later: 'later', secret: 'new' })
})

for (const [deed, act] of Object.entries({
  'removes an entry': (drive) => drive.remove('doc'),
  'destroys the drive': (drive) => drive.destroy(),
})) {
  test(`nothing is lost if a removed admin ${deed} on a restored Jet`, async (t) => {
    const jet = await startJet(t, SHORT_GRACE)
    const proxy = await startProxy(t, jet)
    const [admin] = await teamOn(t, proxy, [])
    const gone = await newcomer(t, jet, admin, 'admin')
    await admin.drive.put('doc', large('kept'))
    const [link, backup] = [await admin.drive.share('doc'), copyOf(t, jet)]
    await admin.drive.removeMember(gone.drive.member)
    proxy.up = () => null
    await jet.restoreFrom(backup)

    await act(await newDevice(t, jet, gone))
    await assert.rejects((await connect(t, jet)).fetch(link), { name: 'SafecloudError' })
    proxy.up = undefined
    proxy.cut()
    await admin.drive.put('later', 'later')
    await jet.restart(['--restore-wait', '0s'])
    // Once a later file has been freed, so would this one have been.
    const before = jet.blocks().length
    await admin.drive.put('other', large('other'))
    await admin.drive.remove('other')
    await until(() => jet.blocks().length <= before)
    assert.deepEqual(await contentsOf(await newDevice(t, jet, admin)), { doc: large('kept'), later: 'later' })
  })
}

test('a writer is not made a reader while its last changes may be on their way back', async (t) => {
  const jet = await startJet(t, ['--no-local-drop'])
  const drop = await startDrop(t, jet.url)
  const [admin, writer] = await teamOn(t, jet, ['write'])
  const backup = copyOf(t, jet)
  await writer.drive.put('acknowledged', 'kept')
  writer.cloud.close()
  await killAll([jet, drop])
  await jet.restoreFrom(backup)
  const demote = () => admin.drive.setRole(writer.drive.member, 'read')
  await rejects(demote(), 'unavailable', /Drops/)
  await bringBack(t, jet, [drop])
  await until(() =>
    demote().then(
      () => true,
      ({ code }) => assert.equal(code, 'unavailable'),
    ),
  )
  await untilContents(await newDevice(t, jet, admin), { acknowledged: 'kept' })
})

test('a member that came back gives a restored Jet its second joining', async (t) => {
  const { jet, admin, writer } = await team(t)
  await admin.drive.removeMember(writer.drive.member)
  const backup = copyOf(t, jet)
  await writer.cloud.join(await admin.drive.invite({ role: 'write' }))
  admin.cloud.close()
  await jet.restoreFrom(backup)
  await writer.drive.put('back', 'again')
})

test('a call that is aborted as it learns of new keys leaves the drive writable', async (t) => {
  const { jet, admin, writer } = await team(t)
  const proxy = await startProxy(t, jet)
  const drive = await newDevice(t, proxy, writer)
  for (let round = 0; round < 12; round++) {
    for (const _ of [1, 2, 3]) await admin.drive.removeMember((await newcomer(t, jet, admin, 'read')).drive.member)
    const cancel = new AbortController()
    proxy.down = (frame) => void (frame.includes('SMU') && setTimeout(() => cancel.abort(), round))
    await drive.members({ signal: cancel.signal }).catch(({ code }) => assert.equal(code, 'aborted'))
    await drive.put('doc', 'written')
  }
})

test('a Cloud does not write under an ended epoch, though its Jet goes back and will not hear of the removal', async (t) => {
  const jet = await startJet(t)
  const proxy = await startProxy(t, jet)
  const [admin, gone] = await teamOn(t, jet, ['write'])
  const epochs = []
  proxy.up = (frame) => {
    if (isAppend(frame)) epochs.push(epochOf(frame))
    // An offer of lost changes arrives empty.
    const offer = frame.indexOf('SMQ\x01\x02')
    return offer < 0 ? frame : Buffer.concat([frame.subarray(0, offer + 5), Buffer.of(0)])
  }
  const drive = await newDevice(t, proxy, admin)
  await drive.put('before', 'before')
  const [backup, [ended]] = [copyOf(t, jet), epochs]
  await drive.removeMember(gone.drive.member)
  for (const { cloud } of [admin, gone]) cloud.close()
  await jet.restoreFrom(backup)

  epochs.length = 0
  await assert.rejects(drive.put('after', 'after'), { name: 'SafecloudError' })
  assert(epochs.length > 0 && !epochs.includes(ended), String(epochs))
  assert.deepEqual(await rolesOf(drive), ['maker: admin'])
})

test('where a fork changed the members on both sides, removal and the lower role win', async (t) => {
  const jet = await startJet(t)
  const [admin, second, writer] = await teamOn(t, jet, ['admin', 'write'])
  await admin.drive.put('old', 'old')
  const fork = await startJet(t, [], { data: copyOf(t, jet) })
  await admin.drive.removeMember(second.drive.member)
  await admin.drive.setRole(writer.drive.member, 'read')
  await admin.drive.put('here', 'here')

  const rogue = { drive: await newDevice(t, fork, second) }
  const friend = await newcomer(t, fork, rogue, 'admin', 'friend')
  await rogue.drive.setRole(writer.drive.member, 'admin')
  await friend.drive.put('there', 'there')
  await fork.kill()
  for (const { cloud } of [second, writer]) cloud.close()
  await jet.restoreFrom(fork.data)

  await admin.drive.put('after', 'after')
  for (const drive of [admin.drive, await newDevice(t, jet, writer)]) {
    assert.deepEqual(await rolesOf(drive), ['maker: admin', 'write: read'])
    await untilContents(drive, { after: 'after', here: 'here', old: 'old' })
  }
  for (const out of [second, friend]) await rejects(newDevice(t, jet, out), 'revoked')
})

test('if two admins removed each other across a fork, a Cloud keeps the side that it saw first, and says so', async (t) => {
  const jet = await startJet(t)
  const [first, second, writer] = await teamOn(t, jet, ['admin', 'write'])
  const fork = await startJet(t, [], { data: copyOf(t, jet) })
  await first.drive.removeMember(second.drive.member)
  assert.deepEqual([await rolesOf(writer.drive), writer.drive.isContested], [['maker: admin', 'write: write'], false])
  await (await newDevice(t, fork, second)).removeMember(first.drive.member)
  await fork.kill()
  for (const { cloud } of [first, second]) cloud.close()
  await jet.restoreFrom(fork.data)
  assert.deepEqual([await rolesOf(writer.drive), writer.drive.isContested], [['maker: admin', 'write: write'], true])
})

test('a change whose answer was lost is made once', async (t) => {
  const jet = await startJet(t)
  const proxy = await startProxy(t, jet)
  let cuts = 0
  proxy.up = (frame) => {
    if (!isRosterChange(frame) || cuts++ % 2) return
    proxy.down = (answer) =>
      answer.includes('SMU') ? (Object.assign(proxy, { down: undefined }).cut() ?? null) : answer
  }
  const [admin, writer, reader] = await teamOn(t, proxy)
  await admin.drive.removeMember(reader.drive.member)
  await writer.drive.leave()
  assert.deepEqual([await rolesOf(admin.drive), (await admin.cloud.drives()).length], [['maker: admin'], 1])
  assert(cuts >= 14)
})

test('a stream that is under way when a member is removed is still stored whole', async (t) => {
  const { jet, admin, writer, reader } = await team(t)
  const bytes = noise(12 * MiB)
  const { stream, resume } = pausedStream(bytes, 6 * MiB)
  const putting = writer.drive.put('stream', stream)
  await until(() => jet.blocks().length > 2)
  await admin.drive.removeMember(reader.drive.member)
  await writer.drive.members()
  resume()
  await putting
  await assertBytes((await newDevice(t, jet, admin)).get('stream'), bytes)
})

test('members on different Jets share a drive, and a removal reaches them all', async (t) => {
  const jets = await lineOfJets(t, 3, ['--jet-copies', '2', '--upload-ttl', '5s'])
  await Promise.all(jets.map((jet) => untilPeers(jet, 2)))
  const [admin] = await teamOn(t, jets[0], [])
  await admin.drive.put('first', large('first'))
  const [writer, reader] = [await newcomer(t, jets[1], admin, 'write'), await newcomer(t, jets[2], admin, 'read')]
  await writer.drive.put('second', large('second'))
  await checkpoint(writer.drive)
  const expected = { first: large('first'), second: large('second') }
  for (const { drive } of [admin, reader]) await untilContents(drive, expected)
  assert.equal((await (await connect(t, jets[0], { root: reader.root })).drives()).length, 1)

  const [link, invitation] = [await writer.drive.share('first'), await admin.drive.invite({ role: 'read' })]
  const guests = await Promise.all(jets.map((jet) => connect(t, jet)))
  for (const guest of guests) assert.equal(await (await guest.fetch(link)).text(), large('first'))
  const [entry, revoked] = [await writer.drive.stat('first'), countOf(writer.drive, 'revoked')]
  await admin.drive.removeMember(writer.drive.member)
  await revoked.until(1)
  for (const [index, jet] of jets.entries()) {
    await untilRevoked(() => guests[index].fetch(link))
    await untilRevoked(async () => (await connect(t, jet, { root: writer.root })).fetch(entry))
    await rejects((await person(t, jet)).cloud.join(invitation), 'revoked', /withdrawn/)
  }
  await admin.drive.put('third', 'third')
  await untilContents(reader.drive, { ...expected, third: 'third' })

  const last = await admin.drive.invite({ role: 'read' })
  const racers = await Promise.all(jets.map((jet) => person(t, jet)))
  const outcomes = await Promise.allSettled(racers.map(({ cloud }) => cloud.join(last)))
  assert.deepEqual(outcomes.map(({ reason }) => reason?.code).sort(), ['denied', 'denied', undefined])
})

test('a peer that was down during a removal does not serve the removed member', async (t) => {
  const [home, peer] = await lineOfJets(t, 2, ['--jet-copies', '2', '--upload-ttl', '5s'])
  const [admin, writer] = await teamOn(t, home, ['write'])
  const entry = await writer.drive.put('doc', large('doc'))
  const link = await writer.drive.share('doc')
  assert.equal(await textAt(await newDevice(t, peer, writer), 'doc'), large('doc'))
  await peer.kill()
  await admin.drive.removeMember(writer.drive.member)
  await peer.restart()
  await untilPeers(peer, 1)
  await rejects((await connect(t, peer)).fetch(link), 'revoked')
  await rejects((await connect(t, peer, { root: writer.root })).fetch(entry), 'revoked')
})

test('on a paid Jet whoever sends or renews pays, and taking a member out is free', async (t) => {
  const chain = await chainFor(t)
  const jet = await startPaidJet(t, chain)
  const paying = async () => ({ payment: payWith(chain, await chain.payer()) })
  const admin = await person(t, jet, await paying())
  admin.drive = await admin.cloud.createDrive()
  const writer = await newcomer(t, jet, admin, 'write', 'payer', await paying())
  const penniless = await newcomer(t, jet, admin, 'write')
  const paidBy = ({ cloud }) => cloud.pay().then(() => cloud.spending.paid)
  const [adminBefore, writerBefore] = [await paidBy(admin), await paidBy(writer)]

  await writer.drive.put('large', noise(MiB))
  await writer.drive.renew({ until: new Date(Date.now() + 100 * DAY) })
  assert.deepEqual([await paidBy(admin), (await paidBy(writer)) > writerBefore], [adminBefore, true])
  await rejects(penniless.drive.put('no', 'money'), 'payment')
  await (await newDevice(t, jet, admin)).removeMember(penniless.drive.member)
  await admin.drive.removeMember(writer.drive.member)
  const entry = await admin.drive.stat('large')
  assert((await admin.cloud.health(entry)).lease.paidUntil > Date.now() + 99 * DAY)
  await admin.drive.renew({ until: new Date(Date.now() + 200 * DAY) })
  assert((await admin.cloud.health(entry)).lease.paidUntil > Date.now() + 199 * DAY)
  assert.deepEqual(Object.keys(await contentsOf(admin.drive)), ['large'])
})
