// Reading what a drive has, a folder at a time.

import type { Drive } from 'safecloud-wasm'
import { foldersOf, type Item, isSame, isWithin } from './paths.js'

/** Past this many entries of one folder, asking again is quicker than reading on. */
const MOST_SKIPPED = 200
const LAST_CHARACTER = '\u{10ffff}'

export async function hasFolder(drive: Drive, prefix: string): Promise<boolean> {
  return !(await drive.list({ prefix, limit: 1 }).next()).done
}

/** Whether losing the drive would lose something. */
export async function hasAnything(drive: Drive): Promise<boolean> {
  return (await hasFolder(drive, '')) || !(await drive.trash({ limit: 1 }).next()).done || !drive.isWhole
}

export async function* inFolder(drive: Drive, prefix: string, after: string | undefined, limit: number) {
  // One more, for the folder's own entry.
  for await (const item of drive.list({ prefix, delimiter: '/', after, limit: limit + 1 }))
    if ('folder' in item || !isSame(item.path, prefix)) yield item
}

/** The trash has no delimiter, so its folders are gathered here. */
export async function* inTrash(drive: Drive, prefix: string, after: string | undefined): AsyncGenerator<Item> {
  const depth = foldersOf(prefix).length
  let [last, skipped] = [undefined as string | undefined, 0]
  for await (const entry of drive.trash({ prefix, after: after?.endsWith('/') ? after + LAST_CHARACTER : after })) {
    if (last && isWithin(entry.path, last)) {
      if (++skipped > MOST_SKIPPED) return yield* inTrash(drive, prefix, last)
    } else if (!isSame(entry.path, prefix)) {
      ;[last, skipped] = [foldersOf(entry.path)[depth], 0]
      yield last ? { folder: last } : entry
    }
  }
}
