// The page as someone who was sent a link sees it. They need no root.

import type { Cloud } from 'safecloud-wasm'
import { byId } from './dom.js'
import { partRow, partsOf, wholeRecording } from './download.js'
import { showPlayer, showPreview } from './player.js'

export async function showLink(connecting: Promise<Cloud>, link: string): Promise<void> {
  try {
    const cloud = await connecting
    const file = await cloud.stat(link)
    const expires = file.grant?.expires
    byId('shared-name').textContent = file.name || 'A shared file'
    byId('shared-terms').textContent =
      `Shared with you${expires ? ` until ${expires.toLocaleString()}` : ''}. It is decrypted in this tab.`
    if (file.tracks.some((track) => track.readable[0]?.seconds)) {
      if (top === self) byId('shared-parts').replaceChildren(partRow(wholeRecording(cloud, link, file)))
      await showPlayer(byId('shared-player'), cloud, link, file)
    } else {
      byId('shared-parts').replaceChildren(...partsOf(cloud, link, file).map(partRow))
      await showPreview(byId('shared-player'), cloud, link, file)
    }
  } catch (error) {
    byId('shared-name').textContent = 'This link does not open'
    throw error
  }
}
