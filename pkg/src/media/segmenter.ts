import { type EncodedPacket, Mp4OutputFormat, WebMOutputFormat } from 'mediabunny'
import type { Segment } from '../pieces.js'
import { concat, fieldAfterDates, required } from './boxes.js'
import { Fragments, type PresentationRange, type Timing } from './fragments.js'

/** A segment runs to the first key frame after this long. */
const SEGMENT_SECONDS = 1.9
/** Browsers buffer little more than this for a track. */
const MAX_SEGMENT_BYTES = 128 << 20

/** Collects what the muxer writes into segments. The first also holds the header, so a whole track is a playable file. */
export class Segmenter {
  readonly format: Mp4OutputFormat | WebMOutputFormat
  #header: Uint8Array[] = []
  #ready: Segment[] = []
  #end = 0
  #unwritten = 0
  #clusters: { start: number; bytes: Uint8Array }[] = []
  #isBetweenKeyFrames = false
  #timings: Timing[] = []
  #fragments: Fragments | undefined

  /** With no `showing`, an MP4 keeps the muxer's times. */
  constructor(container: 'mp4' | 'webm', showing: PresentationRange | undefined) {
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
            onMoov: (bytes) => {
              onHeader(bytes)
              this.#fragments =
                showing && new Fragments(showing, fieldAfterDates(required(bytes.slice(), 'moov/trak/mdia/mdhd')))
            },
            onMoof: (bytes, _, start) => {
              moof = { bytes: bytes.slice(), start }
            },
            onMdat: (bytes) => {
              this.#unwritten = 0
              if (this.#fragments)
                this.#push(this.#fragments.add(moof.bytes, required(bytes.slice(), 'mdat'), this.#timings))
              else this.#add(moof.start, [moof.bytes, bytes])
            },
          })
  }

  /** Notes a packet on its way to the muxer. */
  count({ timestamp, duration, byteLength, type }: EncodedPacket): void {
    this.#isBetweenKeyFrames = type === 'delta'
    if (this.format instanceof Mp4OutputFormat) this.#timings.push({ timestamp, duration, isKey: type === 'key' })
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

  /** Once the muxer has written all. */
  takeLast(): Segment[] {
    this.#push(this.#fragments?.finish() ?? [])
    return this.take()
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
    this.#push([{ bytes: concat(parts), start: Math.max(0, start), end: this.#end }])
    this.#timings = []
    this.#unwritten = 0
  }

  #push(segments: Omit<Segment, 'init'>[]): void {
    for (const segment of segments) {
      const init = this.#header.length > 0 ? concat(this.#header.splice(0)) : undefined
      this.#ready.push({ ...segment, bytes: init ? concat([init, segment.bytes]) : segment.bytes, init })
    }
  }
}
