import type { ErrorCode, Failure } from '../errors.js'

/** The SDK turns it into a `SafecloudError`. */
export function failure(code: ErrorCode, message: string): Failure {
  return { code, message }
}

/** `audio`, then `audio.2`. Names are public, so they say nothing of languages. */
export function numbered(kind: string, index: number): string {
  return index === 0 ? kind : `${kind}.${index + 1}`
}
