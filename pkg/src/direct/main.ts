// WebRTC data channels for the wasm, by number. It is a bundle of its own, which only `direct` loads.

import { Channel } from './channel.js'

/** For one Drop or Cloud at a time. */
const MAX_OPEN = 16
/** Chromium lets a page make 500 connections in its life, and the app may want some. */
const MAX_MADE = 300

let made = 0

export class Channels {
  readonly #open = new Map<number, Channel>()
  readonly #ending: AbortSignal

  constructor(ending: AbortSignal) {
    this.#ending = ending
    const closeAll = () => {
      for (const channel of this.#open.values()) channel.close()
    }
    // An open connection would keep the page out of the back/forward cache.
    for (const type of ['pagehide', 'freeze']) addEventListener(type, closeAll, { signal: ending, capture: true })
    ending.addEventListener('abort', closeAll)
  }

  get(number: number): Channel | undefined {
    return this.#open.get(number)
  }

  open(number: number, servers: string, side: 'reader' | 'holder'): Channel {
    const open = this.#open
    open.get(number)?.close()
    if (open.size >= MAX_OPEN) [...open.values()].find((channel) => channel.isResting)?.close()
    if (this.#ending.aborted || open.size >= MAX_OPEN || made++ >= MAX_MADE) throw new Error('no more channels')
    const urls = servers.split(' ').filter((url) => url.startsWith('stun:'))
    const channel = new Channel(urls, side, () => open.delete(number))
    open.set(number, channel)
    return channel
  }
}
