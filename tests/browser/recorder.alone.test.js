// It records in real time, so it needs the machine to itself.

import { test } from 'node:test'
import { compare } from '../support/fidelity.js'
import { theatre } from '../support/theatre.js'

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

test('what MediaRecorder writes plays, and comes back, as its own file plays', async (t) => {
  const types = ['video/webm;codecs=vp8,opus', 'video/webm;codecs=vp9,opus', 'video/mp4;codecs=vp9,opus']
  const { page } = await theatre(t, {})
  await page.evaluate(record, types)
  for (const type of types) await t.test(type, () => compare(page, type))
})
