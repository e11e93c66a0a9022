// What the parts of a drive's panel work on.

import type { Cloud, Drive, Entry } from 'safecloud-wasm'
import type { Row } from '../dom.js'
import { LARGE, save, saveToDisk } from '../download.js'
import type { TabRoot } from '../tab-root.js'
import { quoted } from './controls.js'
import { titleOf } from './paths.js'

const HISTORY_DAYS = 30

export class Workspace {
  #startingHistory: Promise<void> | undefined

  constructor(
    readonly cloud: Cloud,
    readonly drive: Drive,
    readonly root: TabRoot,
  ) {}

  get historyDays(): number {
    return this.drive.historyDays || HISTORY_DAYS
  }

  /** History is switched on here, so that a visitor who only looks writes nothing. */
  write<T>(work: (signal: AbortSignal) => Promise<T>, cancel = new AbortController()): Promise<T> {
    return this.root.storing(cancel, async () => {
      if (!this.drive.historyDays) {
        this.#startingHistory ??= this.drive.setHistory({ days: HISTORY_DAYS }).finally(() => {
          this.#startingHistory = undefined
        })
        await this.#startingHistory
      }
      return work(cancel.signal)
    })
  }

  async download(entry: Entry, row: Row): Promise<string | undefined> {
    if (entry.size > LARGE && 'serviceWorker' in navigator)
      return void saveToDisk(await this.cloud.url(entry, { download: true }), row)
    const bytes = await row.withProgress((show) =>
      this.cloud.fetch(entry, { onProgress: ({ loaded, total }) => show(loaded, total) }),
    )
    save(bytes, titleOf(entry.path))
    return `Downloaded ${quoted(titleOf(entry.path))}.`
  }
}
