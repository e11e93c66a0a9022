// The curve and the node that the wasm checks claims with. noble's curve is a tenth the size of one in wasm.

import { recoverPublicKey } from '@noble/secp256k1'
import type { Eip1193Provider } from './types.js'

const RPC_TIMEOUT = 8_000

export const curve = {
  /** The key's two coordinates, from `r ‖ s ‖ v`. */
  recover(digest: Uint8Array, signature: Uint8Array): Uint8Array | undefined {
    try {
      const recovered = Uint8Array.of((signature[64] ?? 0) - 27, ...signature.subarray(0, 64))
      return recoverPublicKey(recovered, digest, { prehash: false, isCompressed: false }).subarray(1)
    } catch {
      return undefined
    }
  },
}

/** A node at a URL. Its errors leave the URL out, since it may hold a key. */
export function nodeAt(url: string): Eip1193Provider {
  return {
    async request(call) {
      const response = await fetch(url, {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify({ jsonrpc: '2.0', id: 1, params: [], ...call }),
        credentials: 'omit',
        referrerPolicy: 'no-referrer',
        signal: AbortSignal.timeout(RPC_TIMEOUT),
      })
        .then((response) => response.json())
        .catch(() => ({ error: { message: 'its node does not answer' } }))
      if (response?.error) throw new Error(String(response.error.message).slice(0, 200))
      return response?.result
    },
  }
}

export function reader(node: Eip1193Provider) {
  return {
    async call(chainId: number, calls: object[]): Promise<unknown[]> {
      const [found, ...answers] = await Promise.all([
        node.request({ method: 'eth_chainId' }),
        ...calls.map((call) => node.request({ method: 'eth_call', params: [call, 'latest'] })),
      ])
      if (Number(found) !== chainId) throw new Error(`its node is on chain ${Number(found)}, not ${chainId}`)
      return answers
    },
  }
}
