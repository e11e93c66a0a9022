// One connection with one data channel, on which only the holder speaks.

import type { Bytes } from './calls.js'

/** Descriptions go with all of their candidates, and a STUN server that is slower than this is left out. */
const LONGEST_GATHERING = 500
const LONGEST_CONNECT = 15_000
const LONGEST_IDLE = 60_000
/** After so long with no block, a channel makes way for another. */
const RESTING = 5000
const MAX_UNSENT = 512 << 10
/** Several times the blocks that a reader asks one holder for. */
const MAX_UNREAD = 32 << 20

export class Channel {
  readonly #connection: RTCPeerConnection
  readonly #channel: RTCDataChannel
  readonly #onClose: () => void
  readonly #inbox: Bytes[] = []
  readonly #waiting: (() => void)[] = []
  #unread = 0
  #isClosed = false
  #lastUse = performance.now()
  #timer = setTimeout(() => this.close(), LONGEST_CONNECT)

  constructor(urls: string[], side: 'reader' | 'holder', onClose: () => void) {
    this.#onClose = onClose
    this.#connection = new RTCPeerConnection({ iceServers: urls.length > 0 ? [{ urls }] : [] })
    this.#channel = this.#connection.createDataChannel('', { negotiated: true, id: 0 })
    const [close, wake] = [() => this.close(), () => this.#wake()]
    const onmessage = ({ data }: MessageEvent) => {
      this.#unread += data.byteLength
      if (side === 'holder' || !(data.byteLength > 0 && this.#unread <= MAX_UNREAD)) return this.close()
      this.#inbox.push(new Uint8Array(data))
      this.#use()
    }
    Object.assign(this.#channel, {
      binaryType: 'arraybuffer',
      bufferedAmountLowThreshold: MAX_UNSENT / 2,
      onbufferedamountlow: wake,
      onopen: () => this.#use(),
      onclose: close,
      onmessage,
    })
    Object.assign(this.#connection, {
      ondatachannel: close,
      onicegatheringstatechange: wake,
      onconnectionstatechange: () => this.#connection.connectionState === 'failed' && close(),
    })
  }

  get isResting(): boolean {
    return performance.now() - this.#lastUse > RESTING
  }

  /** An offer; or given one, the answer. */
  async describe(offer?: string): Promise<string> {
    if (offer !== undefined) await this.#connection.setRemoteDescription({ type: 'offer', sdp: offer })
    await this.#connection.setLocalDescription()
    let isLate = false
    setTimeout(() => {
      isLate = true
      this.#wake()
    }, LONGEST_GATHERING)
    await this.#until(() => isLate || this.#connection.iceGatheringState === 'complete')
    return this.#connection.localDescription?.sdp ?? ''
  }

  async accept(answer: string): Promise<void> {
    await this.#connection.setRemoteDescription({ type: 'answer', sdp: answer })
    await this.#until(() => this.#channel.readyState === 'open')
  }

  async receive(): Promise<Bytes | undefined> {
    await this.#until(() => this.#inbox.length > 0)
    this.#unread -= this.#inbox[0]?.length ?? 0
    return this.#inbox.shift()
  }

  async send(message: Bytes): Promise<void> {
    await this.#until(() => this.#channel.readyState === 'open' && this.#channel.bufferedAmount < MAX_UNSENT)
    this.#channel.send(message)
    this.#use()
  }

  close(): void {
    if (this.#isClosed) return
    this.#isClosed = true
    clearTimeout(this.#timer)
    this.#connection.close()
    this.#onClose()
    this.#wake()
  }

  #use(): void {
    this.#lastUse = performance.now()
    clearTimeout(this.#timer)
    this.#timer = setTimeout(() => this.close(), LONGEST_IDLE)
    this.#wake()
  }

  #wake(): void {
    for (const wake of this.#waiting.splice(0)) wake()
  }

  async #until(condition: () => boolean): Promise<void> {
    while (!this.#isClosed && !condition()) await new Promise<void>((wake) => this.#waiting.push(wake))
    if (this.#isClosed) throw new Error('the channel is closed')
  }
}
