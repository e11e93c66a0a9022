import { Favour } from '#bindings'
import type { Ask, Bytes } from './favours.js'

const text = (bytes: Bytes) => new TextDecoder().decode(bytes)
const encode = (text: string) => new TextEncoder().encode(text)
const done = () => new Uint8Array()

/** A way to channels that last until `ending` fires; or nothing, where there is no WebRTC. Their code loads at once, apart. */
export function openChannels(ending: AbortSignal): Ask | undefined {
  if (typeof RTCPeerConnection !== 'function') return undefined
  const loading = import('#direct').then(({ Channels }) => new Channels(ending))
  loading.catch(() => {})
  return async (favour, number, bytes) => {
    const channels = await loading
    switch (favour) {
      case Favour.Offer:
        return encode(await channels.open(number, text(bytes), 'reader').describe())
      case Favour.Answer: {
        const [, servers = '', sdp = ''] = /^([^\n]*)\n(.*)$/s.exec(text(bytes)) ?? []
        return encode(await channels.open(number, servers, 'holder').describe(sdp))
      }
      case Favour.Accept:
        return channels.get(number)?.accept(text(bytes)).then(done)
      case Favour.Receive:
        return channels.get(number)?.receive()
      case Favour.Send:
        return channels.get(number)?.send(bytes).then(done)
      case Favour.Close:
        return void channels.get(number)?.close()
      default:
        return undefined
    }
  }
}
