// Splits a file into one stream of segments for each of its tracks. Nothing is encoded again.

import {
  BlobSource,
  EncodedAudioPacketSource,
  type EncodedPacket,
  EncodedPacketSink,
  EncodedVideoPacketSource,
  Input,
  type InputAudioTrack,
  type InputTrack,
  type InputVideoTrack,
  MATROSKA,
  MP4,
  NullTarget,
  Output,
  QTFF,
  WEBM,
} from 'mediabunny'
import type { Segment, TrackInput } from '../content.js'
import { isCutShort } from './cut-short.js'
import { Cutter } from './cutter.js'
import { failure } from './failure.js'
import { numbered } from './names.js'

const MAX_AUDIO_TRACKS = 32
/** What MediaSource takes in some browser, and in which container. */
const CONTAINERS: Record<string, 'mp4' | 'webm'> = {
  ...Object.fromEntries(
    ['avc', 'hevc', 'vp9', 'av1', 'aac', 'opus', 'flac', 'mp3', 'ac3', 'eac3'].map((codec) => [codec, 'mp4']),
  ),
  vp8: 'webm',
  vorbis: 'webm',
}

function openInput(file: Blob): Input {
  return new Input({ source: new BlobSource(file), formats: [MP4, QTFF, WEBM, MATROSKA] })
}

export async function mediaTracks(file: Blob): Promise<TrackInput[]> {
  if (await isCutShort(file)) throw failure('invalid', 'the file is cut short: copy or download it again')
  const input = openInput(file)
  try {
    if (!(await input.canRead()))
      throw failure('invalid', 'this is not an MP4, MOV or WebM file: `store` takes any file')
    const [video, audio] = [await input.getPrimaryVideoTrack(), await input.getAudioTracks()]
    if (!video && audio.length === 0) throw failure('invalid', 'the file has no video or audio: it may be cut short')
    if (audio.length > MAX_AUDIO_TRACKS)
      throw failure('invalid', `a file has at most ${MAX_AUDIO_TRACKS} audio streams`)
    // Time starts with the picture, unless the sound starts clearly before it.
    const earliest = await input.getFirstTimestamp([video ?? [], audio].flat())
    const picture = (await video?.getFirstTimestamp()) ?? earliest
    const origin = Math.max(0, picture - earliest < 0.25 ? picture : earliest)
    const named = [
      ...(video ? [describe(file, video, 'video', origin)] : []),
      ...audio.map((track, index) => describe(file, track, numbered('audio', index), origin)),
    ]
    return await Promise.all(named)
  } catch (thrown) {
    throw thrown instanceof Error ? failure('invalid', `the file is damaged or cut short: ${thrown.message}`) : thrown
  } finally {
    input.dispose()
  }
}

async function describe(file: Blob, track: InputTrack, name: string, origin: number): Promise<TrackInput> {
  const codec = await track.getCodec()
  const container = CONTAINERS[codec ?? '']
  if (!container) {
    const found = codec ?? String(await track.getInternalCodecId())
    throw failure(
      'unsupported',
      `the ${track.type} codec "${found}" cannot be streamed in a browser: convert it to H.264 and AAC, or use \`store\``,
    )
  }
  const language = await track.getLanguageCode()
  return {
    name,
    type: `${track.type}/${container}; codecs="${await track.getCodecParameterString()}"`,
    media: { language: language === 'und' ? '' : language, label: (await track.getName()) ?? '' },
    open() {
      const segments = segmentsOf(file, track.id, container, origin)
      return {
        next: async () => (await segments.next()).value ?? undefined,
        close: () => void segments.return().catch(() => {}),
      }
    },
  }
}

/** Each track reads the file by itself, so that none has to hold what another is not ready for. */
async function* segmentsOf(
  file: Blob,
  id: number,
  container: 'mp4' | 'webm',
  origin: number,
): AsyncGenerator<Segment, void> {
  const input = openInput(file)
  try {
    const track = (await input.getTracks()).find((track) => track.id === id) as InputTrack
    const cutter = new Cutter(container)
    const output = new Output({ format: cutter.format, target: new NullTarget() })
    const add = await addTrack(output, track)
    // With no date in it, the same video gives the same bytes, and so can resume.
    output.setMetadataTags({ creationTime: null })
    await output.start()
    const sink = new EncodedPacketSink(track)
    const options = { verifyKeyPackets: true }
    // A trimmed clip can keep, before its start, far more pictures than it needs.
    const atStart = track.type === 'video' ? await sink.getKeyPacket(origin, options) : null
    const first = atStart ?? (await sink.getFirstKeyPacket(options)) ?? undefined
    for await (const packet of sink.packets(first, undefined, options)) {
      const timestamp = packet.timestamp - origin
      // Sound from before the start is an encoder's priming. Pictures from before it are needed by later ones.
      if (timestamp < 0 && track.type === 'audio') continue
      const moved = packet.clone({ timestamp })
      cutter.count(moved)
      await add(moved)
      yield* cutter.take()
    }
    cutter.finish()
    await output.finalize()
    yield* cutter.take()
  } finally {
    input.dispose()
  }
}

async function addTrack(output: Output, track: InputTrack): Promise<(packet: EncodedPacket) => Promise<void>> {
  if (track.isVideoTrack()) {
    const source = new EncodedVideoPacketSource((await track.getCodec()) as NonNullable<InputVideoTrack['codec']>)
    const meta = { decoderConfig: (await track.getDecoderConfig()) as VideoDecoderConfig }
    output.addVideoTrack(
      source,
      output.format.supportsVideoRotationMetadata
        ? { rotation: await track.getRotation(), flip: await track.getFlip() }
        : {},
    )
    return (packet) => source.add(packet, meta)
  }
  const audio = track as InputAudioTrack
  const source = new EncodedAudioPacketSource((await audio.getCodec()) as NonNullable<InputAudioTrack['codec']>)
  const meta = { decoderConfig: (await audio.getDecoderConfig()) as AudioDecoderConfig }
  output.addAudioTrack(source)
  return (packet) => source.add(packet, meta)
}
