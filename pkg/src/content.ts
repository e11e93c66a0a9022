// Adapts what `store` takes to what the wasm reads.
//
// Bytes that the caller could still change are copied: a chunk's IV comes from its digest, so the
// bytes that are hashed must be the very ones that are encrypted.

import { bytes } from './arguments.js'
import { invalid } from './errors.js'
import type { Data, Folder, Tracks } from './types.js'

interface TrackInput {
  name: string
  type: string
  size?: number
  read?(start: number, end: number): Promise<Uint8Array>
  next?(): Promise<Uint8Array | undefined>
  /** Lets go of a stream, and cancels it if the store failed. */
  release?(failure: unknown): void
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

function isBlob(value: unknown): value is Blob {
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
  if (isBlob(data)) {
    const read = async (start: number, end: number) => new Uint8Array(await data.slice(start, end).arrayBuffer())
    return { name, type: data.type, size: data.size, read }
  }
  const view = typeof data === 'string' ? new TextEncoder().encode(data) : bytes(data)
  if (view) return { name, type: '', size: view.length, read: async (start, end) => view.slice(start, end) }
  if (typeof (data as ReadableStream)?.getReader === 'function')
    return { name, type: '', ...streamInput(data as ReadableStream) }
  throw invalid('data must be a File, a Blob, bytes, a string, a ReadableStream, { tracks } or { files }')
}

/** The stream is locked only at the first read, so a store that is refused leaves it as it was. */
function streamInput(stream: ReadableStream<unknown>): Pick<TrackInput, 'next' | 'release'> {
  if (stream.locked) throw invalid('the stream is locked: something else is reading it')
  let reader: ReadableStreamDefaultReader<unknown> | undefined
  return {
    async next() {
      reader ??= stream.getReader()
      const { done, value } = await reader.read()
      if (done) return undefined
      const piece = bytes(value)
      if (!piece) throw invalid('the stream must give bytes: pipe text through a TextEncoderStream')
      return piece.slice()
    },
    release(failure) {
      if (failure) reader?.cancel(failure).catch(() => {})
      reader?.releaseLock()
    },
  }
}
