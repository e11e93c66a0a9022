// The root that this tab stores under. The browser's own can be replaced or cleared at any time, from outside the tab.

import { generateRoot } from 'safecloud-wasm'
import { byId } from './dom.js'
import { isRootSaved, isRootUsed, root } from './settings.js'

const REPLACED = 'this browser has another root now. Reload, and add the file again'

/** Makes this the browser's root. No other tab ever sees a root marked as saved that is not. */
export function keepRoot(value: string, { isSaved = false, isUsed = false } = {}): void {
  isRootSaved.set(undefined)
  root.set(value)
  isRootUsed.set(isUsed || undefined)
  isRootSaved.set(isSaved || undefined)
}

export class TabRoot {
  /** Whether this tab has made it. */
  readonly isNew = root.get() === undefined
  readonly value = root.get() ?? generateRoot()
  // Copies of the browser's marks, which go when its root does.
  #isSaved = false
  #isUsed = false
  readonly #uploads = new Set<AbortController>()
  /** If so the tab stays as it is, to show what became of the upload. */
  #hasStoppedUpload = false

  constructor() {
    if (root.get() === undefined) keepRoot(this.value)
    // A page that was frozen or cached, or whose data was cleared in the browser's settings, gets no `storage` event.
    for (const type of ['storage', 'pageshow', 'focus']) addEventListener(type, () => this.follow())
    addEventListener('beforeunload', (event) => {
      if (this.#isUnsaved && root.get() !== this.value) event.preventDefault()
    })
    byId('reload').onclick = () => location.reload()
    this.follow()
  }

  get #isUnsaved(): boolean {
    return this.#isUsed && !this.#isSaved
  }

  noteSaved(): void {
    this.#isSaved = true
    if (root.get() === this.value) isRootSaved.set(true)
    this.follow()
  }

  noteUsed(): void {
    this.#isUsed = true
    if (root.get() === this.value) isRootUsed.set(true)
    this.follow()
  }

  /** The person has chosen to do without this root. */
  release(): void {
    this.#isUsed = this.#hasStoppedUpload = false
  }

  /** Runs an upload, for only as long as the browser keeps this root. */
  async storing<T>(cancel: AbortController, store: () => Promise<T>): Promise<T> {
    this.#uploads.add(cancel)
    try {
      this.follow()
      cancel.signal.throwIfAborted()
      this.noteUsed()
      return await store()
    } catch (error) {
      throw this.#hasStoppedUpload && root.get() !== this.value ? new Error(REPLACED) : error
    } finally {
      this.follow()
      this.#uploads.delete(cancel)
    }
  }

  /** Catches up with the browser's root. It reloads the page for another one only if that loses nothing. */
  follow(): void {
    if (root.get() === undefined && this.#uploads.size > 0)
      keepRoot(this.value, { isSaved: this.#isSaved, isUsed: true })
    const kept = root.get()
    const [isKept, isReplaced] = [kept === this.value, kept !== undefined && kept !== this.value]
    if (isKept) {
      this.#isSaved ||= isRootSaved.get() === true
      this.#isUsed ||= isRootUsed.get() === true
    } else if (isReplaced) {
      this.#hasStoppedUpload ||= this.#uploads.size > 0
      for (const upload of this.#uploads) upload.abort()
      if (!this.#isUnsaved && !this.#hasStoppedUpload) location.reload()
    }
    byId('save-reminder').hidden = !(isKept && this.#isUnsaved)
    byId('root-gone').hidden = isKept || !(isReplaced || this.#isUnsaved)
    byId('root-replaced').hidden = !isReplaced
    byId('root-cleared').hidden = isReplaced
    byId('root-unsaved').hidden = byId('save-gone').hidden = !this.#isUnsaved
  }
}
