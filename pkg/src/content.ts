// Adapts what `store` takes to what the wasm reads.
//
// Bytes that the caller could still change are copied: a chunk's IV comes from its digest, so the
// bytes that are hashed must be the very ones that are encrypted.

import { bytes } from './arguments.js'
import { invalid, SafecloudError } from './errors.js'
import { giveWay } from './turns.js'
import type { Data, Folder, Tracks } from './types.js'

/** Up to this size a Blob is read in one call. A larger one is streamed, which is several times faster than slices. */
const SMALL_BLOB = 1 << 20
/** WebKit reads all of a stream at once, so each is over no more of a Blob than this. */
const STRETCH = 8 << 20
/** The most of a Blob's stream that is worked on without a look at the clock. */
const PIECE = 512 << 10

/** A stretch of a recording, in seconds. The first also has what a decoder needs before any. */
export interface Segment {
  bytes: Uint8Array
  start: number
  end: number
  init: Uint8Array | undefined
}

interface Pieces {
  next(): Promise<Uint8Array | Segment | undefined>
  close(): void
}

export interface TrackInput {
  name: string
  type: string
  size?: number
  /** Its pieces are views of a copy that nothing else has. */
  isInMemory?: true
  /** In a recording. With no size, the track gives segments. */
  media?: { language: string; label: string }
  open(pieceSize: number): Pieces
}

export interface Content {
  inputs: TrackInput[]
  isFolder: boolean
  /** A `File`'s own. */
  name?: string | undefined
  /** A `Blob`'s own. */
  type?: string | undefined
}

export function adapt(data: Data | Tracks | Folder): Content {
  const { tracks, files } = Object(data) as Partial<Tracks & Folder>
  if (tracks !== undefined && files !== undefined) throw invalid('give tracks or files, not both')
  if (files !== undefined) return { inputs: folderEntries(files).map(trackInput), isFolder: true }
  if (tracks !== undefined) return { inputs: namedEntries(tracks, 'tracks').map(trackInput), isFolder: false }
  const { name, type } = (isBlob(data) ? data : {}) as Partial<File>
  return { inputs: [trackInput(['data', data as Data])], isFolder: false, name, type: type || undefined }
}

export function isBlob(value: unknown): value is Blob {
  const { size, slice, arrayBuffer } = Object(value) as Blob
  return Number.isSafeInteger(size) && typeof slice === 'function' && typeof arrayBuffer === 'function'
}

function namedEntries(record: Record<string, Data>, what: string): [string, Data][] {
  if (Object.prototype.toString.call(record) !== '[object Object]')
    throw invalid(`${what} must be an object of names and data`)
  return Object.entries(record)
}

function folderEntries(files: Folder['files']): [string, Data][] {
  if (!(Symbol.iterator in Object(files))) return namedEntries(files as Record<string, Data>, 'files')
  return Array.from(files as Iterable<File>, (file) => {
    if (typeof file?.name !== 'string') throw invalid('a list of files must hold File objects')
    return [file.webkitRelativePath || file.name, file]
  })
}

function trackInput([name, data]: [string, Data]): TrackInput {
  if (isBlob(data)) return { name, type: data.type, size: data.size, open: blobOpener(data) }
  if (typeof data === 'string') {
    const text = new TextEncoder().encode(data)
    const open = (size: number) => slices(text.length, size, (...range) => text.subarray(...range))
    return { name, type: '', size: text.length, isInMemory: true, open }
  }
  const view = bytes(data)
  if (view) {
    const open = (size: number) => slices(view.length, size, (...range) => view.slice(...range))
    return { name, type: '', size: view.length, open }
  }
  const stream = data as ReadableStream<unknown>
  if (typeof stream?.getReader !== 'function') {
    throw invalid('data must be a File, a Blob, bytes, a string, a ReadableStream, { tracks } or { files }')
  }
  if (stream.locked) throw invalid('the stream is locked: something else is reading it')
  return { name, type: '', open: () => streamPieces(stream) }
}

function slices(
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

function blobOpener(blob: Blob): () => Pieces {
  if (blob.size > SMALL_BLOB) return () => blobPieces(blob)
  return () => slices(blob.size, blob.size, async () => new Uint8Array(await blob.arrayBuffer()))
}

function blobPieces(blob: Blob): Pieces {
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
function streamPieces(stream: ReadableStream<unknown>): Pieces {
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
