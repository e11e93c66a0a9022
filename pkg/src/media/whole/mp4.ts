// Joins fragmented MP4 tracks by taking turns with their fragments. No length changes, so any range can be read by itself.

import type { Range } from '../../types.js'
import {
  afterDates,
  type Bytes,
  bodyAt,
  box,
  boxesIn,
  concat,
  fieldAfterDates,
  headerOf,
  required,
  viewOf,
  wide,
  words,
} from '../boxes.js'
import { DELTA, EVERY_FIELD } from '../fragments.js'
import { LEAD_IN, MOST_REORDERED } from '../limits.js'
import { type Part, piecesOf, type Source } from './parts.js'

const MILLISECONDS = 1000
/** In seconds: what parts a lead-in from the first picture, and how far into that one its edit list starts. */
const [MARGIN, INTO_FIRST] = [0.08, 0.002]
const MAX_MOOF_BYTES = 64 << 20

interface Fragment {
  /** Its part, and the end of its stretch in that part's track. */
  part: number
  stretchEnd: number
  start: number
  bytes: Range
}

export interface Layout {
  parts: Part[]
  origin: number
  header: Bytes
  fragments: Fragment[]
  size: number
}

const timescaleOf = ({ init }: Part) => fieldAfterDates(required(init, 'moov/trak/mdia/mdhd'))

export async function layOut(parts: Part[], { ref, reads, signal }: Source): Promise<Layout> {
  const fragments: Fragment[] = []
  for (const [part, { track, stretches }] of parts.entries()) {
    for (const stretch of stretches) {
      for (let [time, offset] = [stretch.seconds[0], stretch.bytes[0]]; offset < stretch.bytes[1]; ) {
        const { seconds, bytes } = await reads.locate(ref, track.name, time, signal)
        if (bytes[1] <= offset) throw new Error('its time index does not go on')
        fragments.push({ part, stretchEnd: stretch.bytes[1], start: seconds[0], bytes: [offset, bytes[1]] })
        ;[time, offset] = [seconds[1], bytes[1]]
      }
    }
  }
  fragments.sort((a, b) => a.start - b.start)
  const first = fragments[0]?.start ?? 0
  const origin = first < LEAD_IN ? 0 : first
  const header = headerFor(parts, origin)
  return {
    parts,
    origin,
    header,
    fragments,
    size: fragments.reduce((sum, { bytes }) => sum + bytes[1] - bytes[0], header.length),
  }
}

function headerFor(parts: Part[], origin: number): Bytes {
  const length = Math.round(
    MILLISECONDS * (Math.max(...parts.map(({ stretches }) => stretches.at(-1)?.seconds[1] ?? 0)) - origin),
  )
  const identity = [0x10000, 0, 0, 0, 0x10000, 0, 0, 0, 0x40000000]
  const movie = words([
    1 << 24,
    0,
    0,
    0,
    0,
    MILLISECONDS,
    ...wide(length),
    0x10000,
    0x01000000,
    0,
    0,
    ...identity,
    0,
    0,
    0,
    0,
    0,
    0,
    parts.length + 1,
  ])
  const defaults = parts.map((_, place) => box('trex', words([0, place + 1, 1, 0, 0, 0])))
  const [fileType] = boxesIn(parts[0]?.init ?? new Uint8Array())
  const tracks = parts.map((part, place) => trackBox(part, place + 1, parts.slice(0, place).some(isSound)))
  return concat([
    fileType?.whole ?? new Uint8Array(),
    box(
      'moov',
      box('mvhd', movie),
      ...tracks,
      box('mvex', box('mehd', words([1 << 24, ...wide(length)])), ...defaults),
    ),
  ])
}

function isSound({ track }: Part): boolean {
  return track.type?.startsWith('audio') ?? false
}

/**
 * The ticks before the first picture that is shown. An edit list skips those, and the margin by which the rest is moved:
 * Chromium would show a picture that is just before the start.
 */
function leadInOf(part: Part): number {
  const start = part.stretches[0]?.seconds[0] ?? 0
  const hasOne = !isSound(part) && start > 0 && start < LEAD_IN && !bodyAt(part.init, 'moov/trak/edts')
  return hasOne ? Math.round(start * timescaleOf(part)) : 0
}

/** A track that `isAlternative` to another sound is there, but is not played by default. */
function trackBox(part: Part, number: number, isAlternative: boolean): Bytes {
  const body = required(part.init, 'moov/trak').slice()
  const header = required(body, 'tkhd')
  viewOf(header).setUint32(afterDates(header), number)
  if (isAlternative) header[3] = (header[3] ?? 0) & ~1
  const [[first, ...others], leadIn] = [[...boxesIn(body)], leadInOf(part)]
  const edits =
    leadIn > 0
      ? [
          box(
            'edts',
            box('elst', words([0, 1, 0, leadIn + Math.ceil((MARGIN + INTO_FIRST) * timescaleOf(part)), 0x10000])),
          ),
        ]
      : []
  return box('trak', first?.whole ?? new Uint8Array(), ...edits, ...others.map(({ whole }) => whole))
}

/** Each track is read as one stream, so that it reads ahead across its segments. */
class Cursor {
  #pieces: AsyncGenerator<Bytes, void> | undefined
  #rest: Bytes = new Uint8Array()
  #offset = -1

  async seek(offset: number, open: () => AsyncGenerator<Bytes, void>): Promise<void> {
    if (offset === this.#offset) return
    await this.close()
    ;[this.#pieces, this.#rest, this.#offset] = [open(), new Uint8Array(), offset]
  }

  /** At least one byte. It is a copy unless it is a whole piece, since whoever takes it may transfer its buffer. */
  async some(most: number): Promise<Bytes> {
    if (this.#rest.length === 0) this.#rest = (await this.#pieces?.next())?.value ?? this.#rest
    if (this.#rest.length === 0) throw new Error('a segment is cut short')
    const isAll = this.#rest.length <= most
    const taken = isAll ? this.#rest : this.#rest.slice(0, most)
    this.#rest = isAll ? new Uint8Array() : this.#rest.subarray(most)
    this.#offset += taken.length
    return taken
  }

  async exactly(length: number): Promise<Bytes> {
    const pieces = []
    for (let left = length; left > 0; left -= pieces.at(-1)?.length ?? 0) pieces.push(await this.some(left))
    return concat(pieces)
  }

  async close(): Promise<void> {
    await this.#pieces?.return()
  }
}

async function movedMoof(
  cursor: Cursor,
  { parts, origin }: Layout,
  { part, bytes }: Fragment,
  number: number,
): Promise<Bytes> {
  const start = await cursor.exactly(8)
  const size = headerOf(start)?.size ?? 0
  if (size < 8 || size > Math.min(MAX_MOOF_BYTES, bytes[1] - bytes[0])) throw new Error('a segment is malformed')
  const moof = concat([start, await cursor.exactly(size - 8)])
  viewOf(required(moof, 'moof/mfhd')).setUint32(4, number)
  viewOf(required(moof, 'moof/traf/tfhd')).setUint32(4, part + 1)
  const time = viewOf(required(moof, 'moof/traf/tfdt'))
  const [leadIn, second] = [leadInOf(parts[part] as Part), timescaleOf(parts[part] as Part)]
  const [decoded, margin] = [Number(time.getBigUint64(4)), Math.round(MARGIN * second)]
  time.setBigUint64(
    4,
    BigInt(Math.max(0, decoded - Math.round(origin * second)) + (leadIn > 0 && decoded >= leadIn ? margin : 0)),
  )
  const place = (time: number) => (decoded < leadIn && decoded + time >= leadIn ? time + margin : time)
  if (!isSound(parts[part] as Part)) decodeEarlier(viewOf(required(moof, 'moof/traf/trun')), place)
  return moof
}

/** Has no picture shown before its time of decoding. FFmpeg, and so Chromium, would make room by delaying them all. */
function decodeEarlier(run: DataView, move: (time: number) => number): void {
  if (run.getUint32(0) !== EVERY_FIELD) return
  const [duration, offset] = [(place: number) => 12 + 16 * place, (place: number) => 24 + 16 * place]
  let end = 0
  const times = Array.from({ length: Math.min(run.getUint32(4), run.byteLength / 16) }, (_, place) => {
    const time = move(end + run.getInt32(offset(place)))
    end += run.getUint32(duration(place))
    return time
  })
  const isReordered = times.some((time, place) => time < (times[place - 1] ?? 0))
  let decoded = 0
  for (const [place, time] of times.entries()) {
    const steps = times
      .slice(place + 1, place + 1 + (isReordered ? MOST_REORDERED : 1))
      .map((later, ahead) => (later - decoded) / (ahead + 1))
    const step = Math.max(1, Math.floor(Math.min(run.getUint32(duration(place)), ...steps)))
    // A seek goes by the time of decoding, so it would land on such a key frame too soon. The fragment's first will do.
    if (place > 0 && decoded < time) run.setUint32(duration(place) + 8, DELTA)
    run.setUint32(duration(place), step)
    run.setInt32(offset(place), time - decoded)
    decoded += step
  }
}

export async function* bytesOf(layout: Layout, source: Source, [start, end]: Range): AsyncGenerator<Bytes, void> {
  const cursors = layout.parts.map(() => new Cursor())
  let offset = 0
  function* wanted(piece: Bytes): Generator<Bytes> {
    const [from, to] = [Math.max(0, start - offset), Math.min(piece.length, end - offset)]
    offset += piece.length
    if (from < to) yield to - from === piece.length ? piece : piece.slice(from, to)
  }
  try {
    yield* wanted(layout.header.slice())
    for (const [place, fragment] of layout.fragments.entries()) {
      const [cursor, { track }] = [cursors[fragment.part] as Cursor, layout.parts[fragment.part] as Part]
      const fragmentEnd = offset + fragment.bytes[1] - fragment.bytes[0]
      if (offset >= end) return
      if (fragmentEnd > start) {
        const until = Math.min(fragment.stretchEnd, Math.max(fragment.bytes[1], fragment.bytes[0] + end - offset))
        await cursor.seek(fragment.bytes[0], () => piecesOf(source, track.name, [fragment.bytes[0], until]))
        yield* wanted(await movedMoof(cursor, layout, fragment, place + 1))
        while (offset < Math.min(end, fragmentEnd)) yield* wanted(await cursor.some(fragmentEnd - offset))
      }
      offset = fragmentEnd
    }
  } finally {
    await Promise.all(cursors.map((cursor) => cursor.close()))
  }
}
