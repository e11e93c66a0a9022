// WebRTC data channels for the wasm, by number. It is a bundle of its own, which only `direct` loads.

import { Channel } from './channel.js'
import { ACCEPT, ANSWER, type Ask, type Bytes, CLOSE, OFFER, RECEIVE, SEND } from './favours.js'

/** For one Drop or Cloud at a time. */
const MAX_OPEN = 16
/** Chromium lets a page make 500 connections in its life, and the app may want some. */
const MAX_MADE = 300

let made = 0

const text = (bytes: Bytes) => new TextDecoder().decode(bytes)
const encode = (text: string) => new TextEncoder().encode(text)

export function channels(ending: AbortSignal): Ask {
  const open = new Map<number, Channel>()
  const closeAll = () => {
    for (const channel of open.values()) channel.close()
  }
  // An open connection would keep the page out of the back/forward cache.
  for (const type of ['pagehide', 'freeze']) addEventListener(type, closeAll, { signal: ending, capture: true })
  ending.addEventListener('abort', closeAll)

  const make = (number: number, servers: string, side: 'reader' | 'holder') => {
    open.get(number)?.close()
    if (open.size >= MAX_OPEN) [...open.values()].find((channel) => channel.isResting)?.close()
    if (ending.aborted || open.size >= MAX_OPEN || made++ >= MAX_MADE) throw new Error('no more channels')
    const urls = servers.split(' ').filter((url) => url.startsWith('stun:'))
    const channel = new Channel(urls, side, () => open.delete(number))
    open.set(number, channel)
    return channel
  }

  return async (favour, number, bytes) => {
    const channel = open.get(number)
    switch (favour) {
      case OFFER:
        return encode(await make(number, text(bytes), 'reader').describe())
      case ANSWER: {
        const [, servers = '', sdp = ''] = /^([^\n]*)\n(.*)$/s.exec(text(bytes)) ?? []
        return encode(await make(number, servers, 'holder').describe(sdp))
      }
      case ACCEPT:
        return channel?.accept(text(bytes)).then(() => new Uint8Array())
      case RECEIVE:
        return channel?.receive()
      case SEND:
        return channel?.send(bytes).then(() => new Uint8Array())
      case CLOSE:
        return void channel?.close()
      default:
        return undefined
    }
  }
}
