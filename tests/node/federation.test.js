// Several real Jets as peers.

import assert from 'node:assert/strict'
import { join } from 'node:path'
import { test } from 'node:test'
import { Cloud, generateRoot } from 'safecloud-wasm'
import { blockCost, chainFor, payWith, SBX, startPaidJet } from '../support/chain.js'
import { connect } from '../support/cloud.js'
import { addressOf, idOf, lineOfJets, untilPeers } from '../support/federation.js'
import { startLine } from '../support/line.js'
import { startDrop, startJet } from '../support/processes.js'
import { assertBytes, KiB, MiB, noise, rejects, sha256, temporaryFolder, until } from '../support/util.js'

const guestsOn = (t, jets) => Promise.all(jets.map((jet) => connect(t, jet)))
const anyOf = (jets) => ({ url: jets.map((jet) => jet.url) })
const TWICE = ['--jet-copies', '2']

test('in a line of five, what is stored at one end is read, shared, revoked and deleted anywhere', async (t) => {
  const [jets, root, bytes] = [await lineOfJets(t, 5), generateRoot(), noise(3 * MiB + 7)]
  const [home, away, guests] = [
    await connect(t, jets[0], { root }),
    await connect(t, jets[4], { root }),
    await guestsOn(t, jets),
  ]
  const file = await home.store(bytes, { name: 'far.bin' })
  const [whole, part] = [
    await home.grant(file, { delegable: true }),
    await home.grant(file, { scopes: [{ chunks: [2, 4] }] }),
  ]
  const [link, madeAway] = [await home.share(whole), await away.share(part)]

  await assertBytes(guests[4].fetch(link), bytes)
  await assertBytes(guests[2].fetch(madeAway, { start: 512 * KiB, end: MiB }), bytes.subarray(512 * KiB, MiB))
  await assertBytes(away.fetch(file.id), bytes)
  assert.deepEqual([await jets[4].metric('relayed_bytes_total'), jets[4].blocks()], [2 * (bytes.length + 13 * 28), []])
  assert.deepEqual([(await guests[3].stat(whole)).name, (await guests[3].health(whole)).canLose], ['far.bin', 0])
  const own = await away.store('here')
  for (const cloud of [home, away])
    assert.deepEqual(
      (await cloud.list()).map(({ id }) => id),
      [file.id, own.id],
    )
  await rejects((await connect(t, jets[4], { root: generateRoot() })).fetch(file.id), 'not-found')

  // By an issuer, and by the owner, each at a Jet that does not have the file.
  const below = await guests[1].grant(whole)
  await guests[1].revoke(below)
  await away.revoke(part)
  for (const guest of guests) {
    for (const ref of [below, part, madeAway])
      await rejects(guest.fetch(ref, { start: 512 * KiB, end: MiB }), 'revoked')
    await rejects(guest.stat(below), 'revoked')
    await assertBytes(guest.fetch(whole, { end: 9 }), bytes.subarray(0, 9))
  }
  for (const jet of jets) await until(async () => (await jet.metric('notices_total')) === 2)

  await away.delete(file)
  for (const guest of guests) await rejects(guest.fetch(whole), 'not-found')
  await until(() => jets[0].blocks().length === 0)
})

test('a folder with a long grant is read through a relay', async (t) => {
  const jets = await lineOfJets(t, 2)
  const files = Object.fromEntries(Array.from({ length: 100 }, (_, i) => [`${i}.txt`, `file ${i}`]))
  const owner = await connect(t, jets[0], { root: generateRoot() })
  const grant = await owner.grant(await owner.store({ files }))
  assert.equal(await (await (await connect(t, jets[1])).fetch(grant, { path: '42.txt' })).text(), 'file 42')
})

test('a Jet that was down learns what it missed before it serves again', async (t) => {
  const [jets, root] = [await lineOfJets(t, 3), generateRoot()]
  const [home, away] = [await connect(t, jets[0], { root }), await connect(t, jets[2], { root })]
  const file = await home.store('kept')
  const [revoked, fine] = [await home.grant(file), await home.grant(file)]
  await away.stat(file)
  await until(async () => (await jets[2].status()).peers === 2)
  await jets[0].kill()
  await away.revoke(revoked)
  // So it must come from a Jet that only heard of it.
  await until(async () => (await jets[1].metric('notices_total')) === 1)
  await jets[2].kill()

  await jets[0].restart()
  const guest = await connect(t, jets[0])
  await rejects(guest.fetch(revoked), 'revoked')
  assert.equal(await (await guest.fetch(fine)).text(), 'kept')
})

test('a download finishes when its Jet is killed, and the file outlives that Jet for good', async (t) => {
  const [jets, root, bytes] = [
    await lineOfJets(t, 4, [...TWICE, '--peer-grace', '2s']),
    generateRoot(),
    noise(48 * MiB),
  ]
  const owner = await connect(t, anyOf(jets), { root })
  const file = await owner.store(bytes)
  const [grant, dead] = [await owner.grant(file), await owner.grant(file)]
  const link = await owner.share(grant)
  await owner.revoke(dead)
  const [second, ...further] = jets.slice(1).filter((jet) => jet.blocks().length > 192)
  assert(second && further.length === 0)

  // One Cloud loses its own Jet, and the other the Jet behind its relay.
  const relay = jets.slice(1).find((jet) => jet.blocks().length === 0)
  const readers = [owner.stream(file), (await connect(t, relay)).stream(grant)].map((stream) => stream.getReader())
  const pieces = await Promise.all(readers.map(async (reader) => [(await reader.read()).value]))
  await jets[0].kill()
  for (const [index, reader] of readers.entries()) {
    for (let read = await reader.read(); !read.done; read = await reader.read()) pieces[index].push(read.value)
    assert.equal(sha256(Buffer.concat(pieces[index])), sha256(bytes))
  }
  assert.equal(owner.jet, `${jets[1].url}/`)

  await until(async () => (await second.metric('files_copied_total')) === 1)
  await second.kill()
  const [late, guest] = [await connect(t, anyOf(jets), { root }), await connect(t, anyOf(jets))]
  assert.deepEqual(
    (await late.list()).map(({ id }) => id),
    [file.id],
  )
  await assertBytes(guest.fetch(link), bytes)
  await rejects(guest.fetch(dead), 'revoked')
})

test('a store carries on at the next Jet, and a deletion reaches a copy that was away', async (t) => {
  const [jets, root, bytes] = [await lineOfJets(t, 3, TWICE), generateRoot(), noise(40 * MiB)]
  await untilPeers(jets[1], 2)
  const owner = await connect(t, anyOf(jets), { root })
  const file = await owner.store(bytes, { onProgress: ({ loaded }) => loaded > 0 && jets[0].kill() })
  await assertBytes((await connect(t, jets[2], { root })).fetch(file.id), bytes)
  assert.equal(await jets[2].metric('relayed_bytes_total'), 0)

  await jets[2].kill()
  await owner.delete(file)
  await jets[2].restart()
  assert.deepEqual(await (await connect(t, jets[2], { root })).list(), [])
  await until(() => jets[2].blocks().length === 0)
  await rejects(Cloud.connect({ jet: [] }), 'invalid')
  await rejects(Cloud.connect({ jet: [jets[0].url, jets[0].url] }), 'offline')
})

test('a Drop that moves to another Jet brings its blocks into service there, and goes home again', async (t) => {
  const flags = ['--no-local-drop', '--records-key', join(temporaryFolder(t), 'records.key')]
  const [jets, root, bytes] = [await lineOfJets(t, 2, flags), generateRoot(), noise(2 * MiB)]
  await startDrop(t, jets[0].url, ['--jet', jets[1].url])
  const owner = await connect(t, anyOf(jets), { root })
  const file = await owner.store(bytes)
  const link = await owner.share(await owner.grant(file))

  await jets[0].kill()
  const guest = await connect(t, jets[1])
  await assertBytes(
    until(() => guest.fetch(link).catch(() => {})),
    bytes,
  )
  assert.deepEqual(
    (await owner.list()).map(({ id }) => id),
    [file.id],
  )

  await jets[0].restart()
  await jets[0].untilDrops(1)
  await assertBytes(guest.fetch(link), bytes)
  assert((await jets[1].metric('relayed_bytes_total')) > bytes.length)
})

test("a Drop that moves to a Jet with a copy of its files counts as that Jet's holder", async (t) => {
  const [jets, bytes] = [await lineOfJets(t, 2, ['--no-local-drop', ...TWICE]), noise(MiB)]
  const [moving, staying] = [await startDrop(t, jets[0].url, ['--jet', jets[1].url]), await startDrop(t, jets[1].url)]
  const owner = await connect(t, anyOf(jets), { root: generateRoot() })
  const file = await owner.store(bytes)
  await Promise.all([jets[0].kill(), staying.kill()])
  await assertBytes(
    until(() => owner.fetch(file).catch(() => {})),
    bytes,
  )
  assert(moving.log().includes(`connected to ${jets[1].url}`))
})

test('a Drop that is away keeps what its first Jet may need, whatever another tells it to delete', async (t) => {
  const [jets, root, bytes] = [await lineOfJets(t, 2, ['--no-local-drop']), generateRoot(), noise(MiB)]
  await startDrop(t, jets[0].url, ['--jet', jets[1].url])
  const file = await (await connect(t, jets[0], { root })).store(bytes)
  await jets[0].kill()
  await jets[1].untilDrops(1)
  // A version shares every block, and its deletion concerns only the second Jet.
  const away = await connect(t, jets[1], { root })
  await away.delete(await away.store(bytes, { name: 'another name' }))
  await away.store('A Drop carries out its orders in turn.')

  await jets[0].restart()
  await jets[0].untilDrops(1)
  await assertBytes((await connect(t, jets[0], { root })).fetch(file), bytes)
})

test('an allow-list closes a federation, and by default a Jet listens only on loopback', async (t) => {
  const [friend, stranger] = [await startJet(t), await startJet(t)]
  const closed = await startJet(t, ['--allow-peer', await idOf(friend)])
  assert.match(await addressOf(closed), /^\/ip4\/127\.0\.0\.1\/tcp\/\d+\/p2p\/12D3/)
  const owner = await connect(t, closed, { root: generateRoot() })
  const grant = await owner.grant(await owner.store('members only'))

  const rejoin = async (jet) => {
    await jet.kill()
    return startJet(t, ['--peer', await addressOf(closed)], { data: jet.data })
  }
  const outside = await rejoin(stranger)
  await rejects((await connect(t, outside)).fetch(grant), 'not-found')
  assert.equal((await closed.status()).peers, 0)
  assert.equal(await (await (await connect(t, await rejoin(friend))).fetch(grant)).text(), 'members only')

  const refusals = [
    [['--peer', 'jet.example'], /--peer takes a multiaddr/],
    [['--allow-peer', 'x'], /--allow-peer takes/],
    [['--peer-listen', (await addressOf(closed)).split('/p2p/')[0]], /cannot listen for peers/],
    [['--jet-copies', '0'], /from 1 to 8/],
  ]
  for (const [flags, reason] of refusals) await assert.rejects(startJet(t, flags), reason)
})

test('a paid relay pays the Jet that has the file, to the unit', async (t) => {
  const chain = await chainFor(t)
  const [holder, relay] = await lineOfJets(t, 2, [], (flags) => startPaidJet(t, chain, flags))
  const [owner, reader, bytes] = [await chain.payer(), await chain.payer(), noise(40 * MiB + 3)]
  const cloud = await connect(t, holder, { root: generateRoot(), payment: payWith(chain, owner) })
  const grant = await cloud.grant(await cloud.store(bytes))
  await rejects((await connect(t, relay)).fetch(grant), 'payment', /charges 1000000000000 units/)
  assert.equal(await holder.metric('served_bytes_total'), 0)

  const guest = await connect(t, relay, { payment: payWith(chain, reader) })
  await assertBytes(guest.fetch(grant), bytes)
  const cost = 160n * blockCost(256 * KiB) + blockCost(3)
  assert.equal(guest.spending.paid, cost)
  await until(async () => (await chain.spentOn(reader, relay.account)) === cost)
  await until(async () => (await chain.spentOn(relay.account, holder.account)) === cost)
  assert.equal(await chain.balanceOf(reader), SBX - cost)

  const free = await startJet(t, ['--peer', await addressOf(holder)])
  await rejects((await connect(t, free)).fetch(grant), 'payment', /this one cannot pay it/)
})

test("a copy on a paid Jet has its file's lease, and can be renewed there", async (t) => {
  const chain = await chainFor(t)
  const jets = await lineOfJets(t, 2, TWICE, (flags) => startPaidJet(t, chain, flags))
  const options = { root: generateRoot(), payment: payWith(chain, await chain.payer()) }
  const [first, second] = [await connect(t, jets[0], options), await connect(t, jets[1], options)]
  const file = await first.store('twice')
  assert.deepEqual((await second.health(file)).lease, (await first.health(file)).lease)
  const later = new Date(Date.now() + 90 * 86_400_000)
  await second.renew(file, { until: later })
  assert.deepEqual((await first.health(file)).lease.paidUntil, later)
})

test('a peer that goes silent is given up once, is waited for no more, and is taken back when it answers', async (t) => {
  const [jets, root] = [await lineOfJets(t, 3, TWICE), generateRoot()]
  const [cloud, silent] = [await connect(t, jets[0], { root }), jets[1]]
  await untilPeers(jets[0], 2)
  const drive = await cloud.drive('test')
  await drive.put('note', 'before')
  const files = await Promise.all([...'abcdefgh'].map((text) => cloud.store(text)))

  process.kill(silent.pid(), 'SIGSTOP')
  await drive.put('note', 'after')
  for (const file of files) await cloud.delete(file)
  assert.equal((await jets[0].status()).peers, 1)
  await (await cloud.drive('new')).put('note', 'in a new drive')
  assert.equal(jets[0].log().match(/gone silent/g).length, 1)

  process.kill(silent.pid(), 'SIGCONT')
  await untilPeers(jets[0], 2)
  const there = await connect(t, silent, { root })
  await until(async () => (await there.list()).length === 0)
  assert.equal(await (await (await there.drive('test')).get('note')).text(), 'after')
})

test('a peer whose one answer takes seconds on a slow line is not taken for silent', async (t) => {
  const far = await startJet(t)
  const [address, bytes] = [await addressOf(far), noise(MiB)]
  const port = address.match(/tcp\/(\d+)/)[1]
  const line = await startLine(t, { url: `http://127.0.0.1:${port}` }, { rate: 200_000 })
  const near = await startJet(t, ['--peer', address.replace(`tcp/${port}`, `tcp/${new URL(line.url).port}`)])
  const owner = await connect(t, far, { root: generateRoot() })
  const grant = await owner.grant(await owner.store(bytes, { chunkSize: MiB }))
  await assertBytes((await connect(t, near)).fetch(grant), bytes)
  assert(line.delivered.down > MiB)
  assert.doesNotMatch(near.log() + far.log(), /gone silent/)
})
