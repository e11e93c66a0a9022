// Checks what `put`, `move`, `remove` and `batch` are given, and takes it as it is at the call.

import type { RawChange } from '#bindings'
import * as check from '../arguments.js'
import { isBlob } from '../blobs.js'
import { adapt } from '../content.js'
import { invalid, SafecloudError } from '../errors.js'
import type { Ref } from '../types.js'
import type { BatchChange, Conditional, Entry, MoveOptions, PutData, PutOptions } from './types.js'

export const PUT_OPTIONS = ['type', 'metadata', 'ifVersion', 'lastModified', 'onProgress'] as const

/** Half of a surrogate pair would become U+FFFD, and so another path's twin. */
export function wellFormed(text: unknown, name: string): string {
  if (typeof text !== 'string' || /\p{Surrogate}/u.test(text))
    throw invalid(`${name} must be a string of whole characters`)
  return text
}

/** The wasm names the path in its own errors. This does it for those from here. */
export function atPath(path: string, { code, message }: SafecloudError): SafecloudError {
  return new SafecloudError(code, `${check.quoted(path)}: ${message}`)
}

export function toPut(path: string, data: PutData, given: PutOptions, isRestoring = false): RawChange {
  try {
    const own = Object(data) as Partial<Entry>
    // Upload widgets give their Files an `id` too.
    const isStored = typeof own.id === 'string' && !isBlob(data)
    const source = isStored ? check.reference(data as Ref) : adapt(data as Parameters<typeof adapt>[0])
    const entry = isStored && typeof own.version === 'string' ? own : {}
    const hasTime = typeof own.lastModified === 'number' && Number.isSafeInteger(Math.trunc(own.lastModified))
    check.listener(given.onProgress, 'onProgress')
    return {
      put: wellFormed(path, 'path'),
      source,
      type: check.text(given.type ?? entry.type, 'type') ?? ('inputs' in source ? source.type : undefined),
      metadata: json(given.metadata === undefined ? entry.metadata : given.metadata),
      lastModified: check.instant(given.lastModified ?? (hasTime ? own.lastModified : undefined), 'lastModified'),
      ifVersion: version(given.ifVersion),
      isRestoring,
    }
  } catch (thrown) {
    const isInvalid = thrown instanceof SafecloudError && thrown.code === 'invalid'
    throw isInvalid && typeof path === 'string' ? atPath(path, thrown) : thrown
  }
}

export function toMove(from: string, to: string, { ifVersion, replace }: MoveOptions): RawChange {
  return {
    move: wellFormed(from, 'from'),
    to: wellFormed(to, 'to'),
    ifVersion: version(ifVersion),
    replace: check.flag(replace, 'replace') ?? false,
  }
}

export function toRemove(path: string, { ifVersion }: Conditional): RawChange {
  return { remove: wellFormed(path, 'path'), ifVersion: version(ifVersion) }
}

export function toChange(change: BatchChange, index: number): RawChange {
  try {
    return checkChange(change)
  } catch (thrown) {
    throw thrown instanceof SafecloudError ? invalid(`change ${index} of the batch: ${thrown.message}`) : thrown
  }
}

function checkChange(change: BatchChange): RawChange {
  const given = Object(change)
  if ('put' in given) {
    const { put, data, ...options } = check.options(given, ['put', 'data', ...PUT_OPTIONS])
    return toPut(put, data, options)
  }
  if ('move' in given) {
    const { move, to, ...options } = check.options(given, ['move', 'to', 'ifVersion', 'replace'])
    return toMove(move, to, options)
  }
  if (!('remove' in given)) throw invalid('each change of a batch has `put`, `move` or `remove`')
  const { remove, ...options } = check.options(given, ['remove', 'ifVersion'])
  return toRemove(remove, options)
}

function version(ifVersion: Conditional['ifVersion']): string | undefined {
  if (ifVersion === null) return ''
  if (ifVersion !== undefined && (typeof ifVersion !== 'string' || !ifVersion))
    throw invalid("ifVersion must be an entry's version, or null")
  return ifVersion
}

function json(metadata: unknown): string | undefined {
  if (metadata === undefined) return undefined
  try {
    const text = JSON.stringify(metadata)
    if (text.startsWith('{') && Object.prototype.toString.call(metadata) === '[object Object]') return text
  } catch {}
  throw invalid('metadata must be an object that JSON can hold')
}
