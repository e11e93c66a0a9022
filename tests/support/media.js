// Videos made by ffmpeg for one test.

import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { temporaryFolder } from './util.js'

/** Runs ffmpeg with these arguments, and returns the path of what it made. */
export function ffmpeg(t, name, args) {
  const path = join(temporaryFolder(t), name)
  execFileSync('ffmpeg', ['-nostdin', '-loglevel', 'error', ...args.flatMap((part) => part.split(' ')), path])
  return path
}

export const FPS = 25
/** Each frame shows its own number, as twelve black or white bars. */
export const timeCoded = (seconds) =>
  `-f lavfi -i color=size=24x2:rate=${FPS}:duration=${seconds},geq=lum='16+219*mod(floor(N/pow(2,floor(X/2))),2)':cb=128:cr=128,scale=384:216:flags=neighbor,setsar=1`
export const tone = (seconds, hertz = 440) => `-f lavfi -i sine=frequency=${hertz}:duration=${seconds}`
/** A beep in the first half of every second. */
export const beeps = (seconds) => `-f lavfi -i aevalsrc='sin(2765*t)*lt(mod(t,1),0.5)/2':d=${seconds}`
export const H264_AAC =
  '-c:v libx264 -preset veryfast -x264-params bframes=3:b-adapt=0:scenecut=0 -g 50 -pix_fmt yuv420p -c:a aac'
export const VP9_OPUS = '-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -g 50 -c:a libopus'

/** A module for pages: `seek(time)`, `frame()` and `next(target, type)`, on `window.video`. */
export const VIDEO_HELPERS = `
  window.video = document.body.appendChild(Object.assign(document.createElement('video'), { muted: true }))
  window.next = (target, type) => new Promise((resolve) => target.addEventListener(type, resolve, { once: true }))
  window.frame = () => {
    const upright = video.videoWidth > video.videoHeight
    const context = new OffscreenCanvas(120, 120).getContext('2d')
    context.drawImage(video, 0, 0, 120, 120)
    const bit = (i) => context.getImageData(...(upright ? [i * 10 + 5, 60] : [60, 115 - i * 10]), 1, 1).data[0] > 128
    return Array.from({ length: 12 }, (_, i) => bit(i) << i).reduce((sum, value) => sum + value)
  }
  window.seek = async (time) => {
    if (video.readyState < 2) await next(video, 'loadeddata')
    const shown = new Promise((resolve) => video.requestVideoFrameCallback(resolve))
    video.currentTime = time
    await Promise.all([next(video, 'seeked'), shown])
    return frame()
  }`
