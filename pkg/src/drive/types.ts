import type { DetailEvent, TypedEventTarget } from '../platform/types.js'
import type { Abortable, Data, Duration, FileInfo, Folder, Progress, StoreProgress, Tracks } from '../types.js'

/** What an app may keep with an entry. */
export type Json = string | number | boolean | null | readonly Json[] | { readonly [key: string]: Json | undefined }

/** `T`, if JSON can hold it. An interface is never a {@link Json}, because it has no index signature. */
export type AsJson<T> = T extends Json | undefined
  ? T
  : T extends bigint | symbol | ((...given: never[]) => unknown)
    ? never
    : { [Key in keyof T]: AsJson<T[Key]> }

/** What a drive has at a path. It is a ref, for as long as the drive has this version. */
export interface Entry {
  /** The id of its file. */
  id: string
  path: string
  size: number
  type: string
  /** In milliseconds since 1970, as a `File` has it. */
  lastModified: number
  /** What `put` was given, or `{}`. */
  metadata: { [key: string]: Json | undefined }
  /** New with each `put`. A move keeps it. */
  version: string
}

export interface Conditional extends Abortable {
  /** An entry's version, or `null` for no entry. If the path has anything else, the call fails with `conflict`. */
  ifVersion?: string | null | undefined
}

export interface PutOptions<Metadata extends object = Entry['metadata']> extends Conditional {
  /** By default the data's own. */
  type?: string | undefined
  /** At most 4,096 bytes as JSON. */
  metadata?: Metadata | undefined
  /** By default a `File`'s own, or now. */
  lastModified?: number | Date | undefined
  onProgress?: ((progress: StoreProgress) => void) | undefined
}

export interface GetOptions extends Abortable {
  start?: number | undefined
  end?: number | undefined
  onProgress?: ((progress: Progress) => void) | undefined
}

export interface ListOptions extends Abortable {
  /** Only the paths that start with this. */
  prefix?: string | undefined
}

export interface MoveOptions extends Conditional {
  /** Whether an entry at the new path may be lost. Otherwise the call then fails with `conflict`. */
  replace?: boolean | undefined
}

export interface DriveShareOptions extends Abortable {
  expires?: Date | Duration | undefined
  /** Whoever gets the link then needs this too, for `cloud.unlock`. */
  password?: string | undefined
  /** The page that opens the link. By default the Jet's own. */
  viewer?: string | URL | undefined
}

/** A link that a drive has given out. */
export interface DriveShare {
  link: string
  /** Where its entry is now. */
  path: string
  expires?: Date
}

export interface DriveChange {
  path: string
  /** There is none if the path was removed. */
  entry?: Entry
}

export interface DriveEventMap {
  /** A path has changed, on this device or another. Several changes to one path may come as one. */
  change: DetailEvent<DriveChange>
  /** This device was away for so long that some removals cannot be told: list the drive again. */
  reset: Event
}

/** Paths that can change. A call that resolves is durable, and the next call on any device sees it. */
export interface Drive extends TypedEventTarget<DriveEventMap> {
  /** On a paid Jet, until when all of it is paid for. */
  readonly paidUntil: Date | undefined
  /** Stores or copies, with metadata whose type may be an interface. */
  put<Metadata extends object>(
    path: string,
    data: Data | Tracks | Folder | FileInfo | Entry,
    options: PutOptions<Metadata> & { metadata?: AsJson<Exclude<Metadata, readonly unknown[]>> | undefined },
  ): Promise<Entry>
  /** Stores what `store` takes, or copies one of the owner's files without sending it again. */
  put(path: string, data: Data | Tracks | Folder | FileInfo | Entry, options?: PutOptions): Promise<Entry>
  /** Reads an entry, or bytes `[start, end)` of it. */
  get(path: string, options?: GetOptions): Promise<File>
  /** It fails with `not-found` if there is no entry. */
  stat(path: string, options?: Abortable): Promise<Entry>
  /** The entries in order of path, read a page at a time. */
  list(options?: ListOptions): AsyncIterableIterator<Entry>
  /** Gives an entry another path. Its links go with it. */
  move(from: string, to: string, options?: MoveOptions): Promise<Entry>
  /** Removes an entry, and ends its links. */
  remove(path: string, options?: Conditional): Promise<void>
  /** A link to the content as it is now. It outlasts a `put` and a `move`. */
  share(path: string, options?: DriveShareOptions): Promise<string>
  /** Every link that still works. */
  shares(options?: Abortable): Promise<DriveShare[]>
  /** Revokes a link. */
  unshare(link: string | DriveShare, options?: Abortable): Promise<void>
  /** On a paid Jet, pays for all of it until a time, by default 30 days from now. */
  renew(options?: Abortable & { until?: Date | undefined }): Promise<Date | undefined>
}
