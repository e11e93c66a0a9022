// Storing files, and the list of those that are stored.

import type { Captions, Cloud, FileInfo, Skipped, StoredFile, StoreOptions, StoreProgress } from 'safecloud-wasm'
import { withEncoding } from './captions.js'
import { attempt, byId, count, element, formatSize, messageOf, Row } from './dom.js'
import { partRow, partsOf, wholeRecording } from './download.js'
import { healthLabel } from './network.js'
import { takeFiles, takeVideos } from './picking.js'
import { isPreviewable, isRecording, showPlayer, showPreview } from './player.js'
import { linksOf } from './settings.js'
import { openShareDialog } from './share.js'

const ROWS_AT_A_TIME = 100

type Store = (cloud: Cloud, options: StoreOptions) => Promise<StoredFile & { skipped?: Skipped[] }>

export async function showFiles(connecting: Promise<Cloud>): Promise<void> {
  takeFiles((data, name) =>
    attempt(async () => upload(await connecting, name, (cloud, options) => cloud.store(data, options))),
  )
  takeVideos((video, files) =>
    attempt(async () => {
      const captions: Captions[] = []
      for (const file of files) {
        const chosen = await withEncoding(file)
        if (!chosen) return
        captions.push(chosen)
      }
      const asRecording: Store = (cloud, options) => cloud.storeMedia(video, { ...options, captions })
      await upload(await connecting, video.name, asRecording, (cloud, options) => cloud.store(video, options))
    }),
  )
  const cloud = await connecting
  const unshown = await cloud.list()
  const showMore = () => {
    const next = unshown.splice(-ROWS_AT_A_TIME).reverse()
    const fresh = next.filter((file) => !document.getElementById(file.id))
    byId('files').append(...fresh.map((file) => fileRow(cloud, file, file.storedAt?.toLocaleString() ?? '')))
    byId('more-files').hidden = unshown.length === 0
    noteIfEmpty()
  }
  byId('more-files').onclick = showMore
  showMore()
}

function noteIfEmpty(): void {
  byId('no-files').hidden = byId('files').childElementCount > 0
}

/** `plainly` is offered if the file is refused. */
async function upload(cloud: Cloud, name: string, store: Store, plainly?: Store): Promise<void> {
  const cancel = new AbortController()
  const row: Row = new Row(name, 'Starting…').button('Cancel', () => {
    cancel.abort()
    row.item.remove()
  })
  byId('uploads').append(row.item)
  try {
    const file = await row.withProgress((show) => {
      const onProgress = ({ scanned, loaded, total = 0 }: StoreProgress) => {
        show(loaded || scanned, total)
        row.say(`${loaded ? 'Stored' : 'Read'} ${formatSize(loaded || scanned)} of ${formatSize(total)}`)
      }
      return store(cloud, { name, onProgress, signal: cancel.signal })
    })
    row.item.remove()
    document.getElementById(file.id)?.remove()
    byId('files').prepend(
      fileRow(
        cloud,
        file,
        `${file.copies > 1 ? 'as safe as ' : ''}${count(file.copies, 'copy', 'copies')}${file.sent.chunks ? '' : ', stored already'}${(file.skipped ?? []).map(({ kind, codec }) => `, without its ${codec} ${kind}`).join('')}`,
      ),
    )
    noteIfEmpty()
  } catch (error) {
    row.say(messageOf(error), true)
    const isRefused = plainly && ['invalid', 'unsupported'].includes(Object(error).code)
    row.button(isRefused ? 'Keep it as a plain file' : 'Resume', () => {
      row.item.remove()
      return isRefused ? upload(cloud, name, plainly) : upload(cloud, name, store, plainly)
    })
  }
}

function fileRow(cloud: Cloud, file: FileInfo, detail: string): HTMLLIElement {
  const isPlain = file.tracks.length === 1 && file.tracks[0]?.name === 'data'
  const row = new Row(
    file.name || 'Untitled',
    [formatSize(file.size), !isPlain && count(file.tracks.length, 'part'), detail].filter(Boolean).join(' · '),
  )
  row.item.firstElementChild?.append(healthLabel(cloud, file))
  const parts = element('ul', { className: 'rows' })
  if (isRecording(file) || isPreviewable(file))
    row.button(file.type.startsWith('image') ? 'View' : 'Play', () => openPlayer(cloud, file))
  if (isRecording(file)) row.button('Download', () => wholeRecording(cloud, file, file).download(row))
  if (isPlain) row.button('Download', () => partsOf(cloud, file, file)[0]?.download(row))
  else {
    row.button('Contents', async () => {
      parts.replaceChildren(
        ...(parts.childElementCount ? [] : partsOf(cloud, file, await cloud.stat(file)).map(partRow)),
      )
    })
  }
  row.button('Share', async () => openShareDialog(cloud, await cloud.stat(file)))
  if (cloud.spending) {
    row.button('Add 30 days', async () => {
      const { lease } = await cloud.health(file)
      if (lease)
        await cloud.renew(file, { until: new Date(Math.max(Date.now(), lease.paidUntil.getTime()) + 30 * 86_400_000) })
    })
  }
  row.button('Delete', async () => {
    if (!confirm(`Delete "${file.name}"? Its links stop working, and this cannot be undone.`)) return
    await cloud.delete(file)
    linksOf(file.id).set(undefined)
    row.item.remove()
    noteIfEmpty()
  })
  if (!isPlain) row.item.append(parts)
  return Object.assign(row.item, { id: file.id })
}

async function openPlayer(cloud: Cloud, file: FileInfo): Promise<void> {
  const [dialog, host] = [byId<HTMLDialogElement>('player-dialog'), byId('own-player')]
  const stop = await (isRecording(file) ? showPlayer : showPreview)(host, cloud, file, file)
  byId('player-title').textContent = file.name
  dialog.onclose = () => {
    stop?.()
    host.replaceChildren()
  }
  dialog.showModal()
}
