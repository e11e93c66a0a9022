import { type EncodedPacket, Mp4OutputFormat, WebMOutputFormat } from 'mediabunny'
import type { Segment } from '../content.js'

/** A segment runs to the first key frame after this long. */
const SEGMENT_SECONDS = 1.9
/** Browsers buffer little more than this for a track. */
const MAX_SEGMENT_BYTES = 128 << 20

/** Collects what the muxer writes into segments. The first also holds the header, so a whole track is a playable file. */
export class Cutter {
  readonly format: Mp4OutputFormat | WebMOutputFormat
  #header: Uint8Array[] = []
  #ready: Segment[] = []
  #end = 0
  #unwritten = 0
  #clusters: { start: number; bytes: Uint8Array }[] = []
  #isBetweenKeyFrames = false

  constructor(container: 'mp4' | 'webm') {
    const onHeader = (bytes: Uint8Array) => this.#header.push(bytes.slice())
    let moof = { bytes: new Uint8Array(), start: 0 }
    this.format =
      container === 'webm'
        ? new WebMOutputFormat({
            appendOnly: true,
            minimumClusterDuration: SEGMENT_SECONDS,
            onEbmlHeader: onHeader,
            onSegmentHeader: onHeader,
            onCluster: (bytes, _, start) => this.#addCluster(start, bytes.slice()),
          })
        : new Mp4OutputFormat({
            fastStart: 'fragmented',
            minimumFragmentDuration: SEGMENT_SECONDS,
            onFtyp: onHeader,
            onMoov: onHeader,
            onMoof: (bytes, _, start) => {
              moof = { bytes: bytes.slice(), start }
            },
            onMdat: (bytes) => this.#add(moof.start, [moof.bytes, bytes]),
          })
  }

  /** Notes a packet on its way to the muxer. */
  count({ timestamp, duration, byteLength, type }: EncodedPacket): void {
    this.#isBetweenKeyFrames = type === 'delta'
    this.#end = Math.max(this.#end, timestamp + duration)
    this.#unwritten += byteLength
    if (this.#unwritten > MAX_SEGMENT_BYTES)
      throw new Error('its key frames are too far apart to stream: encode it again with more')
  }

  /** No more packets follow. */
  finish(): void {
    this.#isBetweenKeyFrames = false
  }

  take(): Segment[] {
    return this.#ready.splice(0)
  }

  /** A WebM cluster ends after 32 s, key frame or not, and a segment may not. */
  #addCluster(start: number, bytes: Uint8Array): void {
    this.#clusters.push({ start, bytes })
    if (this.#isBetweenKeyFrames) return
    const clusters = this.#clusters.splice(0)
    this.#add(
      clusters[0]?.start ?? start,
      clusters.map(({ bytes }) => bytes),
    )
  }

  #add(start: number, parts: Uint8Array[]): void {
    const header = this.#header.splice(0)
    const init = header.length > 0 ? join(header) : undefined
    this.#ready.push({ bytes: join([...header, ...parts]), start: Math.max(0, start), end: this.#end, init })
    this.#unwritten = 0
  }
}

function join(parts: Uint8Array[]): Uint8Array {
  const joined = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0))
  let offset = 0
  for (const part of parts) {
    joined.set(part, offset)
    offset += part.length
  }
  return joined
}
