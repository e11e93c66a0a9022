// Starts a test chain, a free Jet and the shop, with a generated film. `npm run example` runs it.

import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { Cloud, generateRoot } from 'safecloud-wasm'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { SBX, startChain } from '../../scripts/lib/chain.js'
import { ffmpeg, H264_AAC, tone } from '../../tests/support/media.js'
import { startJet } from '../../tests/support/processes.js'
import { defer } from '../../tests/support/util.js'
import { openShop } from './seller.js'

const CHAPTERS = [
  [0, 10],
  [10, 20],
  [20, 30],
]
const MAX_BODY = 4096

/** `scope.after` is given what must be cleaned up. Resolves with the shop's URL and its chain. */
export async function start(scope) {
  const [chain, jet, account] = [await startChain(), await startJet(scope), privateKeyToAccount(generatePrivateKey())]
  defer(scope, chain.stop)
  await chain.fund(chain.visitor, 100n * SBX)
  await chain.fund(account, 0n)

  const cloud = await Cloud.connect({ jet: jet.url, root: generateRoot() })
  defer(scope, () => cloud.close())
  const path = ffmpeg(scope, 'film.mp4', ['-f lavfi -i testsrc=size=640x360:rate=25:duration=30', tone(30), H264_AAC])
  const film = await cloud.storeMedia(new File([readFileSync(path)], 'film.mp4'))
  const shop = openShop({ cloud, film, chapters: CHAPTERS, price: 2n * SBX, chain, account })
  const offer = {
    ...{ jet: jet.url, rpc: chain.url, buyer: chain.visitor, chapters: CHAPTERS, price: 2 },
    preview: await cloud.grant(film, { scopes: [{ seconds: CHAPTERS[0] }] }),
    terms: { chainId: chain.id, contract: chain.rail.address, token: chain.token.address, recipient: account.address },
  }

  const routes = {
    '/': () => ['text/html', readFileSync(new URL('index.html', import.meta.url))],
    '/buyer.js': () => ['text/javascript', readFileSync(new URL('buyer.js', import.meta.url))],
    '/shop': () => ['application/json', JSON.stringify(offer)],
    '/total': async (_, url) => ['text/plain', String(await shop.totalFor(url.searchParams.get('payer')))],
    '/buy': async (request) => {
      if (!(Number(request.headers['content-length']) <= MAX_BODY)) throw new Error('the order is too long')
      const { chapter, claim } = JSON.parse(Buffer.concat(await request.toArray()))
      return ['text/plain', await shop.sell(chapter, claim)]
    },
  }
  const server = createServer(async (request, response) => {
    try {
      const url = new URL(request.url, 'http://shop')
      if (!Object.hasOwn(routes, url.pathname)) return response.writeHead(404).end()
      const [type, body] = await routes[url.pathname](request, url)
      response.writeHead(200, { 'content-type': type }).end(body)
    } catch (error) {
      response.writeHead(402, { 'content-type': 'text/plain' }).end(error.shortMessage ?? error.message)
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  defer(scope, () => server.close().closeAllConnections())
  return { url: `http://127.0.0.1:${server.address().port}`, chain, seller: account.address }
}
