// Blobs as runtimes really have them: jsdom's cannot be read, Node 20's may not know their size, and Bun's streams
// overrun a slice or never end.

import { isBun, isServer, kindOf } from './realm.js'

const MARK_LENGTH = 16
const STREAMED_PIECE = 1 << 20

export function isBlob(value: unknown): value is Blob {
  const { size, slice, arrayBuffer } = Object(value) as Blob
  const isReadable = typeof arrayBuffer === 'function' || /^(Blob|File)$/.test(kindOf(value))
  return Number.isSafeInteger(size) && size >= 0 && typeof slice === 'function' && isReadable
}

export function hasSoundStream(blob: Blob): boolean {
  return typeof blob.stream === 'function' && !(isBun() && isStandard(blob))
}

/** Whether it is the runtime's own, of any realm, with its own size and stream. */
export function isStandard(blob: Blob): boolean {
  try {
    const size = Reflect.get(Blob.prototype, 'size', blob)
    return size === blob.size && String(blob.stream) === String(Blob.prototype.stream)
  } catch {
    return false
  }
}

/**
 * Whether slices reach all of it. Node 20 gives the size of a file modulo 2^32, and cuts slices off there. That shows
 * without reading the file: what is joined to its end does not start at its size.
 */
export async function endsAtItsSize(blob: Blob): Promise<boolean> {
  if (!isStandard(blob)) return false
  if (!isServer() || isBun()) return true
  // Node aborts the process for a slice that ends further on.
  if (blob.size + MARK_LENGTH >= 2 ** 32) return false
  const mark = crypto.getRandomValues(new Uint8Array(MARK_LENGTH))
  return String(await readBlob(new Blob([blob, mark]).slice(blob.size))) === String(mark)
}

export async function readBlob(blob: Blob): Promise<Uint8Array<ArrayBuffer>> {
  return new Uint8Array(await (typeof blob.arrayBuffer === 'function' ? blob.arrayBuffer() : withFileReader(blob)))
}

function withFileReader(blob: Blob): Promise<ArrayBuffer> {
  return new Promise((resolve, reject) => {
    const reader = new FileReader()
    reader.onload = () => resolve(reader.result as ArrayBuffer)
    reader.onerror = () => reject(reader.error)
    reader.readAsArrayBuffer(blob)
  })
}

/** The global `File`, so that `FormData` and `FileReader` take it, with the ways to read it that jsdom's lacks. */
export function makeFile(parts: BlobPart[], name: string, options: FilePropertyBag): File {
  return completed(new File(parts, name, options))
}

function completed<T extends Blob>(blob: T): T {
  if (typeof blob.stream === 'function') return blob
  const slice = blob.slice.bind(blob)
  const missing = {
    arrayBuffer: () => withFileReader(blob),
    bytes: () => readBlob(blob),
    text: async () => new TextDecoder().decode(await readBlob(blob)),
    stream() {
      let offset = 0
      const pull = async (controller: ReadableStreamDefaultController) => {
        if (offset >= blob.size) return controller.close()
        controller.enqueue(await readBlob(slice(offset, offset + STREAMED_PIECE)))
        offset += STREAMED_PIECE
      }
      return new ReadableStream({ pull })
    },
  }
  const add = (name: string, value: unknown) =>
    Object.defineProperty(blob, name, { value, configurable: true, writable: true })
  for (const [name, method] of Object.entries(missing)) if (!(name in blob)) add(name, method)
  return add('slice', (...range: Parameters<Blob['slice']>) => completed(slice(...range)))
}
