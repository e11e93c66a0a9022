// Reads data a piece at a time, and lets the page's other tasks run in between.

import { bytes } from './arguments.js'
import { invalid, SafecloudError } from './errors.js'
import { giveWay } from './turns.js'

/** Up to this size a Blob is read in one call. A larger one is streamed, which is several times faster than slices. */
const SMALL_BLOB = 1 << 20
/** WebKit reads all of a stream at once, so each is over no more of a Blob than this. */
const STRETCH = 8 << 20
/** The most of a Blob's stream that is worked on without a look at the clock. */
const PIECE = 512 << 10
/** The most that one reading keeps in buffers that have come back. */
const SPARE = 8 << 20

/** A stretch of a recording, in seconds. The first also has what a decoder needs before any. */
export interface Segment {
  bytes: Uint8Array
  start: number
  end: number
  init: Uint8Array | undefined
}

export interface Pieces {
  next(): Promise<Uint8Array | Segment | undefined>
  /** Takes back a whole piece that nothing uses any more. */
  reuse?(piece: Uint8Array<ArrayBuffer>): void
  close(): void
}

export function slices(
  size: number,
  pieceSize: number,
  read: (start: number, end: number) => Uint8Array | Promise<Uint8Array>,
): Pieces {
  let offset = 0
  const next = async () => {
    await giveWay()
    const start = offset
    offset += pieceSize
    return start < size ? read(start, offset) : undefined
  }
  return { next, close() {} }
}

export function blobPieces(blob: Blob, pieceSize: number): Pieces {
  if (blob.size <= SMALL_BLOB) return slices(blob.size, blob.size, async () => new Uint8Array(await blob.arrayBuffer()))
  return canFillBuffers(blob) ? filledPieces(blob, pieceSize) : streamedPieces(blob)
}

/** Only Chromium is known to read a Blob's stream no faster than it is taken. */
function canFillBuffers(blob: Blob): boolean {
  if (!globalThis.navigator?.userAgent?.includes('Chrome/')) return false
  try {
    blob.slice(0, 0).stream().getReader({ mode: 'byob' })
    return true
  } catch {
    return false
  }
}

/**
 * Reads into the same few buffers over and over, since fresh memory costs more than hashing it does. It takes no slices:
 * one of a Blob in memory is a copy until it is collected, and here there is too little garbage for that to happen.
 */
function filledPieces(blob: Blob, pieceSize: number): Pieces {
  const [reader, spare] = [blob.stream().getReader({ mode: 'byob' }), [] as ArrayBuffer[]]
  let [offset, giveUp] = [0, () => {}]
  // Chromium never answers a read that is waiting when the stream ends, as it does early if the file has shrunk.
  reader.closed.then(
    () => setTimeout(() => giveUp()),
    () => {},
  )
  const read = (into: Uint8Array<ArrayBuffer>) =>
    new Promise<Uint8Array<ArrayBuffer> | undefined>((resolve, reject) => {
      giveUp = () => resolve(undefined)
      reader.read(into).then(({ value }) => resolve(value), reject)
    })
  return {
    async next() {
      await giveWay()
      const length = Math.min(pieceSize, blob.size - offset)
      if (length === 0) return undefined
      let [buffer, filled] = [spare.pop() ?? new ArrayBuffer(pieceSize), 0]
      while (filled < length) {
        const part = await read(new Uint8Array(buffer, filled, length - filled))
        if (!part?.length) return undefined
        buffer = part.buffer
        filled += part.length
        offset += part.length
      }
      return new Uint8Array(buffer, 0, length)
    },
    reuse({ buffer }) {
      if (spare.length * pieceSize < SPARE) spare.push(buffer)
    },
    close: () => void reader.cancel().catch(() => {}),
  }
}

function streamedPieces(blob: Blob): Pieces {
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined
  let rest: Uint8Array | undefined
  let offset = 0
  const read = async () => {
    const piece = (await reader?.read())?.value
    if (piece || offset >= blob.size) return piece
    reader = blob
      .slice(offset, offset + STRETCH)
      .stream()
      .getReader()
    offset += STRETCH
    return (await reader.read()).value
  }
  return {
    async next() {
      await giveWay()
      const piece = rest?.length ? rest : await read()
      rest = piece?.subarray(PIECE)
      return piece?.subarray(0, PIECE)
    },
    close: () => void reader?.cancel().catch(() => {}),
  }
}

/** The stream is locked only at the first read, so a store that is refused leaves it as it was. */
export function streamPieces(stream: ReadableStream<unknown>): Pieces {
  let reader: ReadableStreamDefaultReader<unknown> | undefined
  return {
    async next() {
      reader ??= stream.getReader()
      await giveWay()
      const { done, value } = await reader.read()
      if (done) return undefined
      const piece = bytes(value)
      if (!piece) throw invalid('the stream must give bytes: pipe text through a TextEncoderStream')
      return piece.slice()
    },
    // Cancelling a stream that has ended does nothing.
    close: () => void reader?.cancel(new SafecloudError('aborted', 'the store did not finish')).catch(() => {}),
  }
}
