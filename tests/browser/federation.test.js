// A federation, from a real browser.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { launch, SDK_PAGE, volunteer } from '../support/browser.js'
import { connect } from '../support/cloud.js'
import { lineOfJets } from '../support/federation.js'
import { ffmpeg, H264_AAC, timeCoded, tone, VIDEO_HELPERS } from '../support/media.js'
import { startSite } from '../support/site.js'
import { assertBytes, MiB, noise, temporaryFolder, until } from '../support/util.js'

test('a film stored at one end of a line of five plays at the other', async (t) => {
  const jets = await lineOfJets(t, 5)
  const owner = await connect(t, jets[0], { root: generateRoot() })
  const film = await owner.storeMedia(
    new Blob([readFileSync(ffmpeg(t, 'film.mp4', [timeCoded(40), tone(40), H264_AAC]))]),
  )
  const link = await owner.share(await owner.grant(film))
  const browser = await launch(t)
  const page = await browser.open(
    (await startSite(t, { ...SDK_PAGE, '/setup.js': `${SDK_PAGE['/setup.js']}\n${VIDEO_HELPERS}` })).url,
  )
  const play = async ([jet, link]) => {
    await (await sdk.Cloud.connect({ jet })).play(video, link)
    return [await seek(30), await seek(4)]
  }
  assert.deepEqual(await page.evaluate(play, [jets[4].url, link]), [750, 100])
  assert.deepEqual([jets[4].blocks(), browser.errors], [[], []])
})

test("a tab's Drop starts on the Jet that is up, and moves when that one dies", async (t) => {
  const jets = await lineOfJets(t, 3, ['--no-local-drop', '--records-key', join(temporaryFolder(t), 'records.key')])
  await jets[0].kill()
  const all = { url: jets.map((jet) => jet.url) }
  const page = await (await launch(t)).open((await startSite(t, SDK_PAGE)).url)
  assert.equal((await volunteer(page, all)).state, 'online')

  const [cloud, bytes] = [await connect(t, all, { root: generateRoot() }), noise(MiB)]
  const file = await cloud.store(bytes)
  await jets[1].kill()
  await assertBytes(
    until(() => cloud.fetch(file).catch(() => {})),
    bytes,
  )
  assert.equal(cloud.jet, `${jets[2].url}/`)
})
