// Adapts what `store` takes to what the wasm reads.
//
// Bytes that the caller could still change are copied: a chunk's IV comes from its digest, so the
// bytes that are hashed must be the very ones that are encrypted.

import { bytes } from './arguments.js'
import { invalid } from './errors.js'
import { blobPieces, type Pieces, slices, streamPieces } from './pieces.js'
import type { Data, Folder, Tracks } from './types.js'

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
  if (isBlob(data)) return { name, type: data.type, size: data.size, open: (size) => blobPieces(data, size) }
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
