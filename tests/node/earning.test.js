// A Jet paying its Drops, and holding stakers to their word.

import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { test } from 'node:test'
import { promisify } from 'node:util'
import { verifyClaim } from 'safecloud-wasm'
import { toHex, zeroAddress } from 'viem'
import { binary } from '../../scripts/lib/build.js'
import {
  auditTree,
  cuttable,
  keyFile,
  malleated,
  newAccount,
  paidOwner,
  payWith,
  SBX,
  startPaidDrop,
  viemClaim,
} from '../support/chain.js'
import { connect } from '../support/cloud.js'
import { startDrop, startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, KiB, MiB, noise, rejects, until } from '../support/util.js'
import { encodeClaim, ORDER, split, varint } from '../support/wire.js'

const VOLUNTEERS = ['--no-local-drop', '--erasure', 'off']
const sum = (amounts) => amounts.reduce((total, amount) => total + amount, 0n)

/** Stops a Drop, and returns the claim that it prints. */
async function lastClaim(drop) {
  await drop.kill('SIGTERM')
  return JSON.parse(drop.log().match(/^claim (.*)/m)[1])
}

test('what Clouds paid is what the Jet and its Drops earned plus fees, to the unit', async (t) => {
  const { chain, jet, cloud, payer } = await paidOwner(t, [...VOLUNTEERS, '--audit-interval', '100ms'])
  const drops = [
    await startPaidDrop(t, chain, jet),
    await startPaidDrop(t, chain, jet, ['--price-serve', '7', '--price-store', '1000000000']),
  ]
  await startDrop(t, jet.url)
  const [reader, supply, bytes] = [await chain.payer(), await chain.token.read('totalSupply'), noise(12 * MiB + 1)]
  const guest = await connect(t, jet, { payment: payWith(chain, reader) })
  const file = await cloud.store(bytes)
  const earned = (drop) => chain.spentOn(jet.account, drop.account)
  for (const drop of drops) await until(async () => (await earned(drop)) > 0n)
  assert.equal(await jet.metric('served_bytes_total'), 0, 'so that was for holding')
  await assertBytes(cloud.fetch(file), bytes)
  await assertBytes(guest.fetch(await cloud.grant(file), { start: 5 * MiB }), bytes.subarray(5 * MiB))
  await until(async () => (await earned(drops[0])) > 500n * BigInt(256 * KiB))

  const claims = await Promise.all(drops.map(lastClaim))
  for (const claim of claims) assert.equal(await verifyClaim(claim), jet.account.address)
  // What was earned last is in a claim within a second, and drawn in the round after.
  await jet.kill('SIGTERM')
  await jet.restart()
  await until(async () => (await jet.metric('settlement_rounds_total')) > 1)

  const paid = cloud.spending.paid + guest.spending.paid
  assert.equal(2n * SBX - sum(await Promise.all([payer, reader].map(chain.balanceOf))), paid)
  const [own, fees, ...theirs] = await Promise.all(
    [jet.account, chain.treasury, ...drops.map((drop) => drop.account)].map(chain.balanceOf),
  )
  assert.equal(own - SBX + sum(theirs) + fees, paid)
  assert([own - SBX, fees, ...theirs].every((amount) => amount > 0n))
  for (const [index, drop] of drops.entries()) assert((await earned(drop)) >= BigInt(claims[index].message.max))
  assert.equal(await chain.token.read('totalSupply'), supply)
})

test('a Drop can draw on its claim without the Jet', async (t) => {
  const { chain, jet, cloud } = await paidOwner(t, [...VOLUNTEERS, '--settle-every', '1h'])
  const drop = await startPaidDrop(t, chain, jet, ['--price-store', '0'])
  await cloud.fetch(await cloud.store(noise(1000)))
  await until(() => drop.files().some((path) => path.endsWith('claims')))
  const { message, recipients, signature } = await lastClaim(drop)
  assert.equal(message.max, String(1028 * 500))
  await jet.kill()
  await chain.rail.write(
    chain.bank,
    'paymentsExecute',
    { ...message, rail: message.contract },
    recipients,
    signature,
    recipients[0],
    message.max,
    zeroAddress,
  )
  assert.equal(await chain.balanceOf(drop.account), 1028n * 495n)
})

test('a Drop takes no bad claim, and stops serving past its credit', async (t) => {
  const { chain, jet, cloud } = await paidOwner(t, [...VOLUNTEERS, '--settle-every', '1h'])
  const [account, gate, answers] = [newAccount(), await cuttable(t, chain), new Map()]
  let [socket, withholds] = [undefined, false]
  const proxy = await startProxy(t, jet, {
    up(frame, client) {
      socket = client
      const { id, kind, rest } = split(frame)
      answers.get(id.toString('hex'))?.(kind === 0 ? rest.toString() : 'taken')
      if (answers.has(id.toString('hex'))) return null
    },
    // A ping in place of each claim: the Jet takes its answer for a receipt.
    down: (frame) =>
      withholds && split(frame).kind === ORDER.pay
        ? Buffer.concat([split(frame).id, Buffer.of(ORDER.ping)])
        : undefined,
  })
  let drop = await startPaidDrop(t, chain, proxy, ['--price-store', '0'], { account, rpc: gate.url })
  const offer = async (claim) => {
    const [id, encoded] = [varint(1_000_000 + answers.size), encodeClaim(await claim)]
    socket.send(Buffer.concat([id, Buffer.of(ORDER.pay), encoded]))
    return new Promise((resolve) => answers.set(id.toString('hex'), resolve))
  }
  const claim = (max, changes, by = jet.account) => viemClaim(chain, by, account, max, changes)

  withholds = true
  const bytes = noise(40 * MiB)
  const file = await cloud.store(bytes)
  await assertBytes(cloud.fetch(file), bytes)
  await rejects(cloud.fetch(file), 'unavailable')

  const owed = 64n * BigInt(MiB) * 500n
  const refusals = [
    [/expired/, claim(owed, { exp: 5n })],
    [/another chain/, claim(owed, { chainId: 1 })],
    [/another token/, claim(owed, { token: chain.bank })],
    [/only recipient/, claim(owed, { recipient: chain.bank })],
    [/not signed/, malleated(await claim(owed))],
    [/not the Jet's own/, claim(owed, {}, await chain.payer())],
  ]
  for (const [reason, bad] of refusals) assert.match(await offer(bad), reason)
  gate.cut()
  assert.match(await offer(claim(owed)), /cannot be reached.*asks 500000000000 units/)
  await rejects(cloud.fetch(file, { start: 39 * MiB }), 'unavailable')
  gate.isUp = true
  assert.equal(await offer(claim(owed)), 'taken')
  await assertBytes(cloud.fetch(file), bytes)

  await drop.kill()
  drop = await startPaidDrop(t, chain, proxy, [], { account, store: drop.store })
  await cloud.fetch(file, { end: 1 })
  assert.match(await offer(claim(owed - 1n)), /below the last/)
  assert.match(await offer(claim(5n * SBX)), /add funds/)
  await chain.rail.write(jet.account, 'lineClose', jet.account.address, BigInt(account.address))
  assert.match(await offer(claim(5n * SBX + 1n)), /closed/)
})

test('a Drop says so when a Jet will not pay its price, and takes no block there', async (t) => {
  const { chain, jet, cloud } = await paidOwner(t, VOLUNTEERS)
  const dear = await startPaidDrop(t, chain, jet, ['--price-serve', String(10n ** 13n)])
  await until(() => dear.log().includes('the Jet pays at most 500000000000 units'))
  await rejects(cloud.store('anything'), 'unavailable')

  const free = await startJet(t, VOLUNTEERS)
  const unpaid = await startPaidDrop(t, chain, free)
  await rejects((await connect(t, free, { root: new Uint8Array(32) })).store('anything'), 'unavailable')
  await until(() => unpaid.log().includes('the Jet pays nothing'))
  assert.deepEqual([dear.blocks(), unpaid.blocks()], [[], []])
})

async function stakedDrop(t, chain, jet) {
  const account = await chain.payer(100n * SBX)
  const flags = ['--stakes', chain.stakes.address, '--wallet-key', keyFile(t, account)]
  const stake = async (...args) =>
    (await promisify(execFile)(binary, ['stake', '--chain-rpc', chain.url, ...flags, ...args])).stdout
  assert.match(await stake('deposit', String(100n * SBX)), /has 100000000000000000000 units staked; open challenges: 0/)
  const drop = await startPaidDrop(t, chain, jet, flags, { account })
  return Object.assign(drop, { stake, staked: async () => (await chain.stakes.read('stakes', account.address))[0] })
}

const untilStaked = (jet, count) =>
  until(async () => (await jet.status()).someDrops.filter((drop) => drop.staked).length === count)

test('a staked Drop is preferred; one that cheats is slashed and replaced, and an honest one is not', async (t) => {
  const { chain, jet, cloud } = await paidOwner(
    t,
    [...VOLUNTEERS, '--replicas', '2', '--audit-interval', '100ms', '--repair-grace', '500ms'],
    { window: 20n },
  )
  const [honest, cheater, plain] = [
    await stakedDrop(t, chain, jet),
    await stakedDrop(t, chain, jet),
    await startPaidDrop(t, chain, jet),
  ]
  await untilStaked(jet, 2)
  const bytes = noise(100 * 16 * KiB)
  const file = await cloud.store(bytes, { chunkSize: 16 * KiB })
  assert(plain.blocks().length < 0.6 * Math.min(honest.blocks().length, cheater.blocks().length))
  await until(async () => (await jet.metric('pledges_total')) >= honest.blocks().length + cheater.blocks().length)

  for (const block of cheater.blocks()) block.lose()
  await until(async () => (await chain.stakes.read('stakes', cheater.account.address))[2] === 1n)
  await until(() => cheater.log().includes('the stake is at risk'))
  assert.deepEqual(cheater.blocks(), [], 'repair gave it blocks to answer with')
  await chain.skip(21)
  await until(async () => (await cheater.staked()) === 0n)
  assert((await chain.balanceOf(jet.account)) > 50n * SBX)
  assert.equal(await honest.staked(), 100n * SBX)

  await until(async () => (await cloud.health(file)).status === 'green')
  await Promise.all([cheater.kill(), honest.kill()])
  await assertBytes(cloud.fetch(file), bytes)

  await assert.rejects(honest.stake('withdraw'), /needs `leave` first/)
  assert.match(await honest.stake('leave'), /free after 20/)
  await assert.rejects(honest.stake('withdraw'), /and its wait/)
  await chain.skip(86_400 + 21)
  assert.match(await honest.stake('withdraw'), /has 0 units/)
  assert((await chain.balanceOf(honest.account)) >= 100n * SBX)
})

test('a Jet that has a pledged block deleted, and then challenges for it, loses its bond', async (t) => {
  const { chain, jet, cloud } = await paidOwner(
    t,
    [...VOLUNTEERS, '--audit-interval', '100ms', '--settle-every', '1h'],
    { window: 20n },
  )
  const seen = {}
  const proxy = await startProxy(t, jet, {
    down(frame) {
      const { id, kind, rest } = split(frame)
      if (kind === ORDER.pledge)
        seen.order ??= { id, cid: rest.subarray(1, 33), until: rest.subarray(1 + 32 * rest[0]) }
      if (kind === ORDER.delete) seen.deleted = true
    },
    up(frame) {
      if (seen.order?.id.equals(split(frame).id)) seen.signature ??= split(frame).rest.subarray(2, 67)
    },
  })
  const drop = await stakedDrop(t, chain, proxy)
  const file = await cloud.store(noise(100 * KiB))
  await until(() => seen.signature)
  const block = drop
    .blocks()
    .find(({ digest }) => digest === seen.order.cid.toString('hex'))
    .read()
  await cloud.delete(file)
  await until(() => seen.deleted && drop.files().some((path) => path.endsWith('retired')))
  await jet.kill()

  const { root, pieces } = auditTree(block)
  const deadline = [...seen.order.until].reduceRight((value, byte) => value * 128n + BigInt(byte & 127), 0n)
  const pledge = { jet: jet.account.address, cid: toHex(seen.order.cid), root, pieces, until: deadline }
  await chain.fund(jet.account, 2n * SBX)
  await chain.token.write(jet.account, 'approve', chain.stakes.address, SBX)
  const before = await chain.balanceOf(drop.account)
  await chain.stakes.write(jet.account, 'challenge', drop.account.address, pledge, toHex(seen.signature), pieces - 1)
  await until(async () => (await chain.balanceOf(drop.account)) === before + SBX)
  await chain.skip(21)
  await assert.rejects(
    chain.stakes.write(jet.account, 'slash', drop.account.address, jet.account.address),
    /NoSuchChallenge/,
  )
  assert.deepEqual([await drop.staked(), await chain.balanceOf(jet.account)], [100n * SBX, SBX])
})

test('a staked Drop that vanishes is slashed', async (t) => {
  const { chain, jet, cloud } = await paidOwner(t, ['--audit-interval', '100ms'], { window: 20n, term: 12n })
  const drop = await stakedDrop(t, chain, jet)
  await cloud.store('pledged')
  await until(async () => (await jet.metric('pledges_total')) > 0)
  await drop.kill()
  await until(async () => (await chain.stakes.read('stakes', drop.account.address))[2] === 1n)
  await chain.skip(21)
  await until(async () => (await drop.staked()) === 0n)
})
