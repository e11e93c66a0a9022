// What a plain <video> makes of a file is the right answer: for the player, and for the file that is given back.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { ODDITIES } from '../support/oddities.js'
import { theatre } from '../support/theatre.js'

/** Chromium shows nothing more after such a cut, but lets its clock run on. */
const EDITED_LENGTHS = { 'an edit list that ends early': 5 }

/** In the page: the length, and the frames at the start, at some times and at the end. */
async function observe([way, name]) {
  const errors = []
  const source = await load(name)
  if (way === 'plain') video.src = URL.createObjectURL(source)
  else if (way === 'played') {
    window.file = await cloud.storeMedia(source)
    window.player = await cloud.play(video, file)
    player.addEventListener('error', ({ detail }) => errors.push(detail.message))
  } else {
    player.close()
    video.src = way === 'fetched' ? URL.createObjectURL(await cloud.fetch(file)) : await cloud.url(file)
  }
  const failed = Promise.race([next(video, 'error'), new Promise((resolve) => setTimeout(resolve, 20_000))])
  const orFail = (work) =>
    Promise.race([
      work,
      failed.then(() =>
        Promise.reject(new Error(`${way}: ${video.error?.message ?? 'stuck'} at ${video.currentTime} ${errors}`)),
      ),
    ])
  const painted = async () => {
    for (let frames = 0; frames < 6; frames++) await new Promise(requestAnimationFrame)
    return video.videoWidth ? frame() : -1
  }
  await orFail(
    new Promise(
      (resolve) =>
        video.requestVideoFrameCallback(resolve) && next(video, 'loadeddata').then(() => video.videoWidth || resolve()),
    ),
  )
  const frames = [await painted()]
  for (const currentTime of [2.5, 0.5, 4.5, 7.5].filter((time) => time < window.plainLength)) {
    await orFail(next(Object.assign(video, { currentTime }), 'seeked'))
    frames.push(await painted())
  }
  await orFail(next(Object.assign(video, { currentTime: window.plainLength - 0.6, playbackRate: 2 }), 'seeked'))
  await orFail(Promise.all([video.play(), next(video, 'ended')]))
  return { length: video.currentTime, frames: [...frames, await painted()], errors }
}

test('a recording plays, and comes back, as its own file plays', async (t) => {
  const names = Object.keys(ODDITIES).filter((name) => new RegExp(process.env.ODDITY).test(name))
  const { page } = await theatre(t, Object.fromEntries(names.map((name, number) => [number, ODDITIES[name](t)])))
  for (const [number, name] of names.entries()) {
    await t.test(name, async () => {
      const declared = await page.evaluate(
        async ([name, limit]) => {
          window.player?.close()
          video.src = URL.createObjectURL(await load(name))
          await next(video, 'loadedmetadata')
          window.plainLength = Math.min(video.duration, limit)
          return plainLength
        },
        [String(number), EDITED_LENGTHS[name] ?? 1000],
      )
      const plain = await page.evaluate(observe, ['plain', String(number)])
      for (const way of ['played', 'fetched']) {
        const { length, frames, errors } = await page.evaluate(observe, [way, String(number)])
        assert.deepEqual([way, frames, errors], [way, plain.frames, []])
        assert(Math.abs(length - declared) < 0.15, `${way}: ${length} s, not ${declared}`)
      }
    })
  }
})
