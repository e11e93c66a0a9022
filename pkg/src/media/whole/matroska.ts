// Joins tracks that do not all fit in an MP4, by muxing their packets again as they stream.

import {
  type EncodedPacket,
  EncodedPacketSink,
  Input,
  MkvOutputFormat,
  MP4,
  Output,
  ReadableStreamSource,
  StreamTarget,
  WEBM,
  WebMOutputFormat,
} from 'mediabunny'
import { type Bytes, concat } from '../boxes.js'
import { withDuration } from '../ebml.js'
import { addTrack } from '../remux.js'
import { type Part, piecesOf, type Source } from './parts.js'

/** The demuxer goes back over a segment, which may be this long. */
const MAX_CACHED = 160 << 20
const USUAL_CACHE = 16 << 20

export function fitsWebM(parts: Part[]): boolean {
  return parts.every(({ track }) => /codecs="(vp8|vp0?9|av01|opus|vorbis)/.test(track.type ?? ''))
}

/** What fails in reading is put in `failures`, since the demuxer does not pass it on as it is. */
function inputOf({ track, init, stretches }: Part, source: Source, failures: unknown[]): Input {
  async function* all(): AsyncGenerator<Bytes, void> {
    yield init
    for (const { bytes } of stretches) yield* piecesOf(source, track.name, bytes)
  }
  const pieces = all()
  const pull = async (controller: ReadableStreamDefaultController) => {
    const piece = await pieces.next().catch((thrown: unknown) => Promise.reject(failures[failures.push(thrown) - 1]))
    return piece.done ? controller.close() : controller.enqueue(piece.value)
  }
  const stream = new ReadableStream({ pull, cancel: () => pieces.return().then(() => {}) })
  const perSecond = track.size / ((track.seconds?.[1] ?? 1) - (track.seconds?.[0] ?? 0))
  const options = {
    maxCacheSize: Math.min(MAX_CACHED, USUAL_CACHE + Math.ceil(60 * perSecond)),
    handleUnhandledError() {},
  }
  return new Input({ source: new ReadableStreamSource(stream, options), formats: [MP4, WEBM] })
}

export async function* bytesOf(parts: Part[], source: Source): AsyncGenerator<Bytes, void> {
  const [written, failures]: [Bytes[], unknown[]] = [[], []]
  let hasHeader = false
  const onCluster = () => {
    hasHeader = true
  }
  const format = new (fitsWebM(parts) ? WebMOutputFormat : MkvOutputFormat)({ appendOnly: true, onCluster })
  const target = new StreamTarget(new WritableStream({ write: ({ data }) => void written.push(data.slice()) }))
  const [output, inputs] = [new Output({ format, target }), parts.map((part) => inputOf(part, source, failures))]
  try {
    const feeds: {
      add(packet: EncodedPacket): Promise<void>
      rest: AsyncGenerator<EncodedPacket>
      next: EncodedPacket | undefined
    }[] = []
    for (const input of inputs) {
      for (const track of (await input.getTracks()).slice(0, 1)) {
        const rest = new EncodedPacketSink(track).packets()
        feeds.push({ add: await addTrack(output, track), rest, next: (await rest.next()).value ?? undefined })
      }
    }
    output.setMetadataTags({ creationTime: null })
    await output.start()
    const timeOf = ({ next }: (typeof feeds)[number]) => next?.timestamp ?? Number.POSITIVE_INFINITY
    const origin = Math.min(...feeds.map(timeOf))
    let length: number | undefined =
      Math.max(...parts.map(({ stretches }) => stretches.at(-1)?.seconds[1] ?? 0)) - origin
    const take = (): Bytes[] => {
      // The header is whole once there is a cluster.
      if (!hasHeader || written.length === 0) return []
      const pieces = length === undefined ? written.splice(0) : [withDuration(concat(written.splice(0)), length)]
      length = undefined
      return pieces
    }
    for (;;) {
      const feed = feeds.reduce((best, other) => (timeOf(other) < timeOf(best) ? other : best))
      if (!feed.next) break
      await feed.add(feed.next.clone({ timestamp: Math.max(0, feed.next.timestamp - origin) }))
      feed.next = (await feed.rest.next()).value ?? undefined
      yield* take()
    }
    if (failures.length > 0) throw failures[0]
    await output.finalize()
    yield* take()
  } catch (thrown) {
    throw failures[0] ?? thrown
  } finally {
    for (const input of inputs) input.dispose()
  }
}
