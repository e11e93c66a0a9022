// The product and its peer, behind one interface.

import { unixfs } from '@helia/unixfs'
import { IDBBlockstore } from 'blockstore-idb'
import * as built from 'safecloud-wasm'
import { Keychain } from 'wormhole-crypto'

async function safecloud(options, { Cloud, generateRoot } = built) {
  const cloud = await Cloud.connect({ root: generateRoot(), ...options })
  return {
    cloud,
    store: (blob, options) => cloud.store(blob, options),
    stream: (file) => cloud.stream(file.id),
    fetch: (file) => cloud.fetch(file.id),
    async close(files) {
      for (const file of files) await cloud.delete(file)
      cloud.close()
    },
  }
}

/** wormhole-crypto streamed into Helia's UnixFS on IndexedDB, with their own defaults. It crosses no network. */
async function encryptedIpfs() {
  const blockstore = new IDBBlockstore(`peer-${crypto.randomUUID()}`)
  await blockstore.open()
  const [files, keychain] = [unixfs({ blockstore }), new Keychain()]
  const stream = (cid) => {
    const blocks = files.cat(cid)[Symbol.asyncIterator]()
    const pull = (controller) =>
      blocks.next().then(({ done, value }) => (done ? controller.close() : controller.enqueue(value)))
    return keychain.decryptStream(new ReadableStream({ pull }))
  }
  return {
    store: async (blob) => files.addByteStream(await keychain.encryptStream(blob.stream())),
    stream,
    fetch: async (cid) => new Response(await stream(cid)).blob(),
    async close() {
      await blockstore.close()
      await blockstore.destroy()
    },
  }
}

async function drive(options) {
  const root = crypto.getRandomValues(new Uint8Array(32))
  const devices = [await safecloud({ ...options, root }), await safecloud({ ...options, root })]
  const opened = await devices[0].cloud.drive('bench')
  return {
    store: (blob) => opened.put(crypto.randomUUID(), blob),
    anotherDevice() {
      let opening
      const fetch = async ({ path }) => {
        opening ??= devices[1].cloud.drive('bench')
        return (await opening).get(path)
      }
      return { fetch }
    },
    close: (files) => Promise.all(devices.map(({ close }) => close(files))),
  }
}

/** With the SDK that the Jet serves, whatever its release. */
const fromJet = async (options) => safecloud(options, await import(`${options.jet}/sdk/index.js`))

export const contenders = { safecloud, fromJet, drive, encryptedIpfs }
