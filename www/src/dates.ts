// The dates of a folder's files. A folder keeps only a path and a media type for each, so the page adds the date to
// the type as a parameter. It is encrypted with the type, and reaches exactly those who may read the file.

import type { TrackInfo } from 'safecloud-wasm'

/** A ZIP has local times, in these years. */
const [EARLIEST, LATEST] = [new Date(1980, 0, 1), new Date(2107, 11, 31, 23, 59, 58)]

export function withDate(file: File): Blob {
  return file.slice(0, file.size, `${file.type || 'application/octet-stream'}; modified=${file.lastModified}`)
}

/** Nothing for a file that was stored without one. */
export function dateOf({ type = '' }: TrackInfo): Date | undefined {
  const time = /; modified=(-?\d{1,15})$/.exec(type)?.[1]
  return time === undefined ? undefined : new Date(Number(time))
}

/** The nearest date that a ZIP can hold. Any other would wrap around. */
export function zipDate(date: Date): Date {
  return date < EARLIEST ? EARLIEST : date > LATEST ? LATEST : date
}
