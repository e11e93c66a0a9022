import type { Reads } from '../../player/library.js'
import type { Range, Ref, TrackInfo } from '../../types.js'
import type { Bytes } from '../boxes.js'

/** The Cloud, for one recording. */
export interface Source {
  ref: Ref
  reads: Reads
  signal: AbortSignal
}

/** What may be read of one track: whole segments, without the init segment that the first of a track starts with. */
export interface Part {
  track: TrackInfo
  init: Bytes
  stretches: { seconds: Range; bytes: Range }[]
}

export async function partOf(track: TrackInfo, { ref, reads, signal }: Source): Promise<Part> {
  const [init, stretches] = [await reads.init(ref, track.name, signal), [] as Part['stretches']]
  for (const { seconds } of track.readable) {
    if (!seconds || seconds[1] <= seconds[0]) continue
    const [first, last] = await Promise.all(
      [seconds[0], seconds[1] - 1e-6].map((time) => reads.locate(ref, track.name, time, signal)),
    )
    if (first && last) stretches.push({ seconds, bytes: [Math.max(first.bytes[0], init.length), last.bytes[1]] })
  }
  return { track, init, stretches }
}

export async function* piecesOf(
  { ref, reads, signal }: Source,
  track: string,
  bytes: Range,
): AsyncGenerator<Bytes, void> {
  const reader = reads.stream(ref, track, bytes, signal).getReader()
  try {
    for (let piece = await reader.read(); !piece.done; piece = await reader.read()) yield piece.value
  } finally {
    reader.cancel().catch(() => {})
  }
}
