import type { ErrorCode, Failure } from '../errors.js'

/** The SDK turns it into a `SafecloudError`. */
export function failure(code: ErrorCode, message: string): Failure {
  return { code, message }
}
