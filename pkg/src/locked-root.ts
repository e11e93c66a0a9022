import * as check from './arguments.js'
import { Calls } from './calls.js'
import { wellFormed } from './drive/changes.js'
import { invalid } from './errors.js'
import { stretch } from './kdf.js'
import { loadAll } from './load.js'
import type { Abortable } from './types.js'

/** A password, or another root such as a passkey's. */
export type RootLock = Abortable &
  ({ password: string; key?: undefined } | { key: string | Uint8Array; password?: undefined })

const rootOf = (root: unknown, name: string) =>
  check.bytes(root)?.slice() ?? check.text(root, `${name}, unless it is 32 bytes,`)

function lockOf(options: RootLock): [AbortSignal | undefined, object] {
  const { password, key, signal } = check.callOptions(options, 'password', 'key')
  if ((password === undefined) === (key === undefined)) throw invalid('give either `password` or `key`')
  return [
    signal,
    key === undefined ? { password: wellFormed(password, 'password'), stretch } : { key: rootOf(key, 'key') },
  ]
}

/**
 * Seals a root, as text that a server may keep. Whoever has that text can try passwords at leisure, so it is only as
 * strong as the password.
 */
export async function lockRoot(root: string | Uint8Array, options: RootLock): Promise<string> {
  const [given, [signal, lock]] = [rootOf(root, 'root'), lockOf(options)]
  return new Calls().run(signal, async (cancel) => (await loadAll()).lockRoot(given, lock, cancel))
}

/** The root that {@link lockRoot} sealed. A wrong password or key fails with `denied`, and damaged text with `invalid`. */
export async function unlockRoot(locked: string, options: RootLock): Promise<string> {
  const [given, [signal, lock]] = [check.text(locked, 'the locked root') ?? '', lockOf(options)]
  return new Calls().run(signal, async (cancel) => (await loadAll()).unlockRoot(given, lock, cancel))
}
