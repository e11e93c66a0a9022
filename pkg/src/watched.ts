// Reads a caller's bytes where they are, and fails if they are no longer what they were at the call. A copy would
// double the memory of a large store. The checksum is for accidents: the caller has no reason to fool it.

import { invalid } from './errors.js'
import { type Pieces, slices } from './pieces.js'

/** Each stretch has a checksum of its own, so that no changed byte is ever handed on. */
const STRETCH = 64 << 10

export function watch(view: Uint8Array): (pieceSize: number) => Pieces {
  const size = view.length
  const sums = Float64Array.from({ length: Math.ceil(size / STRETCH) }, (_, place) => checksum(view, place * STRETCH))
  const read = (start: number, end: number) => {
    if (view.length < size)
      throw invalid(`its buffer of ${size} bytes was transferred or shrunk before the store ended`)
    const piece = view.slice(start, Math.min(end, size))
    for (let offset = 0; offset < piece.length; offset += STRETCH) {
      if (checksum(piece, offset) !== sums[(start + offset) / STRETCH])
        throw invalid(
          `it changed near byte ${start + offset}: leave it as it is until the call resolves, or pass a copy`,
        )
    }
    return piece
  }
  return (pieceSize) => slices(size, Math.ceil(pieceSize / STRETCH) * STRETCH, read)
}

/** Four lanes, so that the multiplications overlap. It has 53 bits. */
function checksum(bytes: Uint8Array, start: number): number {
  const length = Math.min(STRETCH, bytes.length - start)
  const words = new DataView(bytes.buffer, bytes.byteOffset + start, length)
  let a = 1
  let b = 2
  let c = 3
  let d = 4
  let at = 0
  for (; at + 16 <= length; at += 16) {
    a = mix(a, words.getInt32(at, true))
    b = mix(b, words.getInt32(at + 4, true))
    c = mix(c, words.getInt32(at + 8, true))
    d = mix(d, words.getInt32(at + 12, true))
  }
  for (; at < length; at++) a = mix(a, words.getUint8(at))
  const fold = (seed: number) => mix(mix(mix(mix(seed, a), b), c), d) >>> 0
  return fold(0) + (fold(-1) >>> 11) * 2 ** 32
}

/** One to one in each argument, so a change to one word always shows. */
function mix(state: number, word: number): number {
  const product = Math.imul(state ^ word, 0x9e3779b1)
  return product ^ (product >>> 15)
}
