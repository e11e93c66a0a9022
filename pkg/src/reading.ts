// Adapts the wasm's reader to a ReadableStream and to a File.

import type { ReaderHandle } from '#bindings'
import { type Calls, notify } from './engine.js'
import { SafecloudError } from './errors.js'
import type { Progress } from './types.js'

/** Bytes are handed to the browser in Blobs of this size, which it may then keep on disk. */
const BLOB_SIZE = 4 << 20

type Open = (cancel: Promise<void>) => Promise<ReaderHandle>

export async function readFile(
  open: Open,
  cancel: Promise<void>,
  onProgress: ((progress: Progress) => void) | undefined,
): Promise<File> {
  const reader = await open(cancel)
  try {
    const { name, type, size } = reader.selection() as { name: string; type: string; size: number }
    const blobs: Blob[] = []
    let pending: BlobPart[] = []
    let loaded = 0
    for (let piece = await reader.next(); piece; piece = await reader.next()) {
      pending.push(piece)
      loaded += piece.length
      if (loaded >= (blobs.length + 1) * BLOB_SIZE) {
        blobs.push(new Blob(pending))
        pending = []
      }
      notify(onProgress, { loaded, total: size })
    }
    const file = new File([...blobs, ...pending], name, { type })
    if (blobs.length > 0) await checkKept(file)
    return file
  } finally {
    reader.free()
  }
}

/** A browser that has no room for a Blob does not say so until the Blob is read. */
async function checkKept(file: File): Promise<void> {
  try {
    await file.slice(-1).arrayBuffer()
  } catch (cause) {
    throw new SafecloudError('quota', 'the browser has no room for a file of this size: read it with `stream`', {
      cause,
    })
  }
}

/** The stream is one call from its start to its end, so a signal or `close` reaches it even while it is paused. */
export function readStream(
  calls: Calls,
  signal: AbortSignal | undefined,
  open: Open,
): ReadableStream<Uint8Array<ArrayBuffer>> {
  let reader: Promise<ReaderHandle> | undefined
  let finish = () => {}
  let fail = (_: unknown) => {}
  return new ReadableStream(
    {
      start(controller) {
        const whole = calls.run(signal, (cancel) => {
          reader = open(cancel)
          return new Promise<void>((resolve, reject) => {
            finish = resolve
            fail = reject
            reader?.catch(reject)
          })
        })
        whole
          .catch((error: unknown) => controller.error(error))
          .then(async () => (await reader)?.free())
          .catch(() => {})
      },
      async pull(controller) {
        try {
          const piece = await (await reader)?.next()
          if (piece?.length) return controller.enqueue(piece)
          if (reader) controller.close()
          finish()
        } catch (error) {
          fail(error)
        }
      },
      cancel: () => finish(),
    },
    { highWaterMark: 0 },
  )
}
