// Gives each MP4 fragment its true times. The muxer's own are not kept: once one sample has lasted long, it lets no later
// one that comes before a key frame be shorter, and in sound every sample is a key frame.

import type { Segment } from '../pieces.js'
import { type Bytes, box, concat, required, viewOf, wide, words } from './boxes.js'

/** Browsers take frames that are closer than a millisecond for one. */
const APART = 0.002
export const [KEY, DELTA] = [0x02000000, 0x01010000]
const DEFAULT_BASE_IS_MOOF = 0x020000
/** A run whose rows each have a duration, a size, flags and a signed offset. */
export const EVERY_FIELD = 0x01000f01

/** In seconds. */
export interface Timing {
  timestamp: number
  duration: number
  isKey: boolean
}

/** What of a track is shown, in seconds from 0. */
export interface PresentationRange {
  isPicture: boolean
  end: number
  /** Until when its last picture stays, if that is later than its own end. */
  lingersUntil: number
}

/** In ticks, and in the order of decoding. */
interface Fragment {
  samples: { time: number; size: number; isKey: boolean }[]
  first: number
  firstShown: number
  end: number
  data: Bytes
}

/** From the muxer's `moof`, which has them either in its run or as one default. */
function sampleSizes(moof: Bytes): number[] {
  const run = viewOf(required(moof, 'moof/traf/trun'))
  const [flags, usual] = [run.getUint32(0), viewOf(required(moof, 'moof/traf/tfhd')).getUint32(12)]
  const width = (...fields: number[]) => 4 * fields.filter((field) => flags & field).length
  const [start, step] = [8 + width(0x1, 0x4, 0x100), width(0x100, 0x200, 0x400, 0x800)]
  return Array.from({ length: run.getUint32(4) }, (_, place) =>
    flags & 0x200 ? run.getUint32(start + place * step) : usual,
  )
}

export class Fragments {
  readonly #showing: PresentationRange
  readonly #timescale: number
  /** It is written once the next has said where it ends. */
  #held: Fragment | undefined
  #count = 0

  constructor(showing: PresentationRange, timescale: number) {
    this.#showing = showing
    this.#timescale = timescale
  }

  /** Takes as many of `timings` as the fragment has samples, and gives the fragment before it. */
  add(moof: Bytes, data: Bytes, timings: Timing[]): Omit<Segment, 'init'>[] {
    const sizes = sampleSizes(moof)
    const [earlier, next] = [this.#held, this.#place(timings.splice(0, sizes.length), sizes, data)]
    this.#held = next
    return earlier ? [this.#write(earlier, next.first)] : []
  }

  finish(): Omit<Segment, 'init'>[] {
    return this.#held
      ? [this.#write(this.#held, Math.max(this.#held.end, this.#ticks(this.#showing.lingersUntil)))]
      : []
  }

  #ticks(seconds: number): number {
    return Math.round(seconds * this.#timescale)
  }

  /**
   * Pictures that were cut off, and that others need for decoding, each last one tick: those from before the start just
   * ahead of it, and those from after the end just behind the last that is shown.
   */
  #place(timings: Timing[], sizes: number[], data: Bytes): Fragment {
    const samples = timings.map(({ timestamp, duration, isKey }, place) => ({
      time: this.#ticks(timestamp),
      duration,
      isKey,
      size: sizes[place] ?? 0,
    }))
    const [inOrder, cut] = [samples.toSorted((a, b) => a.time - b.time), this.#ticks(this.#showing.end)]
    const shown = inOrder.filter(({ time }) => time >= 0 && time < cut)
    const [opening, last] = [shown[0], shown.at(-1)]
    if (!opening || !last) throw new Error('its edit list shows none of a stream')
    const usual = (last.time - opening.time) / Math.max(1, shown.length - 1)
    const end = Math.min(cut, last.time + (this.#ticks(last.duration) || Math.round(usual)))
    const leadIn = inOrder.indexOf(opening)
    // A picture that starts late is shown from the start.
    if (!this.#held && this.#showing.isPicture) opening.time = leadIn > 0 ? leadIn + this.#ticks(APART) : 0

    let previous = this.#held ? this.#held.first + this.#held.samples.length - 1 : -1
    for (const sample of inOrder) previous = sample.time = Math.max(previous + 1, sample.time < cut ? sample.time : 0)
    return { samples, first: inOrder[0]?.time ?? 0, firstShown: opening.time, end, data }
  }

  #write({ samples, first, firstShown, data }: Fragment, until: number): Omit<Segment, 'init'> {
    // Each lasts until the next that is shown, which is what MediaSource goes by.
    const times = samples.map(({ time }) => time).sort((a, b) => a - b)
    const end = Math.max(until, (times.at(-1) ?? 0) + 1)
    const durations = new Map(
      times.map((time, place) => [time, Math.min((times[place + 1] ?? end) - time, 2 ** 31 - 1)]),
    )
    let decoded = first
    const rows = samples.flatMap(({ time, size, isKey }) => {
      const [duration = 0, offset] = [durations.get(time), time - decoded]
      decoded += duration
      return [duration, size, isKey ? KEY : DELTA, offset]
    })
    const moof = (dataOffset: number) =>
      box(
        'moof',
        box('mfhd', words([0, this.#count])),
        box(
          'traf',
          box('tfhd', words([DEFAULT_BASE_IS_MOOF, 1])),
          box('tfdt', words([1 << 24, ...wide(first)])),
          box('trun', words([EVERY_FIELD, samples.length, dataOffset]), words(rows)),
        ),
      )
    this.#count++
    const bytes = concat([moof(moof(0).length + 8), box('mdat', data)])
    return { bytes, start: firstShown / this.#timescale, end: end / this.#timescale }
  }
}
