import type { SafecloudError } from '../errors.js'
import type { DetailEvent, TypedEventTarget } from '../platform/types.js'
import type { Range, Ref, TrackInfo } from '../types.js'

/** A stretch that the player has reached and has no grant for. */
export interface LockedStretch {
  seconds: Range
  /** The tracks that a grant must cover there. */
  tracks: string[]
}

export interface PlayerEvents {
  /** Playback waits at a locked stretch, and goes on by itself after {@link Player.unlock}. */
  locked: DetailEvent<LockedStretch>
  /** {@link Player.unlocked}, or the tracks in use, changed. */
  change: Event
  /** Something failed that trying again will not mend. After `expired` or `revoked`, other grants still play. */
  error: DetailEvent<SafecloudError>
}

/** Feeds a media element. Play, pause and seek through the element itself. */
export interface Player extends TypedEventTarget<PlayerEvents> {
  /** In seconds. */
  readonly duration: number
  /** The stretches, in seconds, that can be played with the tracks in use. */
  readonly unlocked: Range[]
  /** The tracks that the grants in hand reach. */
  readonly tracks: TrackInfo[]
  /** The audio track in use. */
  readonly audio: string | undefined
  /** The captions that are showing. */
  readonly captions: string | undefined
  selectAudio(track: string): void
  /** Shows a caption track; with none, hides them all. */
  selectCaptions(track?: string): void
  /** Adds a grant or a link for the same file. What it covers plays at once, in place. */
  unlock(ref: Ref): Promise<void>
  /** Stops fetching, and empties the element. */
  close(): void
}
