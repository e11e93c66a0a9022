// What `play` loads when it is first used. It is a bundle of its own, so failures are plain objects.

import type { SafecloudError } from '../errors.js'
import { failure } from '../media/failure.js'
import { LEAD_IN, MAX_TAIL_BYTES } from '../media/limits.js'
import type { Range, Ref, TrackInfo } from '../types.js'
import { CaptionTracks } from './captions.js'
import { Feeder, type FeederHost } from './feeder.js'
import { feedOf } from './feeds.js'
import { Library, type Reads } from './library.js'
import { overlap, rangesOf, without } from './ranges.js'
import type { LockedStretch, Player } from './types.js'
import { once } from './waiting.js'

/** A hole in the buffer up to this long is jumped. A track that is absent for longer is played without. */
const SMALL_GAP = 1
/** Browsers get over such a hole by themselves, and WebKit can hang on a seek while it starts. So it gets some time. */
const [TINY_GAP, TINY_GAP_WAIT] = [0.05, 2000]
/** Browsers stop about this far short of the end of what is buffered. */
const STALL_MARGIN = 1.5

const players = new WeakMap<HTMLMediaElement, Player>()

export async function play(
  element: HTMLMediaElement,
  ref: Ref,
  reads: Reads,
  closing: AbortSignal,
  signal: AbortSignal,
): Promise<Player> {
  const library = new Library(ref, await reads.stat(ref, signal))
  if (!library.file.tracks.some((track) => track.seconds)) {
    throw failure('invalid', 'this file was not stored with `storeMedia`: play it from `cloud.url` instead')
  }
  signal.throwIfAborted()
  players.get(element)?.close()
  const player = new MediaPlayer(element, library, reads, closing)
  players.set(element, player)
  return player
}

function mediaSourceClass(): typeof MediaSource {
  const scope = globalThis as { MediaSource?: typeof MediaSource; ManagedMediaSource?: typeof MediaSource }
  const found = scope.MediaSource ?? scope.ManagedMediaSource
  if (!found) throw failure('unsupported', 'this browser has no MediaSource: play a track from `cloud.url` instead')
  return found
}

function isAudio({ type = '' }: TrackInfo): boolean {
  return type.startsWith('audio')
}

function isPlayable({ type = '' }: TrackInfo): boolean {
  return feedOf(type, mediaSourceClass()) !== undefined
}

function checkPlayable(track: TrackInfo): void {
  if (!isPlayable(track))
    throw failure('unsupported', `this browser cannot play track "${track.name}", which is ${track.type}`)
}

class MediaPlayer extends EventTarget implements Player {
  readonly duration: number
  readonly #host: FeederHost
  readonly #captions: CaptionTracks
  readonly #lifetime = new AbortController()
  #audio: string | undefined
  #source: MediaSource | undefined
  /** The kinds of track that the source was made for. */
  #attached = ''
  #feeders: Feeder[] = []
  #announced = ''
  /** The time that the feeders were last pointed at. */
  #sought: number | undefined

  constructor(element: HTMLMediaElement, library: Library, reads: Reads, closing: AbortSignal) {
    super()
    const { signal } = this.#lifetime
    const onError = (error: SafecloudError, ref: Ref | undefined) => this.#fail(error, ref)
    const moved = (stop: AbortSignal) => once(this, ['moved'], stop)
    const isEnding = () => this.#feeders.some(({ halt }) => halt === 'end')
    this.#host = { element, library, reads, moved, isEnding, onProgress: () => this.#review(), onError }
    this.#captions = new CaptionTracks(element)
    this.duration = Math.max(...library.file.tracks.map((track) => track.seconds?.[1] ?? 0))

    this.#audio = this.audio
    if (this.#chosen().length === 0) throw failure('denied', 'the grant covers no whole segment of video or audio')
    this.#chosen().forEach(checkPlayable)

    closing.addEventListener('abort', () => this.close(), { signal })
    element.addEventListener('seeking', () => this.#follow(), { signal })
    for (const type of ['timeupdate', 'waiting']) element.addEventListener(type, () => this.#review(), { signal })
    const undecodable = () =>
      failure(
        'unsupported',
        `the browser cannot decode ${this.#chosen()
          .map(({ type }) => type)
          .join(' with ')}: ${element.error?.message}`,
      )
    element.addEventListener('error', () => this.#fail(reads.toError(undecodable()), undefined), { signal })
    this.#attach(Math.max(this.unlocked[0]?.[0] ?? 0, this.#firstShown()), false)
    this.#loadCaptions()
  }

  get tracks(): TrackInfo[] {
    return this.#host.library.tracks()
  }

  get unlocked(): Range[] {
    const chosen = this.#chosen()
    const locked = chosen.flatMap((track) => this.#host.library.locked(track))
    // Nothing is locked before the tracks start, but there is nothing to play there either.
    return without([0, this.duration], locked).filter((open) =>
      chosen.some(({ seconds }) => seconds && overlap(open, seconds)),
    )
  }

  get audio(): string | undefined {
    return this.#chosen().find(isAudio)?.name
  }

  get captions(): string | undefined {
    return this.#captions.showing
  }

  selectAudio(name: string): void {
    if (this.#find('audio', name).name === this.audio) return
    this.#audio = name
    this.#changed()
  }

  selectCaptions(name?: string): void {
    this.#captions.show(name === undefined ? undefined : this.#find('text', name).name)
    this.dispatchEvent(new Event('change'))
  }

  async unlock(ref: Ref): Promise<void> {
    const { library, reads } = this.#host
    const file = await reads.stat(ref, this.#lifetime.signal)
    if (file.id !== library.file.id)
      throw reads.toError(failure('invalid', 'that grant is for another file than the one playing'))
    this.#audio = this.audio
    library.add(ref, file)
    try {
      this.#chosen().forEach(checkPlayable)
    } catch (thrown) {
      library.remove(ref)
      throw reads.toError(thrown)
    }
    this.#loadCaptions()
    this.#changed()
  }

  close(): void {
    if (this.#lifetime.signal.aborted) return
    this.#lifetime.abort()
    for (const feeder of this.#feeders.splice(0)) feeder.stop()
    this.#captions.clear()
    this.#host.element.removeAttribute('src')
    this.#host.element.load()
  }

  #find(kind: 'audio' | 'text', name: string): TrackInfo {
    try {
      const track = this.#host.library.tracks(kind).find((track) => track.name === name)
      if (!track) throw failure('not-found', 'no grant in hand reaches such a track: see `player.tracks`')
      if (kind === 'audio') checkPlayable(track)
      return track
    } catch (thrown) {
      throw this.#host.reads.toError(thrown)
    }
  }

  /** The video and the audio in use. When every grant is gone, those that were. */
  #chosen(): TrackInfo[] {
    const { library, element } = this.#host
    const audio = library.tracks('audio')
    const video = element instanceof HTMLAudioElement ? undefined : library.tracks('video')[0]
    const sound = audio.find((track) => track.name === this.#audio) ?? audio.find(isPlayable) ?? audio[0]
    const chosen = [video ?? [], sound ?? []].flat()
    return chosen.length > 0 ? chosen : this.#feeders.map((feeder) => feeder.track)
  }

  /** Before this, a clip that was cut between key frames has only the pictures that decoding needs. */
  #firstShown(): number {
    const start = this.#chosen().find(({ type }) => type?.startsWith('video/mp4'))?.seconds?.[0] ?? 0
    return start > 0 && start < LEAD_IN ? start + 0.001 : 0
  }

  /** Whether all the sound after a time can be fed at once, which lets the stream be ended. */
  #canHoldRest(time: number): boolean {
    const bytesAfter = ({ size, seconds: [start, end] = [0, 1] }: TrackInfo) => (size * (end - time)) / (end - start)
    const isOpen = this.unlocked.some(([start, end]) => start <= time && end >= this.duration)
    return isOpen && this.#chosen().every((track) => bytesAfter(track) <= MAX_TAIL_BYTES)
  }

  /** An element stalls on a track that has ended while others go on, so it is then left out. */
  #presentAt(time: number): TrackInfo[] {
    const isPresent = (track: TrackInfo) => {
      const [start, end] = track.seconds ?? [0, 0]
      const lasts = time < end - STALL_MARGIN / 2 || this.duration - end < STALL_MARGIN * 2
      return time >= start - SMALL_GAP && (lasts || (!isAudio(track) && this.#canHoldRest(end)))
    }
    const present = this.#chosen().filter(isPresent)
    return present.length > 0 ? present : this.#chosen()
  }

  #kindsAt(time: number): string {
    return String(this.#presentAt(time).map((track) => track.type?.slice(0, 5)))
  }

  /** Makes a MediaSource. One cannot gain or lose a track, so that takes a new one. */
  #attach(time: number, resume: boolean): void {
    const { element } = this.#host
    const { playbackRate } = element
    for (const feeder of this.#feeders.splice(0)) feeder.stop()
    const source = new (mediaSourceClass())()
    this.#source = source
    this.#attached = this.#kindsAt(time)
    const url = URL.createObjectURL(source)
    // A ManagedMediaSource opens only where there is no remote playback to serve.
    Object.assign(element, { disableRemotePlayback: true, src: url, currentTime: time, playbackRate })
    const start = () => {
      URL.revokeObjectURL(url)
      if (this.#source !== source) return
      source.duration = this.duration
      this.#feeders = this.#presentAt(time).map((track) => new Feeder(this.#host, source, track, mediaSourceClass()))
      this.#seek(time)
      if (resume) element.play().catch(() => {})
    }
    const { signal } = this.#lifetime
    once(source, ['sourceopen'], signal)
      .then(start)
      .catch((thrown: unknown) => signal.aborted || this.#fail(this.#host.reads.toError(thrown), undefined))
  }

  /** Points the feeders at the playhead. */
  #follow(): void {
    const [{ element }, first] = [this.#host, this.#firstShown()]
    if (element.currentTime < first - 0.0005) element.currentTime = first
    this.#seek(element.currentTime)
    this.#review()
  }

  #seek(time: number): void {
    this.#sought = time
    for (const feeder of this.#feeders) feeder.seek(time)
  }

  #changed(): void {
    const [sound, feeder] = [this.#chosen().find(isAudio), this.#feeders.find(({ track }) => isAudio(track))]
    if (sound && sound.name !== feeder?.track.name) feeder?.switchTo(sound)
    this.#announced = ''
    this.#review()
    this.dispatchEvent(new Event('change'))
  }

  /** Looks at where things stand, whenever anything may have moved. */
  #review(): void {
    const { element } = this.#host
    const [time, feeders] = [element.currentTime, this.#feeders]
    if (feeders.length === 0) return
    if (this.#kindsAt(time) !== this.#attached) {
      this.#attach(time, !element.paused)
      return
    }
    // The playhead moves before `seeking` fires. Feeders that are still elsewhere would seem to have passed a gap.
    if (element.seeking && time !== this.#sought) this.#seek(time)
    if (this.#source?.readyState !== 'closed') for (const feeder of feeders) feeder.refill(time)
    this.dispatchEvent(new Event('moved'))
    if (this.#source?.readyState === 'open' && feeders.every((feeder) => feeder.halt === 'end')) {
      if (![...this.#source.sourceBuffers].some((buffer) => buffer.updating)) this.#source.endOfStream()
    }
    const isStarved = element.readyState < HTMLMediaElement.HAVE_FUTURE_DATA
    if (!isStarved) this.#announced = ''
    else if (!this.#announceLock(time)) this.#jumpGap(time)
  }

  /** Says whether playback is held by a lock. */
  #announceLock(time: number): boolean {
    const { element, library } = this.#host
    const seconds = without([0, this.duration], this.unlocked).find(
      ([start, end]) => start - STALL_MARGIN <= time && time < end,
    )
    const hasArrived =
      seconds &&
      (time >= seconds[0] ||
        (!element.paused &&
          !element.seeking &&
          this.#feeders.every(({ halt, cursor }) => halt || cursor >= seconds[0])))
    if (!seconds || !hasArrived) return false
    if (this.#announced !== String(seconds)) {
      this.#announced = String(seconds)
      const tracks = this.#chosen().filter((track) => library.locked(track).some((locked) => overlap(locked, seconds)))
      this.dispatchEvent(
        new CustomEvent<LockedStretch>('locked', { detail: { seconds, tracks: tracks.map(({ name }) => name) } }),
      )
    }
    return true
  }

  /** Only a hole that every feeder has passed is a gap: any other is about to be filled. */
  #jumpGap(time: number): void {
    const { element } = this.#host
    const next = rangesOf(element.buffered).find(([start]) => start > time)?.[0]
    if (next === undefined || next - time > SMALL_GAP + STALL_MARGIN) return
    if (!this.#feeders.every(({ cursor }) => cursor > next)) return
    const isStillThere = () => element.currentTime === time && element.readyState < HTMLMediaElement.HAVE_FUTURE_DATA
    const [source, jump] = [this.#source, () => Object.assign(element, { currentTime: next + 0.001 })]
    if (next - time > TINY_GAP) jump()
    else
      setTimeout(
        () => this.#source === source && !this.#lifetime.signal.aborted && isStillThere() && jump(),
        TINY_GAP_WAIT,
      )
  }

  #loadCaptions(): void {
    const { library, reads } = this.#host
    const { signal } = this.#lifetime
    const report = (thrown: unknown) =>
      signal.aborted || this.dispatchEvent(new CustomEvent('error', { detail: reads.toError(thrown) }))
    this.#captions.load(library, reads, signal).catch(report)
  }

  /** With a ref, it is that grant that has ended. Without, nothing more can be fed. */
  #fail(error: SafecloudError, ref: Ref | undefined): void {
    if (ref) this.#host.library.remove(ref)
    else for (const feeder of this.#feeders.splice(0)) feeder.stop()
    this.dispatchEvent(new CustomEvent('error', { detail: error }))
    if (ref) this.#changed()
  }
}
