// The peer for direct reads: p2p-media-loader under hls.js, with its defaults but for those that name public hosts.

import Hls from 'hls.js'
import { HlsJsP2PEngine } from 'p2p-media-loader-hlsjs'

/** Plays to the end, and counts the stalls after the first frame. */
window.watch = async ([playlist, tracker]) => {
  const video = document.body.appendChild(Object.assign(document.createElement('video'), { muted: true }))
  const core = { announceTrackers: [tracker], rtcConfig: { iceServers: [] } }
  const hls = new (HlsJsP2PEngine.injectMixin(Hls))({ enableWorker: false, p2p: { core } })
  hls.loadSource(playlist)
  hls.attachMedia(video)
  await video.play()
  let stalls = 0
  video.addEventListener('waiting', () => stalls++)
  await new Promise((resolve) => video.addEventListener('ended', resolve))
  return stalls
}
