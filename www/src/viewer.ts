// The page as someone who was sent a link sees it. They need no root.

import type { Cloud } from 'safecloud-wasm'
import { byId, onSubmit } from './dom.js'
import { partRow, wholeRecording } from './download.js'
import { contentRows, wholeFolder } from './folder.js'
import { showPlayer, showPreview } from './player.js'

export async function showLink(connecting: Promise<Cloud>, url: string): Promise<void> {
  try {
    const cloud = await connecting
    const link = /#.*sclock\d/.test(url) ? await askForPassword(cloud, url) : url
    const file = await cloud.stat(link)
    const expires = file.grant?.expires
    byId('shared-name').textContent = file.name || 'A shared file'
    byId('shared-terms').textContent =
      `Shared with you${expires ? ` until ${expires.toLocaleString()}` : ''}. It is decrypted in this tab.`
    if (file.tracks.some((track) => track.readable[0]?.seconds)) {
      if (top === self) byId('shared-parts').replaceChildren(partRow(wholeRecording(cloud, link, file)))
      await showPlayer(byId('shared-player'), cloud, link, file)
    } else {
      const rows = contentRows(cloud, link, file)
      const isFolder = rows.length > 1 && file.tracks.some((track) => track.path)
      byId('shared-parts').replaceChildren(...(isFolder ? [partRow(wholeFolder(cloud, link, file))] : []), ...rows)
      await showPreview(byId('shared-player'), cloud, link, file)
    }
  } catch (error) {
    byId('shared-name').textContent = 'This link does not open'
    throw error
  }
}

/** Resolves with the link's grant. */
function askForPassword(cloud: Cloud, url: string): Promise<string> {
  byId('shared-name').textContent = 'This link has a password'
  byId('password-form').hidden = false
  byId('password').focus()
  return new Promise((resolve) =>
    onSubmit('password-form', async () => {
      resolve(await cloud.unlock(url, byId<HTMLInputElement>('password').value))
      byId('password-form').hidden = true
    }),
  )
}
