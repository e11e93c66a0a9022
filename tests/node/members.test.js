// Shared drives, as their members use them.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { generateRoot, lockRoot, unlockRoot } from 'safecloud-wasm'
import { movableClock } from '../support/clock.js'
import { connect } from '../support/cloud.js'
import {
  BULKY,
  changesOf,
  checkpoint,
  contentsOf,
  entriesOf,
  large,
  numbered,
  SHORT_GRACE,
  textAt,
  untilContents,
} from '../support/drives.js'
import { ffmpeg, H264_AAC, timeCoded, tone } from '../support/media.js'
import { signPass, TOKEN } from '../support/passes.js'
import { startJet } from '../support/processes.js'
import { countOf, newcomer, newDevice, person, rolesOf, team, teamOn } from '../support/teams.js'
import { assertBytes, bytesOf, contentsUnder, MiB, noise, pausedStream, rejects, until } from '../support/util.js'

const authorsOf = async (drive) => Object.fromEntries((await entriesOf(drive)).map((e) => [e.path, e.author]))

test('people join by a link with nobody else online, and find the drive on any device', async (t) => {
  const jet = await startJet(t)
  const [maker, other] = [await person(t, jet), await person(t, jet)]
  const made = await maker.cloud.createDrive({ name: 'Équipe <b>', memberName: 'Ann' })
  await made.put('plan', large('the plan'))
  const link = await made.invite({ role: 'write' })
  assert.equal(link.split('#')[0], `${jet.url}/`)
  maker.cloud.close()

  const drive = await other.cloud.join(`See <${link}>.`, { name: 'Laptop' })
  assert.deepEqual([drive.id, drive.name, drive.role], [made.id, 'Équipe <b>', 'write'])
  assert.equal(await textAt(drive, 'plan'), large('the plan'))
  assert.deepEqual(await drive.members(), [
    { id: made.member, name: 'Ann', role: 'admin' },
    { id: drive.member, name: 'Laptop', role: 'write' },
  ])
  assert.equal(await other.cloud.join(link), drive, 'a member just opens it')

  const phone = await connect(t, jet, { root: other.root })
  assert.deepEqual(await phone.drives(), [{ id: made.id, name: 'Équipe <b>', role: 'write' }])
  assert.equal((await phone.openDrive(made.id)).member, drive.member)
  const stranger = await person(t, jet)
  assert.deepEqual(await stranger.cloud.drives(), [])
  await rejects(stranger.cloud.openDrive(made.id), 'not-found')
  for (const secret of ['Équipe', 'Laptop', 'the plan', link.split('#')[1]])
    assert(!contentsUnder(jet.data).some((bytes) => bytes.includes(secret)), secret)
})

test('each entry names its author, through moves, checkpoints and that author’s removal', async (t) => {
  const { jet, admin, writer, reader } = await team(t)
  const expected = { 'a/small': admin.drive.member, 'w/large': writer.drive.member, moved: writer.drive.member }
  assert.equal((await admin.drive.put('a/small', 'small')).author, admin.drive.member)
  await writer.drive.batch([
    { put: 'w/large', data: large('large') },
    { put: 'w/small', data: 'small' },
  ])
  await admin.drive.move('w/small', 'moved')
  assert.deepEqual(await authorsOf(reader.drive), expected)
  await checkpoint(admin.drive)
  await admin.drive.removeMember(writer.drive.member)
  await checkpoint(admin.drive)
  assert.deepEqual(await authorsOf(await newDevice(t, jet, reader)), expected)
})

test('conditions, changes, folders, history and links work between members', async (t) => {
  const { jet, admin, writer, reader } = await team(t)
  const changes = changesOf(reader.drive)
  await admin.drive.setHistory({ days: 7 })
  const first = await admin.drive.put('doc', large('one'))
  const racing = await Promise.allSettled(
    [admin, writer].map(({ drive }) => drive.put('doc', large('two'), { ifVersion: first.version })),
  )
  assert.deepEqual(racing.map(({ reason }) => reason?.code).sort(), ['conflict', undefined])
  await until(() => changes.some(({ path, entry }) => path === 'doc' && entry.author))

  const [past] = await reader.drive.versions('doc')
  assert.deepEqual([past.author, await (await reader.cloud.fetch(past)).text()], [admin.drive.member, large('one')])
  await writer.drive.restore(past)
  await writer.drive.put('f/small', 'small')
  await writer.drive.moveFolder('f', 'g')
  await untilContents(reader.drive, { doc: large('one'), 'g/small': 'small' })

  const guest = await connect(t, jet)
  for (const [path, text] of Object.entries(await contentsOf(writer.drive))) {
    const link = await writer.drive.share(path)
    assert.equal(await (await guest.fetch(link)).text(), text)
    await admin.drive.unshare(link)
    await rejects(guest.fetch(link), 'revoked')
  }
})

test('a recording, a file and a private entry are copied in, and out again', async (t) => {
  const { jet, admin, writer, reader } = await team(t)
  const source = new File([readFileSync(ffmpeg(t, 'film.mp4', [timeCoded(4), tone(4), H264_AAC]))], 'film.mp4')
  const [film, own] = [await writer.cloud.storeMedia(source), await writer.cloud.drive('own')]
  const joined = await bytesOf(writer.cloud.fetch(film))
  await writer.drive.put('film', film)
  await writer.drive.put('folder', { files: { 'a/b.txt': 'in a folder' } })
  await writer.drive.put('private', await own.put('private', large('private')))
  await Promise.all([writer.cloud.delete(film), own.remove('private')])
  await admin.drive.removeMember(writer.drive.member)

  await assertBytes(reader.drive.get('film'), joined)
  const clip = await admin.cloud.grant(await admin.drive.stat('film'), { scopes: [{ seconds: [0, 1] }] })
  const { tracks } = await (await connect(t, jet)).stat(clip)
  assert.equal(tracks.find(({ name }) => name === 'video').readable[0].seconds[0], 0)
  const folder = await reader.drive.stat('folder')
  assert.equal(await (await reader.cloud.fetch(folder, { path: 'a/b.txt' })).text(), 'in a folder')
  const kept = await reader.cloud.drive('own')
  await kept.put('copy', await reader.drive.stat('private'))
  await admin.drive.destroy()
  assert.equal(await textAt(kept, 'copy'), large('private'))
})

test('a role allows what it says, from the moment that it is given', async (t) => {
  const { admin, writer, reader } = await team(t)
  const entry = await admin.drive.put('doc', large('doc'))
  const writes = (drive) => [
    () => drive.put('new', 'small'),
    () => drive.put('new', large('large')),
    () => drive.move('doc', 'moved'),
    () => drive.remove('doc'),
    () => drive.setHistory({ days: 1 }),
    () => drive.share('doc'),
    () => drive.acceptLoss(),
  ]
  const manages = (drive) => [
    () => drive.invite({ role: 'read' }),
    () => drive.setRole(drive.member, 'admin'),
    () => drive.removeMember(admin.drive.member),
    () => drive.destroy(),
  ]
  for (const call of writes(reader.drive)) await rejects(call(), 'denied', /reader/)
  await rejects(reader.cloud.grant(entry), 'denied', /reader/)
  for (const call of [...manages(reader.drive), ...manages(writer.drive)]) await rejects(call(), 'denied', /admin/)

  await admin.drive.setRole(reader.drive.member, 'write')
  await admin.drive.setRole(writer.drive.member, 'read')
  await reader.drive.put('by the reader', 'now a writer')
  await rejects(writer.drive.put('by the writer', 'now a reader'), 'denied')
  assert.deepEqual(Object.keys(await contentsOf(writer.drive)), ['by the reader', 'doc'])
  assert.deepEqual(await rolesOf(writer.drive), ['maker: admin', 'write: read', 'read: write'])

  await rejects(admin.drive.leave(), 'denied', /last admin/)
  await rejects(admin.drive.setRole(admin.drive.member, 'write'), 'denied', /last admin/)
  await admin.drive.setRole(reader.drive.member, 'admin')
  await admin.drive.leave()
  assert.deepEqual([await admin.cloud.drives(), admin.drive.role], [[], undefined])
  await reader.drive.put('later', 'later')
  assert.deepEqual(await rolesOf(reader.drive), ['write: read', 'read: admin'])
})

test('a removal ends reads under way, links and invitations, and all members are told', async (t) => {
  const { jet, admin, writer, reader } = await team(t)
  const entry = await writer.drive.put('film', noise(40 * MiB))
  const [link, grant] = [await writer.drive.share('film'), await writer.cloud.grant(entry)]
  const [adminsLink, invitation] = [await admin.drive.share('film'), await admin.drive.invite({ role: 'read' })]
  const guest = await connect(t, jet)
  const reads = [writer.cloud.stream(entry), guest.stream(link)].map((stream) => stream.getReader())
  for (const read of reads) await read.read()
  const [revoked, told] = [countOf(writer.drive, 'revoked'), countOf(reader.drive, 'members')]

  const stored = jet.blocks().length
  await admin.drive.removeMember(writer.drive.member)
  assert.equal(jet.blocks().length, stored, 'no content is encrypted again')
  const drain = async (read) => {
    while (!(await read.read()).done);
  }
  for (const read of reads) await rejects(drain(read), 'revoked')
  for (const ended of [link, grant]) await rejects((await connect(t, jet)).fetch(ended), 'revoked')
  await rejects((await person(t, jet)).cloud.join(invitation), 'revoked', /withdrawn/)
  await Promise.all([revoked.until(1), told.until(1)])
  for (const call of [() => writer.drive.stat('film'), () => writer.drive.put('a', 'a'), () => writer.drive.members()])
    await rejects(call(), 'revoked', /no longer a member/)
  await rejects(newDevice(t, jet, writer), 'revoked')
  assert.deepEqual([revoked.count, writer.drive.role, await writer.cloud.drives()], [1, undefined, []])
  assert.equal((await guest.fetch(adminsLink, { end: 5 })).size, 5)
  assert.deepEqual((await admin.drive.shares()).length, 1)

  const [phone, reset] = [await connect(t, jet, { root: writer.root }), countOf(writer.drive, 'reset')]
  await phone.join(await admin.drive.invite({ role: 'write' }))
  await writer.drive.put('back', 'again')
  assert.deepEqual([writer.drive.role, reset.count], ['write', 1])
  await rejects(guest.fetch(link), 'revoked')
})

test('a removal frees what that member was storing, and ends none of its other drives', async (t) => {
  const { jet, admin, writer } = await team(t)
  const [other, entry] = [await writer.cloud.createDrive(), await admin.drive.put('doc', 'small')]
  const { stream, resume } = pausedStream(noise(8 * MiB), 4 * MiB)
  const putting = rejects(writer.drive.put('stream', stream), 'revoked')
  await until(() => jet.blocks().length > 2)
  await admin.drive.removeMember(writer.drive.member)
  resume()
  await putting
  await until(() => jet.blocks().length === 0)
  await rejects(other.put('copy', entry), 'revoked')
  assert.equal(other.role, 'admin')
})

test('two devices of one root that race for an invitation both get the drive', async (t) => {
  const jet = await startJet(t)
  const [[admin], { root, cloud }] = [await teamOn(t, jet, []), await person(t, jet)]
  const [link, phone] = [await admin.drive.invite({ role: 'read' }), await connect(t, jet, { root })]
  const joined = await Promise.all([cloud, phone].map((device) => device.join(link)))
  assert.deepEqual(
    joined.map(({ role }) => role),
    ['read', 'read'],
  )
  await rejects(cloud.fetch(link), 'invalid', /join/)
  await rejects((await connect(t, jet)).join(link), 'denied', /generateRoot/)
})

test('what is written while a member is removed is all kept, and whoever joins later reads every epoch', async (t) => {
  const { jet, admin, writer, reader } = await team(t)
  const expected = {}
  const put = async (path, index) => {
    expected[path] = index % 3 ? path : large(path)
    await writer.drive.put(path, expected[path], { metadata: BULKY })
  }
  for (const [round, gone] of [reader, await newcomer(t, jet, admin, 'write')].entries()) {
    const writing = Promise.all(numbered(30, `${round}/`).map(put))
    await Promise.all([writing, admin.drive.removeMember(gone.drive.member)])
    await checkpoint(writer.drive)
  }
  assert.deepEqual(await contentsOf((await newcomer(t, jet, admin, 'read')).drive), expected)
})

test('a member that is removed as it writes loses nothing that was acknowledged', async (t) => {
  const { jet, admin, writer, reader } = await team(t)
  const acknowledged = {}
  const write = async (lane) => {
    for (let index = 0; ; index++) {
      await writer.drive.put(`${lane}/${index}`, 'text')
      acknowledged[`${lane}/${index}`] = 'text'
    }
  }
  const writing = ['a', 'b', 'c'].map((lane) => rejects(write(lane), 'revoked'))
  await until(() => Object.keys(acknowledged).length > 10)
  await Promise.all([admin.drive.removeMember(writer.drive.member), ...writing])
  const found = await contentsOf(await newDevice(t, jet, reader))
  assert.deepEqual(found, { ...found, ...acknowledged })
})

test('of two admins who remove each other at once, one stays', async (t) => {
  const jet = await startJet(t)
  for (let round = 0; round < 3; round++) {
    const admins = (await teamOn(t, jet, ['admin'])).map(({ drive }) => drive)
    const outcomes = await Promise.allSettled(admins.map((drive, at) => drive.removeMember(admins[1 - at].member)))
    assert.deepEqual(outcomes.map(({ reason }) => reason?.code).sort(), ['revoked', undefined])
    const winner = admins[outcomes.findIndex(({ reason }) => !reason)]
    assert.deepEqual(
      (await winner.members()).map(({ id, role }) => [id, role]),
      [[winner.member, 'admin']],
    )
    await winner.put('still', 'here')
  }
})

test('as many join by an invitation as it allows, however many race for it', async (t) => {
  const jet = await startJet(t)
  const [admin] = await teamOn(t, jet, [])
  for (const uses of [1, 3]) {
    const link = await admin.drive.invite({ role: 'write', uses })
    const racers = await Promise.all(Array.from({ length: 6 }, () => person(t, jet)))
    const outcomes = await Promise.allSettled(racers.map(({ cloud }) => cloud.join(link)))
    const refusals = outcomes.flatMap(({ reason }) => reason ?? [])
    assert.equal(outcomes.length - refusals.length, uses)
    for (const refusal of refusals) await rejects(Promise.reject(refusal), 'denied', /spent/)
  }
  assert.deepEqual([(await admin.drive.members()).length, await admin.drive.invitations()], [5, []])
})

test('an invitation that is expired, withdrawn, cut short or for another Jet says which', async (t) => {
  const clock = movableClock(t)
  const jet = await startJet(t, [], { env: clock.env })
  const [admin, writer] = await teamOn(t, jet, ['write'])
  const brief = await admin.drive.invite({ role: 'read', expires: '1h' })
  const withdrawn = await admin.drive.invite({ role: 'admin', uses: 5, viewer: 'https://app.example/join' })
  const open = await (await newDevice(t, jet, admin)).invitations()
  assert.deepEqual(
    open.map(({ link, role, uses, author }) => [link, role, uses, author]),
    [
      [brief, 'read', 1, admin.drive.member],
      [withdrawn, 'admin', 5, admin.drive.member],
    ],
  )
  assert.deepEqual(
    (await writer.drive.invitations()).map(({ link }) => link),
    [undefined, undefined],
  )
  const { cloud } = await person(t, jet)
  for (const damaged of [brief.slice(0, -1), brief.slice(0, -60), brief.split('#')[0], brief.replace(/.{4}$/, 'aaaa')])
    await rejects(cloud.join(damaged), 'invalid', /incomplete/)
  await rejects((await person(t, await startJet(t))).cloud.join(brief), 'not-found', /Jet/)
  await admin.drive.uninvite(open[1])
  await rejects(cloud.join(withdrawn), 'revoked', /withdrawn/)
  clock.set(3700)
  await rejects(cloud.join(brief), 'expired', /expired/)
  await writer.drive.put('later', 'later')
  await rejects(cloud.join(brief), 'expired', /expired/)
  assert.deepEqual(await (await newDevice(t, jet, admin)).invitations(), [])
})

test('bad arguments are refused, and change nothing', async (t) => {
  const { jet, admin, writer } = await team(t)
  const { drive, cloud } = admin
  const calls = [
    () => cloud.createDrive({ name: 'x'.repeat(256) }),
    () => cloud.createDrive({ nmae: 'Team' }),
    () => cloud.openDrive('Team'),
    () => cloud.join(7),
    () => drive.invite(),
    () => drive.invite({ role: 'owner' }),
    () => drive.invite({ role: 'read', uses: 0 }),
    () => drive.invite({ role: 'read', uses: 1001 }),
    () => drive.invite({ role: 'read', expires: new Date(0) }),
    () => drive.setRole(writer.drive.member, 'boss'),
    () => drive.removeMember('write'),
    () => drive.uninvite('nothing'),
  ]
  for (const call of calls) await rejects(call(), 'invalid')
  const [stranger] = await teamOn(t, jet, [])
  await rejects(drive.removeMember(stranger.drive.member), 'not-found')
  await rejects((await connect(t, jet)).createDrive(), 'denied', /root/)
  assert.deepEqual([(await cloud.drives()).length, (await drive.members()).length], [1, 3])
})

test('a destroyed drive ends for all, and frees its room', async (t) => {
  const { jet, admin, writer, reader } = await team(t, SHORT_GRACE)
  await writer.drive.put('large', large('large'))
  const [link, revoked] = [await writer.drive.share('large'), countOf(reader.drive, 'revoked')]
  await admin.drive.destroy()
  await revoked.until(1)
  await rejects(writer.drive.put('a', 'a'), 'revoked', /destroyed/)
  await assert.rejects((await connect(t, jet)).fetch(link), ({ code }) => ['revoked', 'not-found'].includes(code))
  await until(() => jet.blocks().length === 0)
  assert.deepEqual(await reader.cloud.drives(), [])
})

test('a drive counts against its maker’s quota, and each writer needs a pass of its own', async (t) => {
  const jet = await startJet(t, ['--upload-token', TOKEN])
  const pass = (sub, quota) => ({ token: signPass({ sub, quota, exp: Math.floor(Date.now() / 1000) + 600 }) })
  await rejects((await person(t, jet)).cloud.createDrive(), 'denied')
  const admin = await person(t, jet, pass('maker', 3 * MiB))
  admin.drive = await admin.cloud.createDrive()
  const [withPass, without] = [
    await newcomer(t, jet, admin, 'write', 'rich', pass('rich', 100 * MiB)),
    await newcomer(t, jet, admin, 'write'),
  ]
  await withPass.drive.put('first', noise(MiB))
  assert.equal((await without.drive.get('first')).size, MiB)
  for (const data of ['small', large('large')]) await rejects(without.drive.put('no', data), 'denied')
  await rejects(withPass.drive.put('too much', noise(3 * MiB, 1)), 'quota')
  await rejects(admin.cloud.store(noise(2.5 * MiB, 2)), 'quota')
  await withPass.cloud.store(noise(3 * MiB, 3))
})

test('a locked root opens with its password or key, and says what is wrong', async () => {
  const [root, key] = [generateRoot(), generateRoot()]
  const [byPassword, byKey] = [await lockRoot(root, { password: 'caf\u00e9' }), await lockRoot(root, { key })]
  assert.equal(await unlockRoot(` ${byPassword}\n`, { password: 'cafe\u0301' }), root)
  assert.equal(await unlockRoot(byKey, { key }), root)
  assert.notEqual(await lockRoot(root, { key }), byKey)
  await rejects(unlockRoot(byPassword, { password: 'cafe' }), 'denied', /password is wrong/)
  await rejects(unlockRoot(byKey, { key: root }), 'denied', /key is wrong/)
  await rejects(unlockRoot(byKey, { password: 'cafe' }), 'denied', /locked with a key/)
  const flipped = byKey.slice(0, 30) + (byKey[30] === 'a' ? 'b' : 'a') + byKey.slice(31)
  for (const damaged of [flipped, byKey.slice(0, -5)]) await rejects(unlockRoot(damaged, { key }), 'invalid', /damaged/)
  await rejects(unlockRoot(byKey.replace('scsafe1', 'scsafe2'), { key }), 'unsupported')
  for (const options of [{}, { password: '' }, { password: 'a', key }])
    await rejects(lockRoot(root, options), 'invalid')
})
