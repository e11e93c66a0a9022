// A seller who holds the root: it checks a buyer's claim, draws on it, and answers with a grant.

import { verifyClaim } from 'safecloud-wasm'
import { getAddress, zeroAddress } from 'viem'

/** `chain` is from scripts/lib/chain.js, and `account` is the seller's own there. */
export function openShop({ cloud, film, chapters, price, chain, account }) {
  const line = BigInt(account.address)
  /** A claim is a running total, so a buyer's next one is for all that was drawn so far, and the price. */
  const totalFor = async (payer) => (await chain.rail.read('lines', getAddress(payer), line))[1] + price

  async function sell(chapter, claim) {
    if (!Number.isInteger(chapter) || !chapters[chapter]) throw new Error('there is no such chapter')
    const payer = await verifyClaim(claim)
    const { domain, message, recipients, signature } = claim
    const isOurs =
      Number(domain.chainId) === chain.id &&
      getAddress(message.contract) === chain.rail.address &&
      getAddress(message.token) === chain.token.address
    if (!isOurs || BigInt(message.line) !== line) throw new Error('the claim is not for this shop')
    if (BigInt(message.max) !== (await totalFor(payer)))
      throw new Error('the claim is not for the price, or was used already')

    // The contract checks the recipient and the funds, and pays once however often a claim is shown.
    const payment = { ...message, rail: message.contract }
    await chain.rail.write(
      account,
      'paymentsExecute',
      payment,
      recipients,
      signature,
      account.address,
      price,
      zeroAddress,
    )
    return cloud.grant(film, { scopes: [{ seconds: chapters[chapter] }] })
  }

  let queue = Promise.resolve()
  return {
    totalFor,
    /** One at a time, since the account sends one transaction at a time. */
    sell(chapter, claim) {
      const sold = queue.then(() => sell(chapter, claim))
      queue = sold.catch(() => {})
      return sold
    },
  }
}
