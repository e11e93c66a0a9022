// Storing files, and the list of those that are stored.

import type { Cloud, FileInfo, Folder, StoreProgress } from 'safecloud-wasm'
import { attempt, byId, count, element, formatSize, messageOf, Row } from './dom.js'
import { partRow, partsOf } from './download.js'
import { linksOf } from './settings.js'
import { openShareDialog } from './share.js'

const ROWS_AT_A_TIME = 100

export async function showFiles(connecting: Promise<Cloud>): Promise<void> {
  takeFiles((data, name) => attempt(async () => upload(await connecting, data, name)))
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

function takeFiles(take: (data: File | Folder, name: string) => void): void {
  const [files, folder] = [byId<HTMLInputElement>('file-input'), byId<HTMLInputElement>('folder-input')]
  byId('choose-files').onclick = () => files.click()
  byId('choose-folder').onclick = () => folder.click()
  files.onchange = () => {
    for (const file of files.files ?? []) take(file, file.name)
    files.value = ''
  }
  folder.onchange = () => {
    const chosen = [...(folder.files ?? [])]
    if (chosen[0]) take({ files: chosen }, chosen[0].webkitRelativePath.split('/')[0] ?? '')
    folder.value = ''
  }

  const zone = byId('drop-zone')
  document.ondragover = (event) => {
    event.preventDefault()
    zone.classList.add('over')
  }
  document.ondragleave = () => zone.classList.remove('over')
  document.ondrop = (event) => {
    event.preventDefault()
    zone.classList.remove('over')
    for (const item of event.dataTransfer?.items ?? []) {
      const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()]
      if (entry?.isDirectory) attempt(async () => take({ files: Object.fromEntries(await walk(entry)) }, entry.name))
      else if (file) take(file, file.name)
    }
  }
}

/** The files under a dropped folder, by path. */
async function walk(entry: FileSystemEntry): Promise<[string, File][]> {
  if (entry.isFile)
    return [
      [entry.fullPath.slice(1), await new Promise<File>((...settle) => (entry as FileSystemFileEntry).file(...settle))],
    ]
  const reader = (entry as FileSystemDirectoryEntry).createReader()
  const found: [string, File][] = []
  for (;;) {
    const entries = await new Promise<FileSystemEntry[]>((...settle) => reader.readEntries(...settle))
    if (entries.length === 0) return found
    found.push(...(await Promise.all(entries.map(walk))).flat())
  }
}

async function upload(cloud: Cloud, data: File | Folder, name: string): Promise<void> {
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
      return cloud.store(data, { name, onProgress, signal: cancel.signal })
    })
    row.item.remove()
    document.getElementById(file.id)?.remove()
    byId('files').prepend(
      fileRow(cloud, file, `${count(file.copies, 'copy', 'copies')}${file.sent.chunks ? '' : ', stored already'}`),
    )
    noteIfEmpty()
  } catch (error) {
    row.say(messageOf(error), true)
    row.button('Resume', () => {
      row.item.remove()
      return upload(cloud, data, name)
    })
  }
}

function fileRow(cloud: Cloud, file: FileInfo, detail: string): HTMLLIElement {
  const isPlain = file.tracks.length === 1 && file.tracks[0]?.name === 'data'
  const row = new Row(
    file.name || 'Untitled',
    [formatSize(file.size), !isPlain && count(file.tracks.length, 'part'), detail].filter(Boolean).join(' · '),
  )
  const parts = element('ul', { className: 'rows' })
  if (isPlain) row.button('Download', () => partsOf(cloud, file, file)[0]?.download(row))
  else {
    row.button('Contents', async () => {
      parts.replaceChildren(
        ...(parts.childElementCount ? [] : partsOf(cloud, file, await cloud.stat(file)).map(partRow)),
      )
    })
  }
  row.button('Share', async () => openShareDialog(cloud, await cloud.stat(file)))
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
