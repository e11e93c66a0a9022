// Claims offline, and the contracts by themselves.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { signClaim, verifyClaim } from 'safecloud-wasm'
import { recoverTypedDataAddress, zeroAddress } from 'viem'
import {
  auditTree,
  chainFor,
  malleated,
  newAccount,
  PAYMENT_TYPES,
  SBX,
  viemClaim,
  walletOf,
} from '../support/chain.js'
import { noise, rejects, sha256 } from '../support/util.js'

const vectors = JSON.parse(readFileSync(new URL('../vectors/claims.json', import.meta.url)))
const known = vectors.claims.map((claim) => ({ ...claim, domain: vectors.domain }))

test('the known claims verify, and any change to one does not', async () => {
  for (const claim of known) assert.equal(await verifyClaim(claim), claim.message.payer)
  const [claim, other] = [known[1], newAccount().address]
  const changed = (changes) => ({ ...claim, message: { ...claim.message, ...changes } })
  const forgeries = [
    ...['payer', 'token', 'contract'].map((field) => changed({ [field]: other })),
    ...['max', 'line', 'nbf', 'exp'].map((field) => changed({ [field]: BigInt(claim.message[field]) + 1n })),
    ...[{ chainId: 1 }, { name: 'Other' }, { version: '2' }, { verifyingContract: other }].map((domain) => ({
      ...claim,
      domain: { ...claim.domain, ...domain },
    })),
    { ...claim, recipients: [other] },
    { ...claim, signature: `${claim.signature.slice(0, -2)}01` },
    { ...claim, signature: `0x${'00'.repeat(64)}1b` },
    malleated(claim),
  ]
  for (const forgery of forgeries) await rejects(verifyClaim(forgery), 'payment')

  const mistyped = claim.message.payer.replace('Bc', 'bc')
  const malformed = [
    undefined,
    {},
    changed({ max: 1.5 }),
    changed({ max: -1 }),
    changed({ max: '1e3' }),
    changed({ max: 2n ** 256n }),
    changed({ payer: mistyped }),
    { ...claim, signature: '0x00' },
    { ...claim, recipients: Array(65).fill(other) },
  ]
  for (const given of malformed) await rejects(verifyClaim(given), 'invalid')
})

test("viem and Safecloud make the same signatures, and take each other's", async (t) => {
  const [chain, payer, payee] = [await chainFor(t), newAccount(), newAccount()]
  const terms = {
    chainId: chain.id,
    contract: chain.rail.address,
    token: chain.token.address,
    recipient: payee.address,
  }
  for (const max of [1n, 2n ** 64n + 1n, 2n ** 120n]) {
    const theirs = await viemClaim(chain, payer, payee, max)
    assert.equal(await verifyClaim(theirs), payer.address)
    for (const signer of [{ key: payer.key }, { wallet: walletOf(chain, payer) }]) {
      const ours = await signClaim({ ...signer, ...terms, max })
      assert.deepEqual(ours, theirs)
      assert.equal(
        await recoverTypedDataAddress({ ...ours, types: PAYMENT_TYPES, primaryType: 'Payment' }),
        payer.address,
      )
    }
  }
  await rejects(signClaim({ key: payer.key, ...terms, max: 0 }), 'invalid', /1 to 2\^120/)
  await rejects(signClaim({ key: '0x00', ...terms, max: 1 }), 'invalid', /private key/)
  await rejects(
    verifyClaim(await signClaim({ key: payer.key, ...terms, max: 1, expires: new Date(1e12) })),
    'payment',
    /expired/,
  )
  await rejects(verifyClaim(await viemClaim(chain, payer, payee, 1n, { nbf: 2n ** 40n })), 'payment', /not valid yet/)
})

test('the rail pays a claim once, up to its maximum, and only while it is good', async (t) => {
  const chain = await chainFor(t)
  const [payer, payee] = [await chain.payer(), newAccount()]
  const draw = ({ message, recipients, signature }, amount, recipient = payee.address, hook = zeroAddress) =>
    chain.rail.write(
      chain.bank,
      'paymentsExecute',
      { ...message, rail: message.contract },
      recipients,
      signature,
      recipient,
      amount,
      hook,
    )
  const claim = await viemClaim(chain, payer, payee, 1000n)

  await draw(claim, 600n)
  assert.deepEqual([await chain.balanceOf(payee), await chain.balanceOf(chain.treasury)], [594n, 6n])
  assert.deepEqual(await chain.rail.read('lines', payer.address, claim.message.line), [0n, 600n, true, false])
  assert.equal(await chain.rail.read('lineAvailable', payer.address, claim.message.line, 1000n), 400n)
  assert.equal(await chain.rail.read('lineAvailable', payer.address, claim.message.line, 0n), 2n ** 256n - 601n)
  const refusals = {
    NotAvailable: [() => draw(claim, 401n), () => draw(claim, 0n)],
    NotARecipient: [
      () => draw(claim, 1n, chain.bank),
      () => draw({ ...claim, recipients: [chain.bank] }, 1n, chain.bank),
    ],
    HooksUnsupported: [() => draw(claim, 1n, payee.address, chain.bank)],
    ECDSAInvalidSignatureS: [() => draw(malleated(claim), 1n)],
    NotSignedByPayer: [async () => draw(await viemClaim(chain, payer, payee, 1000n, { chainId: 1 }), 1n)],
    WrongContract: [async () => draw(await viemClaim(chain, payer, payee, 1000n, { contract: chain.bank }), 1n)],
    WrongToken: [async () => draw(await viemClaim(chain, payer, payee, 1000n, { token: chain.bank }), 1n)],
    WrongLine: [
      async () => draw(await viemClaim(chain, payer, payee, 1000n, { recipient: payer.address }), 1n, payer.address),
    ],
    OutOfTime: [{ exp: 1n }, { nbf: 2n ** 40n }].map(
      (times) => async () => draw(await viemClaim(chain, payer, payee, 1000n, times), 1n),
    ),
    NotClosable: [
      () => chain.rail.write(chain.bank, 'lineClose', payer.address, claim.message.line),
      () => chain.rail.write(payer, 'lineClose', payer.address, 0n),
    ],
  }
  for (const [reason, attempts] of Object.entries(refusals))
    for (const attempt of attempts) await assert.rejects(attempt(), new RegExp(reason))

  await chain.rail.write(payer, 'lineClose', payer.address, claim.message.line)
  await assert.rejects(draw(claim, 1n), /NotAvailable/)
})

test('a staker who answers takes the bond, one who does not is slashed, and nobody leaves early', async (t) => {
  const chain = await chainFor(t)
  const { stakes, token } = chain
  const [staker, jet] = [await chain.payer(100n * SBX), await chain.payer(200n * SBX)]
  for (const account of [staker, jet]) await token.write(account, 'approve', stakes.address, 1000n * SBX)
  await assert.rejects(stakes.write(staker, 'deposit', SBX), /BelowMinimum/)
  await stakes.write(staker, 'deposit', 100n * SBX)

  const block = noise(5 * 4096 + 28)
  const { root, pieces, show } = auditTree(block)
  const pledge = {
    jet: jet.address,
    cid: `0x${sha256(block)}`,
    root,
    pieces,
    until: (await chain.client.getBlock()).timestamp + 86_400n,
  }
  const types = {
    Pledge: Object.entries({ jet: 'address', cid: 'bytes32', root: 'bytes32', pieces: 'uint32', until: 'uint64' }).map(
      ([name, type]) => ({ name, type }),
    ),
  }
  const domain = { name: 'SafecloudStakes', version: '1', chainId: chain.id, verifyingContract: stakes.address }
  const signature = await staker.signTypedData({ domain, types, primaryType: 'Pledge', message: pledge })
  const challenge = (piece, changes = {}, by = jet) =>
    stakes.write(by, 'challenge', staker.address, { ...pledge, ...changes }, signature, piece)
  const answer = (shown) => stakes.write(staker, 'answer', staker.address, jet.address, ...shown)
  const slash = () => stakes.write(jet, 'slash', staker.address, jet.address)

  await assert.rejects(challenge(0, { root: pledge.cid }), /NotPledged/)
  await assert.rejects(challenge(0, {}, chain.bank), /NotPledged/)
  await assert.rejects(challenge(pieces), /NoSuchPiece/)
  for (let piece = 0; piece < pieces; piece++) {
    await challenge(piece)
    await assert.rejects(challenge(piece), /AlreadyChallenged/)
    await assert.rejects(slash(), /TooEarly/)
    await assert.rejects(answer(show((piece + 1) % pieces)), /WrongPiece/)
    await answer(show(piece))
  }
  // Six bonds, each twice the last.
  assert.deepEqual([await chain.balanceOf(staker), await chain.balanceOf(jet)], [63n * SBX, 137n * SBX])
  await assert.rejects(slash(), /NoSuchChallenge/)

  await assert.rejects(stakes.write(staker, 'withdraw'), /TooEarly/)
  await stakes.write(staker, 'unstake')
  await chain.skip(86_000)
  await challenge(2)
  await assert.rejects(stakes.write(staker, 'withdraw'), /TooEarly/)
  await chain.skip(10_000)
  await assert.rejects(stakes.write(staker, 'withdraw'), /TooEarly/, 'not while a challenge is open')
  await assert.rejects(answer(show(2)), /TooLate/)
  await slash()
  await assert.rejects(challenge(0), /TooLate/)
  const balances = await Promise.all([jet, chain.treasury, stakes.address].map(chain.balanceOf))
  assert.deepEqual(balances, [187n * SBX, 50n * SBX, 0n])
  await chain.fund(staker, 100n * SBX)
  await assert.rejects(stakes.write(staker, 'deposit', 100n * SBX), /WasSlashed/)
})
