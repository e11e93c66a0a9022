// Matroska's and WebM's elements.

import { type Bytes, concat, viewOf } from './boxes.js'

export const SEGMENT = 0x18538067
const [INFO, DURATION] = [0x1549a966, 0x4489]

/** An element that was written live has no size. */
export function* elementsIn(
  bytes: Bytes,
): Generator<{ id: number; offset: number; body: Bytes; end: number | undefined }> {
  const number = (start: number) => bytes.subarray(start, start + Math.min(8, Math.clz32(bytes[start] ?? 0) - 23))
  const value = (digits: Iterable<number>) => [...digits].reduce((sum, digit) => sum * 256 + digit, 0)
  for (let offset = 0; offset + 2 <= bytes.length; ) {
    const id = number(offset)
    const [first = 0, ...rest] = number(offset + id.length)
    const [mask, start] = [0x7f >> rest.length, offset + id.length + 1 + rest.length]
    const isUnknown = (first & mask) === mask && rest.every((digit) => digit === 0xff)
    const end = isUnknown ? undefined : start + value([first & mask, ...rest])
    yield { id: value(id), offset, body: bytes.subarray(start, end), end }
    offset = end ?? bytes.length
  }
}

/** The start of a file that is written as a stream, with the length that its muxer could not know. Its ticks are milliseconds. */
export function withDuration(head: Bytes, seconds: number): Bytes {
  const segment = [...elementsIn(head)].find(({ id }) => id === SEGMENT)?.body ?? head.subarray(head.length)
  const info = [...elementsIn(segment)].find(({ id }) => id === INFO)
  if (!info) return head
  const [header, duration] = [new Uint8Array(8), new Uint8Array(11)]
  viewOf(header).setUint32(0, INFO)
  viewOf(header).setUint32(4, 0x10000000 + info.body.length + duration.length)
  viewOf(duration).setUint32(0, (DURATION << 16) | (0x88 << 8))
  viewOf(duration).setFloat64(3, seconds * 1000)
  const before = head.subarray(0, head.length - segment.length + info.offset)
  return concat([before, header, info.body, duration, segment.subarray(info.end)])
}
