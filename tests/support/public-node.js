// A chain's node with the habits of public ones.

import { once } from 'node:events'
import { createServer } from 'node:http'
import { json } from 'node:stream/consumers'
import { toHex } from 'viem'
import { defer } from './util.js'

const BLOCK_PARAMETER = { eth_call: 1, eth_getTransactionCount: 1, eth_estimateGas: 1 }

/**
 * It refuses a batch above `batchLimit`: with one error, or with one for `each` call. A new block is not `latest` for
 * `lag` milliseconds, though its receipts are given. `before` runs ahead of each call.
 */
export async function publicNode(t, chain, { batchLimit = Infinity, each = false, lag = 0, before = () => {} } = {}) {
  const pass = async (call) => (await fetch(chain.url, { method: 'POST', body: JSON.stringify(call), headers })).json()
  const headers = { 'content-type': 'application/json' }
  const refusal = (id, message) => ({ jsonrpc: '2.0', id, error: { code: -32000, message } })
  const [node, firstSeen] = [{ refused: 0, errors: [] }, new Map([[0, 0]])]

  async function latest() {
    const head = Number(await chain.client.request({ method: 'eth_blockNumber' }))
    if (!firstSeen.has(head)) firstSeen.set(head, firstSeen.size === 1 ? 0 : Date.now())
    return Math.max(...[...firstSeen].filter(([, seen]) => seen + lag <= Date.now()).map(([block]) => block))
  }

  async function answer(call) {
    await before(call)
    const [head, position] = [await latest(), BLOCK_PARAMETER[call.method]]
    if (call.method === 'eth_blockNumber') return { jsonrpc: '2.0', id: call.id, result: toHex(head) }
    if (position && lag > 0) {
      if (Number(call.params[position]) > head) return refusal(call.id, 'header not found')
      if (!call.params[position]?.startsWith('0x')) call.params[position] = toHex(head)
    }
    const answered = await pass(call)
    if (answered.error && call.method === 'eth_sendRawTransaction') node.errors.push(answered.error.message)
    return answered
  }

  const server = createServer(async (request, response) => {
    const reply = (status, body) => response.writeHead(status, headers).end(JSON.stringify(body))
    try {
      const calls = await json(request)
      if (!Array.isArray(calls)) return reply(200, await answer(calls))
      if (calls.length > batchLimit) {
        node.refused++
        const tooMany = (id) => refusal(id, `a batch has at most ${batchLimit} requests`)
        return each
          ? reply(
              500,
              calls.map(({ id }) => tooMany(id)),
            )
          : reply(200, tooMany(null))
      }
      const answers = []
      for (const call of calls) answers.push(await answer(call))
      reply(200, answers)
    } catch {
      response.destroy()
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  defer(t, () => server.close().closeAllConnections())
  return Object.assign(node, { url: `http://127.0.0.1:${server.address().port}` })
}
