import type { SafecloudError } from '../errors.js'

const RETRY_AFTER = 1000

export function once(target: EventTarget, types: string[], signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted()
    const done = new AbortController()
    const settle = (outcome: () => void) => () => {
      done.abort()
      outcome()
    }
    for (const type of types) target.addEventListener(type, settle(resolve), { signal: done.signal })
    signal.addEventListener(
      'abort',
      settle(() => reject(signal.reason)),
      { signal: done.signal },
    )
  })
}

/** Waits a moment after a failure that may pass, and throws any other. */
export async function waitOut(error: SafecloudError, signal: AbortSignal): Promise<void> {
  if (!['offline', 'unavailable'].includes(error.code)) throw error
  await once(AbortSignal.timeout(RETRY_AFTER), ['abort'], signal)
}
