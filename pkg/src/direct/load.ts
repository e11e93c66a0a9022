import { DirectOp } from '#drop-bindings'
import type { Bytes, DirectCall } from './calls.js'

const text = (bytes: Bytes) => new TextDecoder().decode(bytes)
const encode = (text: string) => new TextEncoder().encode(text)
const done = () => new Uint8Array()

/** A way to channels that last until `ending` fires; or nothing, where there is no WebRTC. Their code loads at once, apart. */
export function openChannels(ending: AbortSignal): DirectCall | undefined {
  if (typeof RTCPeerConnection !== 'function') return undefined
  const loading = import('#direct').then(({ Channels }) => new Channels(ending))
  loading.catch(() => {})
  return async (op, number, bytes) => {
    const channels = await loading
    switch (op) {
      case DirectOp.Offer:
        return encode(await channels.open(number, text(bytes), 'reader').describe())
      case DirectOp.Answer: {
        const [, servers = '', sdp = ''] = /^([^\n]*)\n(.*)$/s.exec(text(bytes)) ?? []
        return encode(await channels.open(number, servers, 'holder').describe(sdp))
      }
      case DirectOp.Accept:
        return channels.get(number)?.accept(text(bytes)).then(done)
      case DirectOp.Receive:
        return channels.get(number)?.receive()
      case DirectOp.Send:
        return channels.get(number)?.send(bytes).then(done)
      case DirectOp.Close:
        return void channels.get(number)?.close()
      default:
        return undefined
    }
  }
}
