// Keeps one SourceBuffer filled from one track, a bounded way ahead of the playhead.

import type { SafecloudError } from '../errors.js'
import type { Bytes } from '../media/boxes.js'
import { MAX_TAIL_BYTES } from '../media/limits.js'
import type { Range, Ref, TrackInfo } from '../types.js'
import { bareFrames, type Feed, feedOf } from './feeds.js'
import type { Library, Reads } from './library.js'
import { rangesOf } from './ranges.js'
import { once, waitOut } from './waiting.js'

const SECONDS_AHEAD = 30
const BYTES_AHEAD = 48 << 20
const SECONDS_BEHIND = 30
/** A browser that is short of memory would only evict again what is fed further ahead. */
const SECONDS_TO_REFILL = 5
const LEAST_EVICTION = 0.1

/** What a feeder needs of its player. */
export interface FeederHost {
  element: HTMLMediaElement
  library: Library
  reads: Reads
  /** Resolves when the playhead or the grants have changed. */
  moved(signal: AbortSignal): Promise<void>
  /** Whether some track has been fed to its end. */
  isEnding(): boolean
  /** The feeder has appended a segment, or has stopped at a lock or at the end. */
  onProgress(): void
  onError(error: SafecloudError, ref: Ref | undefined): void
}

export class Feeder {
  track: TrackInfo
  /** Why it has stopped, if it has. */
  halt: 'locked' | 'end' | undefined
  /** Where the next segment starts. */
  cursor = 0
  readonly #host: FeederHost
  readonly #buffer: SourceBuffer
  readonly #feedOf: (track: TrackInfo) => Feed
  /** The whole segments in the buffer, all in a row up to the cursor. */
  #run: { seconds: Range; size: number; buffered: number }[] = []
  #initialised: string | undefined
  /** Whether a segment was cut short. WebKit then drops all that it is fed, until it has the init segment again. */
  #isCutShort = false
  #feeding = new AbortController()
  #finished = Promise.resolve()

  constructor(host: FeederHost, source: MediaSource, track: TrackInfo, sources: typeof MediaSource) {
    this.#host = host
    this.#feedOf = ({ type = '' }) => feedOf(type, sources) ?? { type, isBare: false }
    this.#buffer = source.addSourceBuffer(this.#feedOf(track).type)
    this.#buffer.addEventListener('bufferedchange', () => this.#buffer.updating || host.onProgress())
    this.track = track
  }

  /** Feeds from a time on. Requests for anywhere else are dropped. */
  seek(time: number): void {
    const isInRun = time >= (this.#run[0]?.seconds[0] ?? this.cursor) && time < this.cursor
    if (!isInRun || !rangesOf(this.#buffer.buffered).some(([start, end]) => start <= time && time < end))
      this.#restart(time)
  }

  /** A browser may evict at any time, a ManagedMediaSource above all. What is about to be played is then fed again. */
  refill(time: number): void {
    const evicted = this.#run.find(
      ({ seconds, buffered }) => seconds[1] > time && this.#bufferedIn(seconds) < buffered - LEAST_EVICTION,
    )
    if (!evicted || evicted.seconds[0] > time + SECONDS_TO_REFILL) return
    // Only what it has played is gone.
    if (
      time > evicted.seconds[0] &&
      this.#bufferedIn([time, evicted.seconds[1]]) > evicted.seconds[1] - time - LEAST_EVICTION
    )
      return
    this.#restart(Math.max(time, evicted.seconds[0]))
  }

  #bufferedIn([start, end]: Range): number {
    const overlaps = rangesOf(this.#buffer.buffered).map((range) => Math.min(range[1], end) - Math.max(range[0], start))
    return overlaps.reduce((sum, overlap) => sum + Math.max(0, overlap), 0)
  }

  switchTo(track: TrackInfo): void {
    this.track = track
    this.#restart(this.#host.element.currentTime)
  }

  stop(): void {
    this.#feeding.abort()
  }

  #restart(time: number): void {
    this.stop()
    this.#feeding = new AbortController()
    const { signal } = this.#feeding
    this.halt = undefined
    this.#run = []
    this.cursor = Math.max(time, this.track.seconds?.[0] ?? 0)
    const feeding = this.#finished.then(() => this.#feed(signal))
    this.#finished = feeding.catch(
      (thrown: unknown) => void (signal.aborted || this.#host.onError(this.#host.reads.toError(thrown), undefined)),
    )
  }

  async #feed(signal: AbortSignal): Promise<void> {
    const { library, reads, moved, onProgress, onError } = this.#host
    signal.throwIfAborted()
    const end = this.track.seconds?.[1] ?? 0
    // A seek to the very end still needs the last segment, to show.
    this.cursor = Math.min(this.cursor, end - 1e-3)
    for (;;) {
      signal.throwIfAborted()
      const ref = library.refFor(this.track, this.cursor)
      const halt = this.cursor >= end ? 'end' : ref ? undefined : 'locked'
      if (halt !== this.halt) {
        this.halt = halt
        onProgress()
      }
      if (!ref || halt || this.#isFarAhead()) {
        await moved(signal)
        continue
      }
      try {
        await this.#feedSegment(ref, signal)
        onProgress()
      } catch (thrown) {
        signal.throwIfAborted()
        const error = reads.toError(thrown)
        if (['expired', 'revoked'].includes(error.code)) onError(error, ref)
        else await waitOut(error, signal)
      }
    }
  }

  #isFarAhead(): boolean {
    const now = this.#host.element.currentTime
    const bytes = this.#run.reduce((sum, { seconds, size }) => sum + (seconds[0] > now ? size : 0), 0)
    const [start, end] = this.track.seconds ?? [0, 1]
    const isLastStretch =
      this.#host.isEnding() && (this.track.size * (end - this.cursor)) / (end - start) <= MAX_TAIL_BYTES
    return this.#run.length > 0 && ((this.cursor - now > SECONDS_AHEAD && !isLastStretch) || bytes > BYTES_AHEAD)
  }

  async #feedSegment(ref: Ref, signal: AbortSignal): Promise<void> {
    const { reads } = this.#host
    const [{ name }, { type, isBare }] = [this.track, this.#feedOf(this.track)]
    const [{ seconds, bytes }, init] = await Promise.all([
      reads.locate(ref, name, this.cursor, signal),
      this.#initialised === name && !this.#isCutShort ? undefined : reads.init(ref, name, signal),
    ])
    const { currentTime, playbackRate } = this.#host.element
    const neededIn = Math.max(0, seconds[0] - currentTime) / Math.max(1, playbackRate)
    const pieces = reads.stream(ref, name, bytes, signal, neededIn).getReader()
    try {
      await this.#idle(signal)
      if (init) {
        if (this.#initialised && this.#initialised !== name) {
          await this.#remove([0, Number.POSITIVE_INFINITY], signal)
          this.#buffer.changeType(type)
          if (!isBare) Object.assign(this.#buffer, { mode: 'segments', timestampOffset: 0 })
        }
        if (!isBare) await this.#append(init, signal)
        this.#initialised = name
        this.#isCutShort = false
      }
      const whole: Bytes[] = []
      for (let piece = await pieces.read(); !piece.done; piece = await pieces.read()) {
        if (isBare) whole.push(piece.value)
        else await this.#append(piece.value, signal)
      }
      if (isBare) {
        this.#forgetPartialSegment()
        this.#buffer.timestampOffset = seconds[0]
        await this.#append(bareFrames(whole), signal)
      }
    } catch (thrown) {
      pieces.cancel().catch(() => {})
      this.#forgetPartialSegment()
      this.#isCutShort = true
      throw thrown
    }
    signal.throwIfAborted()
    this.#run.push({ seconds, size: bytes[1] - bytes[0], buffered: this.#bufferedIn(seconds) })
    this.cursor = seconds[1]
    await this.#evict(SECONDS_BEHIND, signal)
  }

  #forgetPartialSegment(): void {
    try {
      this.#buffer.abort()
    } catch {
      // It throws where no segment can be half parsed: after the end of the stream, or during a removal.
    }
  }

  /** When the buffer is full, it evicts what it can, and else waits for playback to make room. */
  async #append(bytes: Uint8Array<ArrayBuffer>, signal: AbortSignal): Promise<void> {
    for (let attempt = 0; ; attempt++) {
      signal.throwIfAborted()
      try {
        this.#buffer.appendBuffer(bytes)
        return await this.#idle(signal)
      } catch (thrown) {
        if ((thrown as DOMException).name !== 'QuotaExceededError') throw thrown
      }
      if (attempt > 0) await this.#host.moved(signal)
      await this.#evict(0, signal)
    }
  }

  /** Only at the starts of segments: a cut elsewhere would take the frames after it too. */
  async #evict(keepBehind: number, signal: AbortSignal): Promise<void> {
    const limit = this.#host.element.currentTime - keepBehind
    this.#run = this.#run.filter(({ seconds }, index) => seconds[1] > limit || index === this.#run.length - 1)
    const [first, last] = [this.#run[0], this.#run.at(-1)]
    // What earlier seeks left lies outside this run.
    if (first) await this.#remove([0, first.seconds[0] - 0.001], signal)
    if (last) await this.#remove([last.seconds[1] + SECONDS_AHEAD, Number.POSITIVE_INFINITY], signal)
  }

  async #remove([start, end]: Range, signal: AbortSignal): Promise<void> {
    if (!rangesOf(this.#buffer.buffered).some((range) => Math.min(range[1], end) - Math.max(range[0], start) > 0.1))
      return
    this.#buffer.remove(start, end)
    await this.#idle(signal)
  }

  async #idle(signal: AbortSignal): Promise<void> {
    while (this.#buffer.updating) await once(this.#buffer, ['updateend'], signal)
  }
}
