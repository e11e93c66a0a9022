import { once } from 'node:events'
import { get } from 'node:http'

/** A response as it crosses the wire, which `fetch` would decompress. */
export async function rawGet(url, headers = {}) {
  const [response] = await once(get(url, { headers }), 'response')
  return { status: response.statusCode, headers: response.headers, body: Buffer.concat(await response.toArray()) }
}
