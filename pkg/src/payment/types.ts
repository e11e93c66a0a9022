/** A whole number of a token's smallest units: a bigint, a safe integer, or digits as text. */
export type Units = bigint | number | string

/** What every browser wallet is. */
export interface Eip1193Provider {
  request(call: { method: string; params?: unknown }): Promise<unknown>
}

/** What signs claims: a wallet or a key, and not both. */
export interface SignerOptions {
  /** It is asked for its accounts at once, and for a signature whenever one is needed. */
  wallet?: Eip1193Provider | undefined
  /** Which of the wallet's accounts pays. The default is its first. */
  account?: string | undefined
  /** A secp256k1 private key, as hex or 32 bytes. It signs without asking, so keep little in its account. */
  key?: string | ArrayBuffer | ArrayBufferView | undefined
}

/** How a Cloud pays. The payer must hold the token, and have approved the Jet's payment contract. */
export interface PaymentOptions extends SignerOptions {
  /** The only token to pay in, and so the one that `budget` counts. */
  token: string
  /** The most that this Cloud signs for in all. */
  budget: Units
  /**
   * The most to sign for ahead of a call that is under way, and never more than that call can read.
   * A key pays afterwards by default. A wallet pays for 64 MiB at a time, so that it asks seldom.
   */
  prepay?: Units | undefined
  /** The only chain to pay on. */
  chainId?: number | undefined
  /** A node of the chain, asked only if the Jet has lost the payer's last claim. A wallet is one already. */
  rpc?: string | URL | undefined
}

/** In the token's smallest units. */
export interface Prices {
  /** For 10⁹ bytes served. */
  serve: bigint
  /** For 10⁹ bytes stored for a day. */
  store: bigint
}

/** What a paid Jet publishes. */
export interface Terms {
  chainId: number
  /** The payment contract, which the payer must approve for what it means to spend. */
  contract: string
  token: string
  /** The Jet's own. */
  account: string
  prices: Prices
  /** What a payer who has paid before may owe. */
  credit: bigint
  /** The longest that a file is kept after its paid time, in milliseconds. */
  grace: number
}

export interface Spending {
  /** What Jets have taken from this Cloud. */
  paid: bigint
  /** What is left of its budget. */
  left: bigint
}

/** A file's paid time. */
export interface Lease {
  paidUntil: Date
  /** The end of its grace period. Unless it is renewed by then, the Jet deletes it. */
  keptUntil: Date
}

/** A signed OpenClaiming payment. Safecloud gives its numbers as bigints, and takes any {@link Units}. */
export interface Claim<Amount extends Units = bigint> {
  domain: { name: string; version: string; chainId: number | Amount; verifyingContract: string }
  message: {
    payer: string
    token: string
    recipientsHash: string
    /** All that may ever be drawn on the line. Zero means no bound. */
    max: Amount
    line: Amount
    /** Seconds since 1970, or zero. */
    nbf: Amount
    /** Seconds since 1970, or zero for never. */
    exp: Amount
    contract: string
  }
  recipients: readonly string[]
  signature: string
}

export interface SignClaimOptions extends SignerOptions {
  chainId: number
  /** The OpenClaiming contract. */
  contract: string
  token: string
  /** The one who may draw, on a line of its own. */
  recipient: string
  /** The line's running total: all that was ever signed for this recipient, and the new amount. */
  max: Units
  expires?: Date | undefined
}

/** How a Drop is paid. */
export interface EarnOptions {
  /** The account to be paid to. Give each Drop its own. */
  address: string
  /** A node of the Jet's chain, with which the Drop checks each claim. */
  rpc: string | URL
  /** The only token to work for. */
  token?: string | undefined
  /** The only payment contract to trust. Without this and `token`, a Jet can pay in what is worth nothing. */
  contract?: string | undefined
  /** By default, the most that the Jet pays. */
  prices?: { serve?: Units | undefined; store?: Units | undefined } | undefined
}
