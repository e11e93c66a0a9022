import { invalid } from './errors.js'
import type { Duration } from './types.js'

const MILLISECONDS = { seconds: 1e3, minutes: 6e4, hours: 36e5, days: 864e5, weeks: 6048e5, milliseconds: 1 }
const LONGEST = 100 * 365 * MILLISECONDS.days
const UNITS = Object.entries(MILLISECONDS)

function fromText(text: string): number {
  const [, count, unit = ''] = /^(\d{1,15}(?:\.\d{1,9})?) ?([a-z]{1,12})$/.exec(text) ?? []
  const found = UNITS.find(([name]) => name.startsWith(unit === 'ms' ? 'milli' : unit))
  return Number(count) * (found?.[1] ?? Number.NaN)
}

/** Months and years have no fixed length, so a `Temporal.Duration` with any is refused. */
function fromParts(parts: Record<string, unknown>): number {
  if (parts.months || parts.years || Object.keys(parts).some((key) => !(key in MILLISECONDS))) return Number.NaN
  const amount = (value: unknown = 0) => (typeof value === 'number' && value >= 0 ? value : Number.NaN)
  return UNITS.reduce((sum, [name, length]) => sum + amount(parts[name]) * length, 0)
}

/** In milliseconds. */
export function duration(value: Duration, name: string): number {
  const length = Math.round(typeof value === 'string' ? fromText(value) : fromParts(Object(value)))
  if (length > 0 && length <= LONGEST) return length
  throw invalid(`${name} must be a Date, or a time of up to 100 years such as '90m' or { hours: 1 }`)
}
