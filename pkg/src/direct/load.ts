import type { Ask } from './favours.js'

/** A way to channels that last until `ending` fires; or nothing, where there is no WebRTC. Their code loads at once, apart. */
export function openChannels(ending: AbortSignal): Ask | undefined {
  if (typeof RTCPeerConnection !== 'function') return undefined
  const loading = import('#direct').then(({ channels }) => channels(ending))
  loading.catch(() => {})
  return async (...given) => (await loading)(...given)
}
