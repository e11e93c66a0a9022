// Amounts and claims, to and from the form in which they cross into the wasm: 32 bytes in hex.

import * as check from '../arguments.js'
import { invalid } from '../errors.js'
import type { Claim, EarnOptions, Lease, Spending, Terms, Units } from './types.js'

export const DOMAIN = { name: 'OpenClaiming', version: '1' }

export function word(value: Units | undefined, name: string): string | undefined {
  if (value === undefined) return undefined
  const isWhole =
    typeof value === 'bigint' ||
    Number.isSafeInteger(value) ||
    (typeof value === 'string' && /^(\d{1,78}|0x[\da-f]{1,64})$/i.test(value))
  if (!isWhole || BigInt(value) < 0n || BigInt(value) >> 256n)
    throw invalid(`${name} must be a whole number of units, such as 1000n`)
  return `0x${BigInt(value).toString(16).padStart(64, '0')}`
}

export function required<T>(value: T | undefined, name: string): T {
  if (value === undefined) throw invalid(`${name} is missing`)
  return value
}

export interface EarnSettings {
  address: string
  rpc: string
  token: string | undefined
  contract: string | undefined
  serve: string | undefined
  store: string | undefined
}

export function earnSettings(given: EarnOptions): EarnSettings {
  const { address, rpc, token, contract, prices } = check.options(
    given,
    ['address', 'rpc', 'token', 'contract', 'prices'],
    'earn option',
  )
  const { serve, store } = check.options(prices, ['serve', 'store'], 'price')
  return {
    address: required(check.text(address, 'earn.address'), 'earn.address'),
    rpc: check.url(rpc, 'earn.rpc'),
    token: check.text(token, 'earn.token'),
    contract: check.text(contract, 'earn.contract'),
    serve: word(serve, 'prices.serve'),
    store: word(store, 'prices.store'),
  }
}

type Flat<Field extends string> = Record<Field, string> & { chainId: number }

export type FlatClaim = Flat<keyof Claim['message'] | 'signature'> & { recipients: string[] }

export function toClaim({
  chainId,
  recipients,
  signature,
  payer,
  token,
  recipientsHash,
  contract,
  ...numbers
}: FlatClaim): Claim {
  const [max, line, nbf, exp] = [BigInt(numbers.max), BigInt(numbers.line), BigInt(numbers.nbf), BigInt(numbers.exp)]
  return {
    domain: { ...DOMAIN, chainId, verifyingContract: contract },
    message: { payer, token, recipientsHash, max, line, nbf, exp, contract },
    recipients,
    signature,
  }
}

export function toTerms(
  flat: Flat<'contract' | 'token' | 'account' | 'serve' | 'store' | 'credit'> & { grace: number },
): Terms {
  const { serve, store, credit, ...rest } = flat
  return { ...rest, prices: { serve: BigInt(serve), store: BigInt(store) }, credit: BigInt(credit) }
}

export function toSpending({ paid, left }: Record<keyof Spending, string>): Spending {
  return { paid: BigInt(paid), left: BigInt(left) }
}

export function toLease({ paidUntil, keptUntil }: Record<keyof Lease, number>): Lease {
  return { paidUntil: new Date(paidUntil), keptUntil: new Date(keptUntil) }
}
