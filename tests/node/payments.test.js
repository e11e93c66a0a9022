// Clouds paying a Jet, on a real EVM.

import assert from 'node:assert/strict'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { Cloud, generateRoot } from 'safecloud-wasm'
import { encodeAbiParameters, keccak256, toHex } from 'viem'
import {
  blockCost,
  chainFor,
  cuttable,
  malleated,
  newAccount,
  PRICES,
  paidOwner,
  payWith,
  SBX,
  startPaidJet,
  viemClaim,
  walletOf,
} from '../support/chain.js'
import { connect, ownerOnJet } from '../support/cloud.js'
import { startDrop, startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { assertBytes, KiB, MiB, noise, rejects, temporaryFolder, until } from '../support/util.js'
import { encodeClaim, hex, REPLY, REQUEST, split, tapProxy, varint } from '../support/wire.js'

const DAY = 86_400_000
const CHUNK = blockCost(256 * KiB)

async function sharedFile(t, size, flags) {
  const owner = await paidOwner(t, flags)
  const bytes = noise(size)
  const file = await owner.cloud.store(bytes)
  return { ...owner, bytes, file, grant: await owner.cloud.grant(file) }
}

test('a paid Jet publishes its prices, and gives no work to a Cloud that cannot pay', async (t) => {
  const { chain, jet, root, grant, file } = await sharedFile(t, 1000)
  const [guest, owner] = [await connect(t, jet), await connect(t, jet, { root })]
  const { prices, token, contract, account, chainId } = await guest.terms()
  assert.deepEqual(
    [prices, token, contract, account, chainId],
    [PRICES, chain.token.address, chain.rail.address, jet.account.address, chain.id],
  )
  assert.deepEqual((await jet.status()).payment.prices, { serve: '1000000000000', store: '100000000000' })

  await rejects(guest.fetch(grant), 'payment', /costs 1028000 units.*1000000000000 units for a GB served/)
  await rejects(owner.store('more'), 'payment', /100000000000 for a GB stored/)
  assert.equal((await guest.stat(grant)).size, 1000)
  const payer = await chain.payer()
  for (const wrong of [{ token: payer.address }, { chainId: 1 }])
    await rejects(
      (await connect(t, jet, { payment: payWith(chain, payer, wrong) })).fetch(grant),
      'payment',
      /not what `payment` names/,
    )
  for (const wrong of [
    { budget: 1.5 },
    { budget: undefined },
    { token: 'x' },
    { key: undefined },
    { wallet: {} },
    { other: 1 },
  ])
    await rejects(Cloud.connect({ jet: jet.url, payment: payWith(chain, payer, wrong) }), 'invalid')
  await owner.delete(file)
})

test('a free Jet takes nothing from a Cloud that could pay', async (t) => {
  const { jet, root } = await ownerOnJet(t)
  const cloud = await connect(t, jet, {
    root,
    payment: { key: newAccount().key, token: newAccount().address, budget: 5 },
  })
  const file = await cloud.store('free')
  assert.equal(await (await cloud.fetch(file)).text(), 'free')
  assert.deepEqual(
    [await cloud.terms(), await cloud.renew(file), cloud.spending],
    [undefined, undefined, { paid: 0n, left: 5n }],
  )
  assert.equal((await cloud.health(file)).lease, undefined)
})

test('a key signs for the bytes that came, to the unit, and stops at its budget', async (t) => {
  const { chain, jet, cloud, payer, bytes, grant } = await sharedFile(t, 40 * MiB + 5)
  const stored = cloud.spending.paid / 100n / 31n
  assert(stored >= bytes.length && stored < bytes.length + 20_000, 'a store pays for 30 days, and one for the upload')

  const reader = await chain.payer()
  const cost = 160n * CHUNK + blockCost(5)
  const guest = await connect(t, jet, { payment: payWith(chain, reader, { budget: cost + 10n * CHUNK }) })
  await assertBytes(guest.fetch(grant), bytes)
  assert.deepEqual(guest.spending, { paid: cost, left: 10n * CHUNK })
  await rejects(guest.fetch(grant), 'payment', /budget/)
  await guest.pay()
  assert(guest.spending.paid <= cost + 10n * CHUNK)
  await until(async () => (await chain.spentOn(reader, jet.account)) === guest.spending.paid)

  const poor = await connect(t, jet, { root: generateRoot(), payment: payWith(chain, payer, { budget: 10n ** 9n }) })
  await rejects(poor.store(bytes), 'payment', /budget/)
  assert.equal(poor.spending.paid, 0n)
})

test('a wallet is asked once for a whole read, and a refusal is one prompt too', async (t) => {
  const { chain, jet, bytes, grant } = await sharedFile(t, 20 * MiB + 5)
  const wallet = walletOf(chain, await chain.payer())
  const guest = await connect(t, jet, { payment: { wallet, token: chain.token.address, budget: SBX } })
  wallet.refuses = true
  await rejects(guest.fetch(grant), 'payment', /User rejected/)
  assert.deepEqual([wallet.prompts.length, guest.spending], [1, { paid: 0n, left: SBX }])

  wallet.refuses = false
  await assertBytes(guest.fetch(grant), bytes)
  assert.deepEqual([wallet.prompts.length, guest.spending.paid], [2, 80n * CHUNK + blockCost(5)])

  const owner = await connect(t, jet, {
    root: generateRoot(),
    payment: { wallet, token: chain.token.address, budget: SBX },
  })
  await owner.store(bytes)
  assert.equal(wallet.prompts.length, 4, 'one for the upload, and one for its time')
})

test('Clouds of one payer share a line, through a crash of the Jet', async (t) => {
  const { chain, jet, bytes, grant } = await sharedFile(t, 8 * MiB, ['--credit', String(12n * CHUNK)])
  const payer = await chain.payer()
  const clouds = await Promise.all([1, 2, 3].map(() => connect(t, jet, { payment: payWith(chain, payer) })))
  const readAll = () => Promise.all(clouds.map((cloud) => assertBytes(cloud.fetch(grant), bytes)))
  await readAll()
  assert.deepEqual(
    clouds.map((cloud) => cloud.spending.paid),
    Array(3).fill(32n * CHUNK),
  )
  await jet.restart()
  await readAll()
  const paid = clouds.reduce((sum, cloud) => sum + cloud.spending.paid, 0n)
  assert(paid <= 192n * CHUNK && paid >= 160n * CHUNK)
  await until(async () => (await chain.spentOn(payer, jet.account)) === paid)
})

/** A Jet that gives no credit, and a Cloud whose claims the test makes itself. */
async function payingByHand(t) {
  const { chain, jet, grant } = await sharedFile(t, 256 * KiB, ['--credit', '0', '--settle-every', '1h'])
  const proxy = await startProxy(t, jet)
  const { sent, ask } = tapProxy(proxy)
  const guest = await connect(t, proxy)
  await rejects(guest.fetch(grant), 'payment')
  const read = async () => (await ask(REQUEST.read, sent.find(({ kind }) => kind === REQUEST.read).rest)).kind
  const meter = (payer) => ask(REQUEST.meter, hex(payer.address), Buffer.alloc(32, 1))
  const pay = async (payer, claim, from) => {
    await meter(payer)
    return ask(REQUEST.pay, encodeClaim(await claim), varint(from))
  }
  const restart = () => jet.restart().then(() => guest.stat(grant))
  return { chain, jet, ask, read, meter, pay, restart }
}

const pendingOn = async (chain) => Number((await chain.client.request({ method: 'txpool_status' })).pending)

test('a bad claim gets no work', async (t) => {
  const { chain, jet, ask, read, meter, pay, restart } = await payingByHand(t)
  const refused = async (reason, ...payment) => {
    const { kind, text } = await pay(...payment)
    assert.deepEqual([kind, await read()], [REPLY.failed, REPLY.due], String(reason))
    assert.match(text, reason)
    assert.match(text, /charges 1000000000000 units/)
  }

  const [payer, other] = [await chain.payer(), newAccount()]
  const claim = (max, changes, by = payer) => viemClaim(chain, by, jet.account, max, changes)
  const first = await claim(CHUNK)
  await meter(payer)
  const race = await Promise.all(Array.from({ length: 8 }, () => ask(REQUEST.pay, encodeClaim(first), varint(0))))
  assert.equal(race.filter(({ kind }) => kind === REPLY.done).length, 1)
  const reads = await Promise.all(Array.from({ length: 8 }, read))
  assert.equal(reads.filter((kind) => kind === REPLY.chunk).length, 1)

  const next = 2n * CHUNK
  const now = BigInt(Math.floor(Date.now() / 1000))
  await refused(/above the last/, payer, first, 0)
  await refused(/above the last/, payer, claim(CHUNK - 1n), CHUNK)
  await refused(/has moved/, payer, claim(next), 0)
  await refused(/expired/, payer, claim(next, { exp: now - 5n }), CHUNK)
  await refused(/too soon/, payer, claim(next, { exp: now + 60n }), CHUNK)
  await refused(/not valid yet/, payer, claim(next, { nbf: now + 600n }), CHUNK)
  await refused(/another chain/, payer, claim(next, { chainId: 1 }), CHUNK)
  await refused(/another contract/, payer, claim(next, { contract: other.address }), CHUNK)
  await refused(/another token/, payer, claim(next, { token: other.address }), CHUNK)
  await refused(/only recipient/, payer, claim(next, { recipient: other.address }), CHUNK)
  await refused(/line must be/, payer, claim(next, { line: 0n }), CHUNK)
  await refused(/from 1 to/, payer, claim(0n), CHUNK)
  await refused(/not signed/, payer, malleated(await claim(next)), CHUNK)
  await refused(/not signed/, payer, claim(next, { payer: payer.address }, other), CHUNK)
  await refused(/another payer/, payer, claim(next, {}, other), CHUNK)
  const [poor, wary, closed] = [await chain.payer(5n), await chain.payer(SBX, 5n), await chain.payer()]
  await chain.rail.write(closed, 'lineClose', closed.address, BigInt(jet.account.address))
  await refused(/add funds/, poor, claim(CHUNK, {}, poor), 0)
  await refused(/approve more/, wary, claim(CHUNK, {}, wary), 0)
  await refused(/closed/, closed, claim(CHUNK, {}, closed), 0)

  await restart()
  assert.match((await pay(payer, first, 0)).text, /above the last/)
  assert.equal((await pay(payer, claim(next), CHUNK)).kind, REPLY.done)
  assert.equal(await read(), REPLY.chunk)
})

test('a claim that the chain shows as drawn counts only if the Jet itself drew it', async (t) => {
  const { chain, jet, read, meter, pay, restart } = await payingByHand(t)
  const [cheat, honest] = [await chain.payer(), await chain.payer()]
  await pay(cheat, viemClaim(chain, cheat, jet.account, 1n), 0)
  const unfunded = await viemClaim(chain, cheat, jet.account, 5n * SBX)
  assert.match((await pay(cheat, unfunded, 1)).text, /add funds/)
  // As OpenClaiming would have it after the payer drew in a token of its own. `_lines` is the rail's third slot.
  const slot = (...pair) => keccak256(encodeAbiParameters([{ type: 'uint256' }, { type: 'uint256' }], pair.map(BigInt)))
  const spent = [slot(jet.account.address, slot(cheat.address, 2)), toHex(5n * SBX, { size: 32 })]
  await chain.client.request({ method: 'anvil_setStorageAt', params: [chain.rail.address, ...spent] })
  assert.match((await pay(cheat, unfunded, 1)).text, /drawn on the line already/)
  assert.equal(await read(), REPLY.due)

  await until(async () => (await jet.metric('settlement_rounds_total')) > 0)
  await chain.client.request({ method: 'evm_setAutomine', params: [false] })
  void pay(honest, viemClaim(chain, honest, jet.account, SBX), 0)
  await until(async () => (await pendingOn(chain)) > 0)
  await jet.kill()
  await chain.client.request({ method: 'evm_setAutomine', params: [true] })
  await chain.client.request({ method: 'evm_mine' })
  await until(async () => (await chain.balanceOf(honest)) === 0n)
  await restart()
  await meter(honest)
  await until(async () => (await read()) === REPLY.chunk)
})

test('a transaction that is stuck is replaced, at higher fees', async (t) => {
  const { chain, jet, grant, payer: owner, cloud } = await sharedFile(t, 256 * KiB)
  const payer = await chain.payer()
  await until(async () => (await chain.spentOn(owner, jet.account)) === cloud.spending.paid)
  await chain.client.request({ method: 'evm_setAutomine', params: [false] })
  const maxFeePerGas = 3n * (await chain.client.getGasPrice())
  const hash = await chain.client.sendTransaction({ account: jet.account, to: chain.bank, maxFeePerGas })
  await (await connect(t, jet, { payment: payWith(chain, payer) })).fetch(grant)
  await until(async () => !(await chain.client.request({ method: 'eth_getTransactionByHash', params: [hash] })))
  await chain.client.request({ method: 'evm_mine' })
  await until(async () => (await chain.balanceOf(payer)) === SBX - CHUNK)
})

test('a Jet that overstates gets no signature for it', async (t) => {
  const { chain, jet, grant } = await sharedFile(t, 256 * KiB)
  const lie = async (statement) => {
    const wallet = walletOf(chain, await chain.payer())
    const down = (frame) => {
      const { id, kind } = split(frame)
      if (kind === REPLY.statement) return Buffer.concat([id, Buffer.of(kind), ...statement])
      if (kind === REPLY.due || kind === REPLY.chunk) return Buffer.concat([id, Buffer.of(REPLY.due), varint(SBX / 2n)])
    }
    const guest = await connect(t, await startProxy(t, jet, { down }), {
      payment: { wallet, token: chain.token.address, budget: SBX, prepay: 0 },
    })
    const error = await guest.fetch(grant).catch((error) => error)
    assert.equal(error.code, 'payment')
    return [error.message, wallet.prompts.map(({ max }) => BigInt(max))]
  }
  const [noClaim, zero] = [Buffer.of(0), varint(0)]
  const inflatedTotal = await lie([noClaim, varint(SBX / 2n), zero, zero])
  assert.match(inflatedTotal[0], /faulty or dishonest/)
  assert.deepEqual(inflatedTotal[1], [])
  const inflatedUse = await lie([noClaim, zero, zero, varint(SBX / 2n)])
  assert.match(inflatedUse[0], /more than this Cloud has counted/)
  assert.deepEqual(inflatedUse[1], [CHUNK])
})

test('a chain that is down gives no free service, and loses no claim', async (t) => {
  const chain = await chainFor(t)
  const gate = await cuttable(t, chain)
  const jet = await startPaidJet(t, chain, ['--credit', String(4n * CHUNK)], { rpc: gate.url })
  const [payer, bytes] = [await chain.payer(), noise(4 * MiB)]
  const cloud = await connect(t, jet, { root: generateRoot(), payment: payWith(chain, payer) })
  const file = await cloud.store(bytes)
  const [before, grant] = [cloud.spending.paid, await cloud.grant(file)]

  gate.cut()
  await assertBytes(cloud.fetch(file, { end: 512 * KiB }), bytes.subarray(0, 512 * KiB))
  await rejects(cloud.fetch(file), 'payment', /chain cannot be reached/)
  await rejects(
    (await connect(t, jet, { payment: payWith(chain, await chain.payer()) })).fetch(grant),
    'payment',
    /chain cannot be reached/,
  )
  assert((await jet.metric('served_bytes_total')) <= 4 * (256 * KiB + 28))
  cloud.close()

  await jet.restart()
  gate.isUp = true
  await until(async () => (await chain.spentOn(payer, jet.account)) === before + 2n * CHUNK)
})

test('settlement that a crash cut short is done once', async (t) => {
  const { chain, jet, grant, payer: owner, cloud } = await sharedFile(t, 256 * KiB)
  const payers = [await chain.payer(), await chain.payer(), await chain.payer()]
  await until(async () => (await chain.spentOn(owner, jet.account)) === cloud.spending.paid)
  await chain.client.request({ method: 'evm_setAutomine', params: [false] })
  for (const payer of payers) await (await connect(t, jet, { payment: payWith(chain, payer) })).fetch(grant)
  await until(async () => (await pendingOn(chain)) > 0)
  await jet.restart()
  await chain.client.request({ method: 'evm_mine' })
  await chain.client.request({ method: 'evm_setAutomine', params: [true] })
  for (const payer of payers) await until(async () => (await chain.balanceOf(payer)) === SBX - CHUNK)
  const rounds = await jet.metric('settlement_rounds_total')
  await until(async () => (await jet.metric('settlement_rounds_total')) > rounds + 2)
  assert.deepEqual(await Promise.all(payers.map(chain.balanceOf)), Array(3).fill(SBX - CHUNK))
})

test("a Jet that has lost its index is paid again, on the chain's word", async (t) => {
  const { chain, jet, payer, cloud, root } = await sharedFile(t, 1000)
  await until(async () => (await chain.spentOn(payer, jet.account)) === cloud.spending.paid)
  await jet.kill()
  for (const suffix of ['', '-wal', '-shm']) rmSync(join(jet.data, `index.sqlite${suffix}`), { force: true })
  await jet.restart()
  await rejects(
    (await connect(t, jet, { root, payment: payWith(chain, payer) })).store('again'),
    'payment',
    /payment.rpc/,
  )
  const informed = await connect(t, jet, { root, payment: payWith(chain, payer, { rpc: chain.url }) })
  await informed.store('again')
  await until(async () => (await chain.spentOn(payer, jet.account)) === cloud.spending.paid + informed.spending.paid)
})

test('when paid time runs out a file shows its grace period, can be renewed, and is otherwise deleted', async (t) => {
  const [chain, data, root] = [await chainFor(t), temporaryFolder(t), generateRoot()]
  const free = await startJet(t, [], { data })
  const old = await (await connect(t, free, { root })).store('from before it charged')
  await free.kill()

  const jet = await startPaidJet(t, chain, ['--payment-grace', '10s', '--replicas', '1'], { data })
  await startDrop(t, jet.url)
  const cloud = await connect(t, jet, { root, payment: payWith(chain, await chain.payer()) })
  const sponsor = await connect(t, jet, { payment: payWith(chain, await chain.payer()) })
  const soon = () => ({ until: new Date(Date.now() + 700) })
  const [kept, lost] = [await cloud.store(noise(1000, 1), soon()), await cloud.store(noise(1000, 2), soon())]
  const { lease } = await until(() => cloud.health(kept).then((health) => health.status === 'yellow' && health))
  assert.equal(lease.keptUntil - lease.paidUntil, 10_000)
  await assertBytes(cloud.fetch(kept), noise(1000, 1))

  const [grant, later] = [await cloud.grant(kept), new Date(Date.now() + 10 * DAY)]
  assert.deepEqual((await sponsor.renew(grant, { until: later })).paidUntil, later)
  const { paid } = sponsor.spending
  assert(paid > 1000n * 100n * 10n && paid < 2000n * 100n * 10n)
  await sponsor.renew(grant, { until: later })
  assert.equal(sponsor.spending.paid, paid, 'time that is paid for costs nothing')
  assert.equal((await cloud.health(kept)).status, 'green')
  await rejects(cloud.renew(kept, { until: new Date(0) }), 'invalid')

  await until(async () => (await cloud.list()).length === 2)
  await rejects(cloud.stat(lost), 'not-found')
  assert.deepEqual(
    (await cloud.list()).map(({ id }) => id),
    [old.id, kept.id],
  )
})

test('a Jet that charges only for serving keeps files with no lease to run out', async (t) => {
  const chain = await chainFor(t)
  const jet = await startPaidJet(t, chain, [], { prices: { ...PRICES, store: 0n } })
  const owner = await connect(t, jet, { root: generateRoot() })
  const file = await owner.store(noise(1000))
  assert.equal((await owner.health(file)).lease, undefined)
  await rejects(owner.fetch(file), 'payment')
})

test('a Jet that hides a claim and shows it later is not paid twice', async (t) => {
  const { chain, jet, grant } = await sharedFile(t, 256 * KiB)
  const [payer, [zero, seen]] = [await chain.payer(), [varint(0), {}]]
  const wallet = walletOf(chain, payer)
  const proxy = await startProxy(t, jet, {
    up(frame) {
      if (split(frame).kind === REQUEST.pay) seen.pay = split(frame).id
    },
    down(frame) {
      const { id, kind } = split(frame)
      const answer = (kind, ...fields) => Buffer.concat([id, Buffer.of(kind), ...fields])
      if (seen.pay?.equals(id)) return answer(REPLY.failed, Buffer.of(9, 0))
      if (kind !== REPLY.statement || !seen.pay) return undefined
      // First that the line has moved on without it, and then that it is the base and paid for nothing.
      seen.statements = (seen.statements ?? 0) + 1
      if (seen.statements === 1) return answer(kind, Buffer.of(0), varint(1), varint(CHUNK), zero)
      const claim = split(frame).rest.subarray(0, 1 + encodeClaim(seen.any).length)
      return answer(kind, claim, varint(CHUNK), zero, varint(CHUNK))
    },
  })
  seen.any = await viemClaim(chain, payer, jet.account, 1n)
  const guest = await connect(t, proxy, { payment: { wallet, token: chain.token.address, budget: SBX, prepay: 0 } })
  await guest.fetch(grant)
  await guest.pay()
  assert.deepEqual([wallet.prompts.length, guest.spending], [1, { paid: CHUNK, left: SBX - CHUNK }])
})

test('a large claim is drawn on before it counts, and a line that is closed afterwards stops its meters', async (t) => {
  const { chain, jet, cloud, payer, file, grant } = await sharedFile(t, 4 * MiB, ['--settle-every', '1h'])
  assert.equal(await chain.spentOn(payer, jet.account), 0n)
  await cloud.renew(file, { until: new Date(Date.now() + 20 * 365 * DAY) })
  assert.equal(await chain.spentOn(payer, jet.account), cloud.spending.paid)

  const cheat = await chain.payer()
  const guest = await connect(t, jet, { payment: payWith(chain, cheat, { prepay: SBX }) })
  const reader = guest.stream(grant).getReader()
  await reader.read()
  await reader.cancel()
  assert.equal(guest.spending.paid, 16n * CHUNK)
  await chain.rail.write(cheat, 'lineClose', cheat.address, BigInt(jet.account.address))
  await jet.restart()
  await until(async () => (await jet.metric('settlement_rounds_total')) > 0)
  await rejects(guest.fetch(grant, { end: 1 }), 'payment')
})
