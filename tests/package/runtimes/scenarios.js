// What must work in every runtime. `test` is that runtime's own.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { Cloud, generateRoot } from 'safecloud-wasm'

export const given = JSON.parse(process.env.GIVEN)
export const large = readFileSync(given.large)

export async function assertHolds(blob, bytes) {
  const found = Buffer.from(await (await blob).arrayBuffer())
  assert.equal(found.length, bytes.length)
  assert(found.equals(bytes))
}

/** A test with a Cloud of its own. */
export function cloudTest(name, work) {
  test(name, async () => {
    const cloud = await Cloud.connect({ jet: new URL(given.jet), root: generateRoot() })
    await work(cloud).finally(() => cloud.close())
  })
}

export function testTheBasics() {
  cloudTest('every kind of data comes back as a File', async (cloud) => {
    const bytes = large.subarray(0, 1000)
    for (const data of [bytes, new Uint8Array(bytes).buffer, new Blob([bytes]), new Blob([large]).slice(0, 1000)])
      await assertHolds(cloud.fetch(await cloud.store(data)), bytes)
    const stored = await cloud.store(new File(['héllo'], 'a.txt', { type: 'text/plain' }))
    const file = await cloud.fetch(await cloud.share(await cloud.grant(stored)))
    assert(file instanceof File)
    assert.deepEqual([file.name, await file.text(), await file.slice(3).text()], ['a.txt', 'héllo', 'llo'])
    await assertHolds(cloud.fetch(await cloud.store(file.stream())), Buffer.from('héllo'))
    await assertHolds(cloud.fetch(await cloud.store(new Blob([]))), Buffer.alloc(0))
  })

  cloudTest('a large Blob is stored, fetched and streamed', async (cloud) => {
    const file = await cloud.store(new Blob([large]))
    await assertHolds(cloud.fetch(file), large)
    const pieces = []
    for await (const piece of cloud.stream(file)) pieces.push(piece)
    assert(Buffer.concat(pieces).equals(large))
  })

  cloudTest('a signal aborts a store', async (cloud) => {
    const abort = new AbortController()
    const storing = cloud.store(large, { signal: abort.signal, onProgress: () => abort.abort() })
    await assert.rejects(storing, { name: 'SafecloudError', code: 'aborted' })
  })

  cloudTest('a drive takes and gives Files, and tells of changes', async (cloud) => {
    const drive = await cloud.drive('test')
    const told = new Promise((resolve) => drive.addEventListener('change', resolve, { once: true }))
    await drive.put('a', new File(['text'], 'a'), { lastModified: new Date(5) })
    const file = await drive.get('a')
    assert.deepEqual([(await told).detail.path, await file.text(), file.lastModified], ['a', 'text', 5])
  })

  cloudTest('a video is split and joined', async (cloud) => {
    const captions = new File(['1\n00:00:00,000 --> 00:00:01,000\nHello\n'], 'en.srt')
    const file = await cloud.storeMedia(new File([readFileSync(given.video)], 'clip.mp4'), { captions })
    assert.equal(String(file.tracks.map(({ name }) => name)), 'audio,captions,video')
    assert.equal(await (await cloud.fetch(file)).slice(4, 8).text(), 'ftyp')
  })
}
