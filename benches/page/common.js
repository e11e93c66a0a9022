export const MiB = 1 << 20

export function randomBytes(size) {
  const bytes = new Uint8Array(size)
  for (let offset = 0; offset < size; offset += 65536) crypto.getRandomValues(bytes.subarray(offset, offset + 65536))
  return bytes
}

/** A file on disk, as a user would pick. It replaces the one before it. */
export async function randomFile(size) {
  const handle = await (await navigator.storage.getDirectory()).getFileHandle('input', { create: true })
  const writer = await handle.createWritable()
  for (let offset = 0; offset < size; offset += 16 * MiB)
    await writer.write(randomBytes(Math.min(16 * MiB, size - offset)))
  await writer.close()
  return handle.getFile()
}

/** What `work` gave, and the milliseconds that it took. Earlier garbage is not put on its bill. */
export async function timed(work) {
  gc()
  const started = performance.now()
  const value = await work()
  return [value, performance.now() - started]
}

/** Reads a stream to its end, and returns its length. */
export async function drain(stream) {
  let length = 0
  for await (const piece of stream) length += piece.length
  return length
}

export async function assertSame(actual, expected) {
  const digest = async (blob) => String(new Uint8Array(await crypto.subtle.digest('SHA-256', await blob.arrayBuffer())))
  if ((await digest(actual)) !== (await digest(expected))) throw new Error('the bytes that came back differ')
}

export const rate = (size, milliseconds) => size / MiB / (milliseconds / 1000)
