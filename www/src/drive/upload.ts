// Putting chosen or dropped files into a drive.

import { count, formatSize, messageOf, Row } from '../dom.js'
import { type Outcome, quoted } from './controls.js'
import { titleOf } from './paths.js'
import type { Workspace } from './workspace.js'

const FILES_AT_ONCE = 6

/** A path that ends with `/` is an empty folder. */
export type Upload = [path: string, data: Blob]

/** They share one row in `list`, which stays to offer those that failed again. */
export async function upload(space: Workspace, list: HTMLElement, outcome: Outcome, files: Upload[]): Promise<void> {
  const [first] = files
  if (!first) return
  const title = files.length === 1 ? quoted(titleOf(first[0])) : count(files.length, 'item')
  const [cancel, waiting, left] = [new AbortController(), files.values(), new Set(files)]
  const row: Row = new Row(title, 'Starting…').button('Cancel', () => {
    cancel.abort()
    row.item.remove()
    outcome.say(`Stopped, with ${files.length - left.size} of ${files.length} uploaded.`)
  })
  list.append(row.item)
  const total = files.reduce((sum, [, data]) => sum + data.size, 0)
  const failures: unknown[] = []
  let done = 0
  const putWaiting = async (signal: AbortSignal, show: (done: number, total: number) => void) => {
    for (const file of waiting) {
      let counted = 0
      const onProgress = ({ loaded }: { loaded: number }) => {
        ;[done, counted] = [done + loaded - counted, loaded]
        show(done, total)
        row.say(`Stored ${formatSize(done)} of ${formatSize(total)}`)
      }
      try {
        await space.drive.put(...file, { signal, onProgress })
        onProgress({ loaded: file[1].size })
        left.delete(file)
      } catch (thrown) {
        failures.push(thrown)
        // These are about one file. Anything else would meet every other file too.
        if (!['invalid', 'conflict'].includes(Object(thrown).code)) return
      }
    }
  }
  try {
    await row.withProgress((show) =>
      space.write(async (signal) => {
        await Promise.all(Array.from({ length: FILES_AT_ONCE }, () => putWaiting(signal, show)))
        if (failures.length > 0) throw failures[0]
      }, cancel),
    )
    row.item.remove()
    outcome.say(`Uploaded ${title}.`)
  } catch (thrown) {
    row.say(`${files.length > 1 ? `${left.size} not uploaded. ` : ''}${messageOf(thrown)}`, true)
    row.button('Resume', () => {
      row.item.remove()
      return upload(space, list, outcome, [...left])
    })
  }
}
