import type { Range } from '../types.js'

/** More than this many ranges are answered with the whole file, as RFC 9110 allows. */
const MAX_RANGES = 16

/**
 * The satisfiable ranges of a `Range` header, which may be none; or nothing, if the header is to be
 * ignored: for another unit, a malformed one, or an empty file.
 */
export function parseRanges(header: string | null, size: number): Range[] | undefined {
  const specs =
    /^bytes=(.*)$/i
      .exec(header ?? '')?.[1]
      ?.split(',')
      .map((spec) => spec.trim())
      .filter(Boolean) ?? []
  if (specs.length === 0 || specs.length > MAX_RANGES) return undefined
  const ranges: Range[] = []
  for (const spec of specs) {
    const [, first, last] = /^(\d*)-(\d*)$/.exec(spec) ?? []
    if (!(first || last) || (first && last && BigInt(last) < BigInt(first))) return undefined
    if (size === 0 && !first && Number(last) > 0) return undefined
    const range: Range = first
      ? [Number(first), last ? Math.min(size, Number(last) + 1) : size]
      : [Math.max(0, size - Number(last)), size]
    if (range[0] < range[1]) ranges.push(range)
  }
  return ranges
}
