// What a plain <video> makes of a file is the right answer: for the player, and for the file that is given back.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { ODDITIES } from '../support/oddities.js'
import { theatre } from '../support/theatre.js'

/** Chromium shows nothing more after such a cut, but lets its clock run on. */
const EDITED_LENGTHS = { 'an edit list that ends early': 5 }

/** In the page: the length, the frames at the start, at some times and at the end, and whether the last beep is heard. */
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
  await orFail(next(Object.assign(video, { currentTime: window.plainLength - 1.1, muted: false }), 'seeked'))
  if (!window.ear) {
    const context = new AudioContext()
    window.ear = context.createMediaElementSource(video).connect(new AnalyserNode(context, { fftSize: 32_768 }))
  }
  const heard = new Float32Array(window.ear.fftSize)
  let isHeard = false
  const listening = setInterval(() => {
    window.ear.getFloatTimeDomainData(heard)
    isHeard ||= video.currentTime > window.plainLength - 0.5 && heard.some((sample) => sample > 0.05)
  }, 20)
  await orFail(Promise.all([video.play(), next(video, 'ended')])).finally(() => clearInterval(listening))
  return { length: video.currentTime, frames: [...frames, await painted()], errors, isHeard }
}

async function compare(page, name, limit = 1000) {
  const declared = await page.evaluate(
    async ([name, limit]) => {
      window.player?.close()
      video.src = URL.createObjectURL(await load(name))
      await next(video, 'loadedmetadata')
      // What MediaRecorder writes has no length until its end has been seen.
      if (!Number.isFinite(video.duration)) await next(Object.assign(video, { currentTime: 1e6 }), 'seeked')
      window.plainLength = Math.min(video.duration, limit)
      return plainLength
    },
    [name, limit],
  )
  const plain = await page.evaluate(observe, ['plain', name])
  for (const way of ['played', 'fetched']) {
    const { length, frames, errors, isHeard } = await page.evaluate(observe, [way, name])
    assert.deepEqual([way, frames, errors, isHeard || !plain.isHeard], [way, plain.frames, [], true])
    assert(Math.abs(length - declared) < 0.15, `${way}: ${length} s, not ${declared}`)
  }
}

test('a recording plays, and comes back, as its own file plays', async (t) => {
  const names = Object.keys(ODDITIES).filter((name) => new RegExp(process.env.ODDITY).test(name))
  const { page } = await theatre(t, Object.fromEntries(names.map((name, number) => [number, ODDITIES[name](t)])))
  for (const [number, name] of names.entries())
    await t.test(name, () => compare(page, String(number), EDITED_LENGTHS[name]))
})

/** In the page: what a screen recorder makes of a picture that is redrawn unevenly, and not at all for two seconds. */
async function record(types) {
  const canvas = Object.assign(document.createElement('canvas'), { width: 384, height: 216 })
  const [pen, context] = [canvas.getContext('2d'), new AudioContext()]
  const [sound, picture] = [context.createMediaStreamDestination(), canvas.captureStream(0).getVideoTracks()[0]]
  const tone = new OscillatorNode(context)
  tone.connect(sound)
  tone.start()
  const stream = new MediaStream([picture, ...sound.stream.getTracks()])
  const recorders = types.map(
    (mimeType) => new MediaRecorder(stream, { mimeType, videoKeyFrameIntervalDuration: 1500 }),
  )
  for (const recorder of recorders) recorder.start()
  for (let [number, started] = [1, performance.now()]; performance.now() - started < 5600; number++) {
    for (let bit = 0; bit < 12; bit++)
      Object.assign(pen, { fillStyle: (number >> bit) & 1 ? 'white' : 'black' }).fillRect(bit * 32, 0, 32, 216)
    picture.requestFrame()
    await new Promise((resolve) => setTimeout(resolve, number === 6 ? 2000 : 130 + 50 * (number % 4)))
  }
  const finish = async (recorder) => (await Promise.all([next(recorder, 'dataavailable'), recorder.stop()]))[0].data
  const blobs = await Promise.all(recorders.map(finish))
  window.load = async (name) => new File([blobs[types.indexOf(name)]], 'recorded')
  await context.close()
}

test('so does what MediaRecorder writes', async (t) => {
  const types = ['video/webm;codecs=vp8,opus', 'video/webm;codecs=vp9,opus', 'video/mp4;codecs=vp9,opus']
  const { page } = await theatre(t, {})
  await page.evaluate(record, types)
  for (const type of types) await t.test(type, () => compare(page, type))
})
