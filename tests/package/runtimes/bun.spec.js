import assert from 'node:assert/strict'
import { Cloud } from 'safecloud-wasm'
import { assertHolds, cloudTest, given, large, testTheBasics } from './scenarios.js'

testTheBasics()

cloudTest('a file on disk is stored, whole or in part', async (cloud) => {
  await assertHolds(cloud.fetch(await cloud.store(Bun.file(given.large))), large)
  for (const end of [100, 5 + (4 << 20)])
    await assertHolds(cloud.fetch(await cloud.store(Bun.file(given.large).slice(5, end))), large.subarray(5, end))
  assert.equal((await cloud.storeMedia(Bun.file(given.video))).tracks.length, 2)
  await assert.rejects(cloud.store(Bun.file(`${given.large}.missing`)), { code: 'invalid', message: /no such file/i })
})

test('a failure to connect names its cause', async () => {
  const causes = [
    [given.untrusted, /certificate is not trusted/],
    [given.closed, /connection was refused[ ,](?!or closed)/],
    [`${given.gateway}/401`, /HTTP 401/],
    [`${given.gateway}/302`, /redirects/],
    [`${given.gateway}/plain`, /Upgrade/],
  ]
  for (const [jet, message] of causes) await assert.rejects(Cloud.connect({ jet }), { code: 'offline', message })
})
