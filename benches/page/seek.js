import { Cloud, generateRoot } from 'safecloud-wasm'
import { MiB, randomBytes } from './common.js'

let cloud
const files = {}
const videos = {}

export async function connect(jet) {
  cloud = await Cloud.connect({ jet, root: generateRoot() })
}

export async function store(size) {
  const piece = randomBytes(MiB)
  let left = size / MiB
  files[size] = await cloud.store(
    new ReadableStream({ pull: (controller) => (left-- ? controller.enqueue(piece) : controller.close()) }),
  )
}

/** The mean, in milliseconds, over many seeks near a fraction of the file. One is shorter than the clock's step. */
export async function firstBytes(size, fraction, seeks) {
  let total = 0
  for (let i = 0; i < seeks; i++) {
    const start = Math.floor((fraction + Math.random() * 0.05) * size)
    const started = performance.now()
    const reader = cloud.stream(files[size], { start }).getReader()
    await reader.read()
    total += performance.now() - started
    await reader.cancel()
    // Lets what was read ahead arrive, so that it is not in the way of the next seek.
    await cloud.fetch(files[size], { start, end: start + 1 })
  }
  return total / seeks
}

const next = (target, type) => new Promise((resolve) => target.addEventListener(type, resolve, { once: true }))

export async function storeFilm() {
  files.film = await cloud.storeMedia(await (await fetch('/film.mp4')).blob())
}

/** From a seek, in an element that has just loaded, to the frame being shown. */
export async function firstFrame(way, time) {
  videos[way] ??= document.body.appendChild(Object.assign(document.createElement('video'), { width: 320 }))
  const video = videos[way]
  const loaded = next(video, 'canplay')
  const player = way === 'ours' ? await cloud.play(video, files.film) : undefined
  if (!player) video.src = `/film.mp4?${Math.random()}`
  await loaded
  // Both have done their reading ahead by then, and are at rest.
  await new Promise((resolve) => setTimeout(resolve, 1200))
  const started = performance.now()
  const shown = new Promise((resolve) => video.requestVideoFrameCallback(resolve))
  video.currentTime = time
  await Promise.all([next(video, 'seeked'), shown])
  const took = performance.now() - started
  player?.close()
  video.removeAttribute('src')
  video.load()
  return { took }
}
