// Files on a disk, as a page reads them.

import assert from 'node:assert/strict'
import { truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { launch, SDK_PAGE } from '../support/browser.js'
import { ownerOnJet } from '../support/cloud.js'
import { startSite } from '../support/site.js'
import { assertBytes, MiB, noise, temporaryFolder } from '../support/util.js'

test('a large file is stored exactly, in reused buffers, and one that shrinks meanwhile is refused', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const [bytes, path] = [noise(40 * MiB + 5), join(temporaryFolder(t), 'large')]
  writeFileSync(path, bytes)
  const browser = await launch(t)
  const page = await browser.open((await startSite(t, { ...SDK_PAGE, '/': `${SDK_PAGE['/']}<input type=file>` })).url)
  await page.setInputFiles('input', path)
  await page.exposeFunction('shrink', () => truncateSync(path, 3 * MiB))
  const { id, buffers } = await page.evaluate(
    async (options) => {
      window.cloud = await sdk.Cloud.connect(options)
      window.file = document.querySelector('input').files[0]
      let buffers = 0
      const counted = (target, [size]) => {
        buffers += size === 100_000
        return new target(size)
      }
      window.ArrayBuffer = new Proxy(ArrayBuffer, { construct: counted })
      return { id: (await cloud.store(file, { chunkSize: 100_000 })).id, buffers }
    },
    { jet: jet.url, root },
  )
  await assertBytes(cloud.fetch(id), bytes)
  const chunks = Math.ceil(bytes.length / 100_000)
  assert(buffers > 0 && buffers < chunks, `${buffers} buffers for two passes of ${chunks} chunks`)

  const code = await page.evaluate(() => {
    let shrunk
    const onProgress = () => (shrunk ??= shrink())
    return codeOf(cloud.store(file, { onProgress }))
  })
  assert.deepEqual([code, (await cloud.list()).length, browser.errors], ['invalid', 1, []])
})
