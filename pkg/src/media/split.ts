// Chooses which of a file's streams are stored, and as what.

import type { Input, InputTrack } from 'mediabunny'
import type { TrackInput } from '../content.js'
import { isError } from '../realm.js'
import { failure } from './failure.js'
import { MAX_TAIL_BYTES } from './limits.js'
import { numbered } from './names.js'
import { openInput, type Stream, segmentsOf } from './segments.js'
import { readStructure, type Structure } from './structure.js'
import type { Skipped } from './types.js'

const MAX_AUDIO_TRACKS = 32
/** What MediaSource takes in some browser, and in which container. */
const CONTAINERS: Record<string, 'mp4' | 'webm'> = {
  ...Object.fromEntries(
    ['avc', 'hevc', 'vp9', 'av1', 'aac', 'opus', 'flac', 'mp3', 'ac3', 'eac3'].map((codec) => [codec, 'mp4']),
  ),
  vp8: 'webm',
  vorbis: 'webm',
}

export interface Split {
  inputs: TrackInput[]
  skipped: Skipped[]
}

export async function mediaTracks(file: Blob): Promise<Split> {
  const input = openInput(file)
  try {
    const structure = await readStructure(file)
    if (structure.isCutShort) throw failure('invalid', 'the file is cut short: copy or download it again')
    if (!(await input.canRead()))
      throw failure(
        'invalid',
        'this is not an MP4, MOV, WebM, Matroska, MP3, AAC, Ogg or FLAC file: `store` takes any file',
      )
    const { video, audio, skipped } = await choose(input)
    for (const codec of structure.subtitles)
      skipped.push({ kind: 'subtitles', codec, reason: 'pass them as `captions`' })
    const streams = await layOut(video, audio, structure)
    const names = [...(video ? ['video'] : []), ...audio.map((_, index) => numbered('audio', index))]
    const inputs = await Promise.all(
      streams.map(([track, stream], place) => describe(file, track, names[place] ?? '', stream)),
    )
    return { inputs, skipped }
  } catch (thrown) {
    throw isError(thrown) ? failure('invalid', `the file is damaged or cut short: ${thrown.message}`) : thrown
  } finally {
    input.dispose()
  }
}

/** The demuxer would choose among equals by bit rate, and a browser takes the first. */
async function firstDefault(tracks: InputTrack[]): Promise<InputTrack | undefined> {
  const flags = await Promise.all(tracks.map((track) => track.getDisposition()))
  return tracks.find((_, place) => flags[place]?.default)
}

/** The sound that the file plays by default comes first. */
async function choose(
  input: Input,
): Promise<{ video: InputTrack | undefined; audio: InputTrack[]; skipped: Skipped[] }> {
  const [sounds, audio, skipped] = [await input.getAudioTracks(), [] as InputTrack[], [] as Skipped[]]
  const [video, usual] = [(await input.getPrimaryVideoTrack()) ?? undefined, await firstDefault(sounds)]
  if (!video && sounds.length === 0) throw failure('invalid', 'the file has no video or audio: it may be cut short')
  const codecOf = async (track: InputTrack) =>
    (await track.getCodec()) ?? String(await track.getInternalCodecId()).slice(0, 64)
  const refusal = (kind: string, codec: string) =>
    failure(
      'unsupported',
      `the ${kind} codec "${codec}" cannot be streamed in a browser: convert it to H.264 and AAC, or use \`store\``,
    )
  if (video && !Object.hasOwn(CONTAINERS, await codecOf(video))) throw refusal('video', await codecOf(video))

  for (const track of sounds.toSorted((a, b) => Number(b === usual) - Number(a === usual))) {
    const codec = await codecOf(track)
    if (Object.hasOwn(CONTAINERS, codec)) audio.push(track)
    else skipped.push({ kind: 'audio', codec, reason: 'no browser streams this codec' })
  }
  // Else it would be stored silent.
  if (audio.length === 0 && skipped[0]) throw refusal('audio', skipped[0].codec)
  if (audio.length > MAX_AUDIO_TRACKS)
    throw failure('invalid', `a file has at most ${MAX_AUDIO_TRACKS} audio streams, not ${audio.length}`)
  for (const other of (await input.getVideoTracks()).filter((track) => track !== video))
    skipped.push({ kind: 'video', codec: await codecOf(other), reason: 'a recording has one picture' })
  return { video, audio, skipped }
}

async function layOut(
  video: InputTrack | undefined,
  audio: InputTrack[],
  { ends }: Structure,
): Promise<[InputTrack, Stream][]> {
  const tracks = [video ?? [], audio].flat()
  const endOf = ({ id }: InputTrack) => ends.get(id) ?? Number.POSITIVE_INFINITY
  if (tracks.some((track) => Number.isNaN(endOf(track))))
    throw failure(
      'unsupported',
      'the file has an edit list of several stretches, or at another speed: export it again, or use `store`',
    )
  // A file that starts far from 0 is moved there: by its picture, unless the sound starts clearly before that.
  const starts = await Promise.all(tracks.map((track) => track.getFirstTimestamp()))
  const [picture = 0, earliest] = [starts[0], Math.min(...starts)]
  const origin = earliest < 0.25 ? 0 : video && picture - earliest < 0.25 ? picture : earliest
  const lingersUntil = video && audio[0] ? (await soundAfter(video, audio[0], endOf)) - origin : 0
  const stream = async (track: InputTrack): Promise<[InputTrack, Stream]> => {
    const [container = 'mp4', isPicture] = [CONTAINERS[(await track.getCodec()) ?? ''], track === video]
    return [
      track,
      {
        id: track.id,
        container,
        origin,
        isPicture,
        end: endOf(track) - origin,
        lingersUntil: isPicture ? lingersUntil : 0,
      },
    ]
  }
  return Promise.all(tracks.map(stream))
}

/** When the sound ends, if that is after the picture and a player can hold all of the rest; or else 0. */
async function soundAfter(video: InputTrack, audio: InputTrack, endOf: (track: InputTrack) => number): Promise<number> {
  const lastOf = async (track: InputTrack) => Math.min(endOf(track), await track.computeDuration())
  const [picture, sound] = [await lastOf(video), await lastOf(audio)]
  if (sound - picture < 0.25) return 0
  return ((sound - picture) * (await audio.computePacketStats(500)).averageBitrate) / 8 < MAX_TAIL_BYTES * 0.75
    ? sound
    : 0
}

async function describe(file: Blob, track: InputTrack, name: string, stream: Stream): Promise<TrackInput> {
  const language = await track.getLanguageCode()
  return {
    name,
    type: `${track.type}/${stream.container}; codecs="${await track.getCodecParameterString()}"`,
    media: { language: language === 'und' ? '' : language, label: (await track.getName()) ?? '' },
    open() {
      const segments = segmentsOf(file, stream)
      return {
        next: async () => (await segments.next()).value ?? undefined,
        close: () => void segments.return().catch(() => {}),
      }
    },
  }
}
