import assert from 'node:assert/strict'
import { openAsBlob, readFileSync } from 'node:fs'
import { assertHolds, cloudTest, given, large, testTheBasics } from './scenarios.js'

testTheBasics()

cloudTest("jsdom's FileReader and FormData take what `fetch` gives", async (cloud) => {
  assert.match(navigator.userAgent, /jsdom/)
  const [file, reader, form] = [await cloud.fetch(await cloud.store('text')), new FileReader(), new FormData()]
  reader.readAsText(file)
  await new Promise((resolve) => reader.addEventListener('load', resolve))
  form.append('file', file)
  assert.deepEqual([reader.result, form.get('file').size], ['text', 4])
})

cloudTest("Node's own Blobs are taken too", async (cloud) => {
  await assertHolds(cloud.fetch(await cloud.store(await openAsBlob(given.large))), large)
  const recording = await cloud.storeMedia(await openAsBlob(given.video), { keepOriginal: true })
  await assertHolds(cloud.fetch(recording), readFileSync(given.video))
})
