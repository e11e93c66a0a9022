// The whole product: browsers that store, hold and fetch for each other.

import assert from 'node:assert/strict'
import { hkdfSync } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { launch, launchBare, SDK_PAGE, volunteer } from '../support/browser.js'
import { ffmpeg } from '../support/media.js'
import { startJet } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { mailbox, startSite } from '../support/site.js'
import { contentsUnder, MiB, noise, sha256, until } from '../support/util.js'

function fromBase32(text) {
  const bits = [...text]
    .map((symbol) => 'abcdefghijklmnopqrstuvwxyz234567'.indexOf(symbol).toString(2).padStart(5, '0'))
    .join('')
  return Buffer.from(bits.match(/.{8}/g).map((byte) => Number.parseInt(byte, 2)))
}

/** The root, and every key on the way from it to the first chunk, worked out apart from the SDK. */
function keysOf(printedRoot, file) {
  const derive = (seed, label, context = '') =>
    Buffer.from(hkdfSync('sha256', seed, Buffer.from(sha256(context), 'hex'), label, 32))
  const root = fromBase32(printedRoot.slice('scroot1'.length)).subarray(0, 32)
  const head = fromBase32(file.head.slice('schead1'.length))
  const salt = head.subarray(head.indexOf('SCM') + 4).subarray(0, 32)
  const fileRoot = derive(root, 'file.root', salt)
  const [enc, access] = [derive(fileRoot, 'enc.root'), derive(fileRoot, 'access.root')]
  const path = [derive(enc, 'track.data')]
  for (let bits = 31; bits >= 0; bits--) path.push(derive(path.at(-1), `subtree.0.${2 ** bits}`))
  return {
    secrets: [
      root,
      derive(root, 'account.sign'),
      fileRoot,
      enc,
      access,
      path[0],
      path.at(-1),
      derive(path.at(-1), 'chunk.key.0'),
    ],
    salt,
  }
}

function corruptEveryBlock(page) {
  return page.evaluate(async () => {
    const settled = (request) =>
      new Promise((resolve) => Object.assign(request, { onsuccess: () => resolve(request.result) }))
    const database = await settled(indexedDB.open('safecloud-drop'))
    const blocks = (mode) => database.transaction('blocks', mode).objectStore('blocks')
    const keys = await settled(blocks().getAllKeys())
    for (const key of keys) {
      const block = new Uint8Array(await settled(blocks().get(key)))
      block[block.length >> 1] ^= 1
      await settled(blocks('readwrite').put(block.buffer, key))
    }
    await settled(blocks().count())
    database.close()
    return keys.length
  })
}

test('a 100 MB video outlives its owner, a Drop that closes and a Drop that rots, and nobody else can read it', async (t) => {
  const name = 'our-very-secret-holiday.mp4'
  const source = '-f lavfi -i testsrc2=size=1280x720:rate=30:duration=6,noise=alls=60:allf=t'
  const path = ffmpeg(t, name, [source, '-c:v libx264 -preset ultrafast -qp 10 -fs 100000000'])
  const video = readFileSync(path)
  assert(video.length >= 100e6)

  const jet = await startJet(t, ['--no-local-drop', '--log-level', 'debug'])
  const frames = []
  const proxy = await startProxy(t, jet, {
    up: (frame) => void frames.push(frame),
    down: (frame) => void frames.push(frame),
  })
  const site = await startSite(t, SDK_PAGE)
  const volunteers = []
  for (let i = 0; i < 3; i++) {
    const browser = await launch(t)
    const page = await browser.open(site.url)
    await volunteer(page, proxy)
    volunteers.push({ browser, page })
  }
  assert.equal((await jet.status()).drops, 3)

  const owner = await launch(t)
  const ownerPage = await owner.open(site.url)
  await ownerPage.setContent('<input type="file">')
  await ownerPage.setInputFiles('input', path)
  const { root, file } = await ownerPage.evaluate(async (jet) => {
    const root = sdk.generateRoot()
    const cloud = await sdk.Cloud.connect({ jet, root })
    return { root, file: await cloud.store(document.querySelector('input').files[0]) }
  }, proxy.url)
  assert.deepEqual([file.copies, file.size], [3, video.length])
  await owner.close()

  await volunteers[0].browser.close()
  await jet.untilDrops(2)
  assert((await corruptEveryBlock(volunteers[1].page)) > file.tracks[0].chunks)

  const reader = await launch(t)
  const fetched = await (await reader.open(site.url)).evaluate(
    async ({ jet, root, id }) => {
      const fetched = await (await sdk.Cloud.connect({ jet, root })).fetch(id)
      return [fetched.name, fetched.type, await sha256(fetched)]
    },
    { jet: proxy.url, root, id: file.id },
  )
  assert.deepEqual(fetched, [name, 'video/mp4', sha256(video)])
  assert((await jet.metric('bad_copies_total')) > 0, 'the rotten Drop was asked')
  assert.deepEqual(
    [owner, reader, ...volunteers.map(({ browser }) => browser)].flatMap(({ errors }) => errors),
    [],
  )

  await Promise.all(volunteers.map(({ browser }) => browser.close()))
  const { secrets, salt } = keysOf(root, file)
  const samples = [0, 1000, 50e6, video.length - 32].map((offset) => video.subarray(offset, offset + 32))
  const needles = [...samples, ...secrets, root.slice(7), name, Buffer.from(name, 'utf16le'), 'video/mp4']
  const folders = [jet.data, ...volunteers.map(({ browser }) => join(browser.profile, 'Default/IndexedDB'))]
  const stored = folders.map((folder) => contentsUnder(folder))
  for (const place of [frames, ...stored]) {
    assert(
      place.some((bytes) => bytes.includes(salt)),
      'the search can find what is public',
    )
    for (const bytes of [...place, Buffer.from(jet.log())])
      assert.equal(
        needles.findIndex((needle) => bytes.includes(needle)),
        -1,
      )
  }
})

test('an upload that a reload cut off resumes, with true progress', async (t) => {
  const [jet, bytes] = [await startJet(t), noise(40 * MiB)]
  const site = await startSite(t, { ...SDK_PAGE, '/file.bin': bytes })
  // Only the first 10 MiB get through.
  const proxy = await startProxy(t, jet)
  proxy.up = () => (proxy.bytes.up > 10.1 * MiB ? null : undefined)
  const page = await (await launch(t)).open(site.url)
  const start = (jet) =>
    page.evaluate(async (jet) => {
      const cloud = await sdk.Cloud.connect({ jet, root: new Uint8Array(32) })
      const onProgress = (progress) => Object.assign(window, { progress })
      window.storing = cloud
        .store(await (await fetch('/file.bin')).blob(), { onProgress })
        .then(async (file) => [file.sent.bytes, progress.loaded, await sha256(cloud.fetch(file))])
    }, jet.url)
  await start(proxy)
  await until(async () => (await jet.metric('stored_bytes_total')) >= 10 * MiB)
  await page.reload()
  await start(jet)
  assert.deepEqual(await page.evaluate(() => storing), [30 * MiB, 40 * MiB, sha256(bytes)])
})

test('offsets are exact across 2^31 and 2^32 bytes', async (t) => {
  // Zeros, with other bytes at each place where a wrapped offset would go wrong.
  const places = [0, 2 ** 31 - 50, 2 ** 32 - 50, 2 ** 32 + 5e6]
  const marks = places.map((place, seed) => [place, [...noise(100, seed)]])
  async function inPage(jet, marks) {
    const [zeros, parts] = [new Blob([new Uint8Array(1 << 24)]), []]
    let end = 0
    for (const [place, bytes] of marks) {
      for (; end < place; end += parts.at(-1).size) parts.push(zeros.slice(0, place - end))
      parts.push(new Uint8Array(bytes))
      end += bytes.length
    }
    const cloud = await sdk.Cloud.connect({ jet, root: sdk.generateRoot() })
    const file = await cloud.store(new Blob(parts), { chunkSize: 3e6 })
    const grant = await cloud.grant(file, { scopes: [{ bytes: [end - 100, end - 99] }] })
    const digests = marks.map(([start], i) => sha256(cloud.fetch(i < 3 ? file : grant, { start, end: start + 100 })))
    return [file.size, await Promise.all(digests), (await cloud.stat(grant)).tracks[0].readable[0].bytes]
  }

  const [jet, mail] = [await startJet(t), mailbox()]
  const site = await startSite(t, {
    ...SDK_PAGE,
    '/mail': mail.handler,
    '/setup.js': `${SDK_PAGE['/setup.js']}
      const outcome = await (${inPage})('${jet.url}', ${JSON.stringify(marks)}).catch(String)
      fetch('/mail', { method: 'POST', body: JSON.stringify(outcome) })`,
  })
  // A debugger would be sent a copy of every frame, which slows the transfer.
  await launchBare(t, site.url)
  const size = places[3] + 100
  assert.deepEqual(await mail.next(), [size, places.map((_, seed) => sha256(noise(100, seed))), [4_299_000_000, size]])
})
