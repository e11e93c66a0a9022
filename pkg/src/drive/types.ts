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
  /** A ref by itself, for the owner. It holds no secret. */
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
  /** In a shared drive: the id of the member that put it, whose signature it has. A move keeps it. */
  author?: string
}

/** An entry that was replaced or removed. It is a ref, for as long as the drive keeps it. */
export interface PastEntry extends Entry {
  /** When it was replaced or removed, in milliseconds since 1970. */
  ended: number
}

/** In a listing with a delimiter: the start of some paths, up to and with the delimiter. */
export interface ListedFolder {
  folder: string
  path?: undefined
}

/** What `store` takes, or one of the owner's files or entries. */
export type PutData = Data | Tracks | Folder | FileInfo | Entry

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
  /** Only what comes after this path or folder. */
  after?: string | undefined
  /** The most items. */
  limit?: number | undefined
}

export interface FolderListOptions extends ListOptions {
  /** Paths that have this after the prefix come as one folder. It is usually `/`. */
  delimiter?: string | undefined
}

export interface MoveOptions extends Conditional {
  /** Whether an entry at the new path may be lost. Otherwise the call then fails with `conflict`. */
  replace?: boolean | undefined
}

/** One change of a batch, with the options of its call. */
export type BatchChange =
  | ({ put: string; data: PutData } & Omit<PutOptions<object>, 'signal'>)
  | ({ move: string; to: string } & Omit<MoveOptions, 'signal'>)
  | ({ remove: string } & Omit<Conditional, 'signal'>)

/** What a change leaves: an entry, or nothing for a removal. */
export type BatchResult<Change> = Change extends { remove: string } ? undefined : Entry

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
  /** Some changes cannot be told, after a long absence, a restore or a merge: list the drive again. */
  reset: Event
}

/** Paths that can change. A call that resolves is durable, and the next call on any device sees it. */
export interface Drive extends DriveCalls, TypedEventTarget<DriveEventMap> {}

/** What private and shared drives both have. */
export interface DriveCalls {
  /** On a paid Jet, until when all of it is paid for. */
  readonly paidUntil: Date | undefined
  /** For how many days it keeps what is replaced or removed. 0 for not at all. */
  readonly historyDays: number
  /** False while a restored Jet may still lack a part of it, as of the last call. */
  readonly isWhole: boolean
  /** Stores or copies, with metadata whose type may be an interface. */
  put<Metadata extends object>(
    path: string,
    data: PutData,
    options: PutOptions<Metadata> & { metadata?: AsJson<Exclude<Metadata, readonly unknown[]>> | undefined },
  ): Promise<Entry>
  /** Stores what `store` takes, or copies one of the owner's files without sending it again. */
  put(path: string, data: PutData, options?: PutOptions): Promise<Entry>
  /** Reads an entry, or bytes `[start, end)` of it. */
  get(path: string, options?: GetOptions): Promise<File>
  /** It fails with `not-found` if there is no entry. */
  stat(path: string, options?: Abortable): Promise<Entry>
  /** The entries in order of path. If some cannot be read, it gives the rest and then fails with `unavailable`. */
  list(options?: ListOptions & { delimiter?: undefined }): AsyncIterableIterator<Entry>
  /** A folder's entries and the folders in it, in order of path. It reads nothing of what is in those. */
  list(options: FolderListOptions): AsyncIterableIterator<(Entry & { folder?: undefined }) | ListedFolder>
  /** Gives an entry another path. Its links and its history go with it, and it takes over those of an entry that it replaces. */
  move(from: string, to: string, options?: MoveOptions): Promise<Entry>
  /** Removes an entry, and ends its links. */
  remove(path: string, options?: Conditional): Promise<void>
  /** Makes up to 1,000 changes in order, all or none. */
  batch<const Changes extends readonly BatchChange[]>(
    changes: Changes,
    options?: Abortable,
  ): Promise<{ -readonly [Index in keyof Changes]: BatchResult<Changes[Index]> }>
  /** Moves every entry of a folder, or none. It fails with `conflict` if one would take the place of another. */
  moveFolder(from: string, to: string, options?: Abortable): Promise<void>
  /** Removes every entry of a folder, or none. */
  removeFolder(folder: string, options?: Abortable): Promise<void>
  /** Keeps what is replaced or removed for so many days, on every device. That counts against the quota. */
  setHistory(options: Abortable & { days: number }): Promise<void>
  /** A path's earlier entries, newest first. */
  versions(path: string, options?: Abortable): Promise<PastEntry[]>
  /** The last entry of each path that was removed, in order of path. */
  trash(options?: ListOptions): AsyncIterableIterator<PastEntry>
  /** Puts an earlier entry back at its path, as a new version. */
  restore(entry: Entry, options?: Conditional): Promise<Entry>
  /** Drops a path's earlier entries for good. */
  purge(path: string, options?: Abortable): Promise<void>
  /** Gives up for good the entries whose pages cannot be read, so that `list` stops failing for them. */
  acceptLoss(options?: Abortable): Promise<void>
  /** A link to the content as it is now. It outlasts a `put` and a `move`. */
  share(path: string, options?: DriveShareOptions): Promise<string>
  /** Every link that still works. */
  shares(options?: Abortable): Promise<DriveShare[]>
  /** Revokes a link. */
  unshare(link: string | DriveShare, options?: Abortable): Promise<void>
  /** On a paid Jet, pays for all of it until a time, by default 30 days from now. */
  renew(options?: Abortable & { until?: Date | undefined }): Promise<Date | undefined>
}
