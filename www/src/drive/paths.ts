// A drive has only paths. A folder is what they start with, and an entry at the folder's own path keeps an empty one.

import type { Entry, ListedFolder } from 'safecloud-wasm'

export type Item = Entry | ListedFolder

export const pathOf = (item: Item) => ('folder' in item ? item.folder : item.path)
export const parentOf = (path: string) => path.replace(/[^/]*\/?$/, '')
export const nameOf = (path: string) => path.slice(parentOf(path).length).replace(/\/$/, '')
export const titleOf = (path: string) => nameOf(path) || 'Untitled'

/** Two spellings that Unicode counts as the same are one path. */
export const isSame = (path: string, other: string) => path.normalize() === other.normalize()
export const isWithin = (path: string, folder: string) => path.normalize().startsWith(folder.normalize())

/** `a/b/c` is in `a/` and `a/b/`. */
export function foldersOf(path: string): string[] {
  return [...path.matchAll(/\//g)].map(({ index }) => path.slice(0, index + 1))
}

export function typedName(text: string): string {
  const name = text.trim()
  if (!name) throw new Error('type a name')
  if (name.includes('/')) throw new Error('a name cannot have a "/" in it')
  if (/^\.\.?$/.test(name)) throw new Error(`"${name}" cannot be a name`)
  return name
}

export function typedFolder(text: string): string {
  return text
    .split('/')
    .filter((name) => name.trim())
    .map((name) => `${typedName(name)}/`)
    .join('')
}
