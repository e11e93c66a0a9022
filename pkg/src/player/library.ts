// What the player may read: the grants in hand, taken together.

import type { SafecloudError } from '../errors.js'
import type { FileInfo, Range, Ref, TrackInfo } from '../types.js'
import { without } from './ranges.js'

/** The Cloud, as the player uses it. The player is a bundle of its own, so this is handed in. */
export interface Reads {
  stat(ref: Ref, signal: AbortSignal): Promise<FileInfo>
  /** The track's init segment. */
  init(ref: Ref, track: string, signal: AbortSignal): Promise<Uint8Array<ArrayBuffer>>
  /** The segment that holds a time. */
  locate(ref: Ref, track: string, time: number, signal: AbortSignal): Promise<{ seconds: Range; bytes: Range }>
  /** `neededIn` is in seconds. */
  stream(
    ref: Ref,
    track: string,
    bytes: Range,
    signal: AbortSignal,
    neededIn?: number,
  ): ReadableStream<Uint8Array<ArrayBuffer>>
  toError(thrown: unknown): SafecloudError
}

type Kind = 'video' | 'audio' | 'text'

export class Library {
  readonly file: FileInfo
  #held: { ref: Ref; file: FileInfo }[]

  constructor(ref: Ref, file: FileInfo) {
    this.file = file
    this.#held = [{ ref, file }]
  }

  add(ref: Ref, file: FileInfo): void {
    this.#held.unshift({ ref, file })
  }

  remove(ref: Ref): void {
    this.#held = this.#held.filter((held) => held.ref !== ref)
  }

  /** The tracks of a kind, or of any, that can be read at all. */
  tracks(kind?: Kind): TrackInfo[] {
    const merged = this.file.tracks.map((track) => ({
      ...track,
      readable: this.#held.flatMap(({ file }) => readable(file, track.name)),
    }))
    const isUsable = (track: TrackInfo) =>
      track.readable.some(({ seconds, bytes }) =>
        seconds ? seconds[1] > seconds[0] : bytes[1] - bytes[0] === track.size,
      )
    return merged.filter((track) => track.type?.startsWith(kind ?? '') && isUsable(track))
  }

  /** A ref that reads the track at a time; or, with none, all of it. */
  refFor(track: TrackInfo, time?: number): Ref | undefined {
    const covers = ({ seconds, bytes }: TrackInfo['readable'][number]) =>
      time === undefined || !seconds ? bytes[1] - bytes[0] === track.size : seconds[0] <= time && time < seconds[1]
    return this.#held.find(({ file }) => readable(file, track.name).some(covers))?.ref
  }

  /** The stretches of a track that no grant covers. Before its start and after its end there is nothing to lock. */
  locked(track: TrackInfo): Range[] {
    const open = this.#held.flatMap(({ file }) =>
      readable(file, track.name).flatMap(({ seconds }) => (seconds ? [seconds] : [])),
    )
    return without(track.seconds ?? [0, 0], open)
  }
}

function readable(file: FileInfo, name: string): TrackInfo['readable'] {
  return file.tracks.find((track) => track.name === name)?.readable ?? []
}
