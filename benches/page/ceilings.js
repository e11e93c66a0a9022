// What the platform gives when nothing else is asked of it. Each returns MiB a second.

import { drain, MiB, randomBytes, randomFile, rate, timed } from './common.js'

const BLOCK = MiB / 4
const opened = (socket) => new Promise((resolve) => socket.addEventListener('open', () => resolve(socket)))

function bareSocket(server, way, size) {
  return opened(
    Object.assign(new WebSocket(`${server.replace('http', 'ws')}/${way}?${size}`), { binaryType: 'arraybuffer' }),
  )
}

/** Gives each block of a stream to `work`, 16 at a time. */
async function eachBlock(stream, work) {
  const underWay = []
  for await (const piece of stream) {
    for (let offset = 0; offset < piece.length; offset += BLOCK) {
      if (underWay.push(work(piece.subarray(offset, offset + BLOCK))) > 16) await underWay.shift()
    }
  }
  await Promise.all(underWay)
}

const digest = (bytes) => crypto.subtle.digest('SHA-256', bytes)
const gcm = { name: 'AES-GCM', iv: new Uint8Array(12) }
const rawKey = randomBytes(32)
const withKey = async (action, bytes) =>
  crypto.subtle[action](gcm, await crypto.subtle.importKey('raw', rawKey, gcm, false, [action]), bytes)

async function sendAll(server, size, feed) {
  const socket = await bareSocket(server, 'up', size)
  const done = new Promise((resolve) => socket.addEventListener('message', resolve))
  const send = async (bytes) => {
    socket.send(bytes)
    while (socket.bufferedAmount > 32 * MiB) await new Promise((resolve) => setTimeout(resolve, 1))
  }
  const [, time] = await timed(() => feed(send).then(() => done))
  socket.close()
  return rate(size, time)
}

async function receiveAll(server, size, work) {
  const [socket, underWay] = [await bareSocket(server, 'down', size), []]
  const [, time] = await timed(async () => {
    socket.send('go')
    await new Promise((resolve) =>
      socket.addEventListener('message', ({ data }) => underWay.push(work(data)) === size / BLOCK && resolve()),
    )
    await Promise.all(underWay)
  })
  socket.close()
  return rate(size, time)
}

export async function socketAlone(server, size) {
  const block = randomBytes(BLOCK)
  const feed = async (send) => {
    for (let sent = 0; sent < size; sent += BLOCK) await send(block)
  }
  return { up: await sendAll(server, size, feed), down: await receiveAll(server, size, () => {}) }
}

/** The steps that the format requires of a page, with no Jet, no disk and no bookkeeping. */
export async function stagesAlone(server, size) {
  const [file, sealed] = [await randomFile(size), await withKey('encrypt', randomBytes(BLOCK))]
  const scan = rate(size, (await timed(() => eachBlock(file.stream(), digest)))[1])
  const upload = await sendAll(server, size, (send) =>
    eachBlock(file.stream(), async (chunk) => {
      await digest(chunk)
      const block = await withKey('encrypt', chunk)
      await digest(block)
      await send(block)
    }),
  )
  const stream = await receiveAll(server, size, (block) =>
    digest(block)
      .then(() => withKey('decrypt', sealed))
      .then(() => {}),
  )
  const pieces = () => {
    let left = size / BLOCK
    return new ReadableStream({
      pull: (controller) => (left-- ? controller.enqueue(new Uint8Array(BLOCK)) : controller.close()),
    })
  }
  const [blob, time] = await timed(() => new Response(pieces()).blob())
  if ((await drain(blob.slice(-1).stream())) !== 1) throw new Error('the Blob is empty')
  return { scan, upload, stream, fetch: 1 / (1 / stream + 1 / rate(size, time)) }
}

const settled = (target, event) =>
  new Promise((resolve, reject) => Object.assign(target, { [event]: () => resolve(target.result), onerror: reject }))

function openDatabase() {
  const request = Object.assign(indexedDB.open('alone'), {
    onupgradeneeded: () => request.result.createObjectStore('blocks'),
  })
  return settled(request, 'onsuccess')
}

function eraseDatabase(database) {
  database.close()
  return settled(indexedDB.deleteDatabase('alone'), 'onsuccess')
}

/** 16 blocks to a transaction, and 16 reads at a time. */
export async function indexedDbAlone(size) {
  const [database, blocks] = [
    await openDatabase(),
    Array.from({ length: size / BLOCK }, () => randomBytes(BLOCK).buffer),
  ]
  const inBatches = async (mode, each) => {
    for (let first = 0; first < blocks.length; first += 16) {
      const transaction = database.transaction('blocks', mode)
      for (let key = first; key < first + 16; key++) each(transaction.objectStore('blocks'), key)
      await settled(transaction, 'oncomplete')
    }
  }
  const [, put] = await timed(() => inBatches('readwrite', (store, key) => store.put(blocks[key], key)))
  const [, get] = await timed(() =>
    inBatches('readonly', (store, key) =>
      store.get(key).addEventListener('success', ({ target }) => target.result.byteLength),
    ),
  )
  await eraseDatabase(database)
  return { put: rate(size, put), get: rate(size, get) }
}

/** The least that any Drop must do, until its socket closes: hash, flush, read and answer, 16 to a transaction. */
export async function bareDrop(server) {
  const [database, socket] = [await openDatabase(), await bareSocket(server, 'ws', '')]
  let batch = []
  const answer = (id, block = new ArrayBuffer(0)) => {
    const frame = new Uint8Array(id.length + 1 + block.byteLength)
    frame.set([...id, 1])
    frame.set(new Uint8Array(block), id.length + 1)
    socket.send(frame)
  }
  const putAll = async (orders) => {
    await Promise.all(orders.map(({ block }) => digest(block)))
    const transaction = database.transaction('blocks', 'readwrite', { durability: 'strict' })
    for (const { key, block } of orders) transaction.objectStore('blocks').put(block, key)
    await settled(transaction, 'oncomplete')
    for (const { id } of orders) answer(id)
  }
  const getAll = (orders) => {
    const store = database.transaction('blocks').objectStore('blocks')
    for (const { id, key } of orders) store.get(key).onsuccess = ({ target }) => answer(id, target.result)
  }
  socket.onmessage = ({ data }) => {
    const frame = new Uint8Array(data)
    if (frame[0] === 0) return
    const start = frame.findIndex((byte) => byte < 128) + 1
    const order = { id: frame.slice(0, start), key: data.slice(start + 1, start + 33), block: data.slice(start + 34) }
    if (batch.push(order) < 16) return
    const carryOut = order.block.byteLength > 0 ? putAll : getAll
    carryOut(batch)
    batch = []
  }
  socket.send('hello')
  await settled(socket, 'onclose')
  await eraseDatabase(database)
}
