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

/** Each resolves at the first bytes from an offset, with what lets go of the rest. */
const SEEKS = {
  async ours(size, start) {
    const reader = cloud.stream(files[size], { start }).getReader()
    await reader.read()
    // The read lets what was read ahead arrive, so that it is not in the way of the next seek.
    return () => reader.cancel().then(() => cloud.fetch(files[size], { start, end: start + 1 }))
  },
  async range(_, start) {
    const reader = (await fetch('/plain', { headers: { range: `bytes=${start}-` } })).body.getReader()
    await reader.read()
    return () => reader.cancel()
  },
  /** A stream that chains under one key must be fetched and decrypted from its start. */
  async wholeFileKey(_, start) {
    const key = await crypto.subtle.generateKey({ name: 'AES-CTR', length: 256 }, false, ['decrypt'])
    const reader = (await fetch('/plain')).body.getReader()
    for (let offset = 0; offset <= start; ) {
      const { value } = await reader.read()
      offset += (await crypto.subtle.decrypt({ name: 'AES-CTR', counter: new Uint8Array(16), length: 64 }, key, value))
        .byteLength
    }
    return () => reader.cancel()
  },
}

/** The mean, in milliseconds, over seeks near a fraction of the file. One can be shorter than the clock's step. */
export async function firstBytes(way, size, fraction, seeks) {
  let total = 0
  for (let i = 0; i < seeks; i++) {
    const started = performance.now()
    const end = await SEEKS[way](size, Math.floor(fraction * size * (1 + Math.random() * 0.05)))
    total += performance.now() - started
    await end()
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
