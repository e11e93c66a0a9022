// What a person's devices tell each other, through a drive: that the files have changed, and which links were made.

import type { Cloud, Drive } from 'safecloud-wasm'
import { linksOf, type SavedLink } from './settings.js'

export const DRIVE = 'safecloud.page'
const [FILES, LINKS] = ['files', 'links/']

const drives = new WeakMap<Cloud, Promise<Drive | undefined>>()

/** A Jet of the first release has no drives. Each device is then on its own. */
function driveOf(cloud: Cloud): Promise<Drive | undefined> {
  const opening = drives.get(cloud) ?? cloud.drive(DRIVE).catch(() => void drives.delete(cloud))
  drives.set(cloud, opening)
  return opening
}

const unlessAbsent = (error: { code?: string }) => (error.code === 'not-found' ? undefined : Promise.reject(error))

export async function onChange(cloud: Cloud, files: () => void, links: (fileId: string) => void): Promise<void> {
  const drive = await driveOf(cloud)
  drive?.addEventListener('change', ({ detail: { path } }) =>
    path === FILES ? files() : links(path.slice(LINKS.length)),
  )
  drive?.addEventListener('reset', files)
}

/** It never fails: a device that is not told sees the files at its next visit. */
export async function tellOfFiles(cloud: Cloud, deletedId?: string): Promise<void> {
  const drive = await driveOf(cloud)
  if (deletedId) linksOf(deletedId).set(undefined)
  await Promise.allSettled([drive?.put(FILES, ''), deletedId && drive?.remove(LINKS + deletedId)])
}

/** A file's links from every device, newest first. */
export async function readLinks(cloud: Cloud, fileId: string): Promise<SavedLink[]> {
  const saved = await (await driveOf(cloud))?.get(LINKS + fileId).catch(unlessAbsent)
  const all: SavedLink[] = [...JSON.parse((await saved?.text()) ?? '[]'), ...(linksOf(fileId).get() ?? [])]
  return all.filter(({ url }, place) => all.findIndex((other) => other.url === url) === place)
}

export async function changeLinks(
  cloud: Cloud,
  fileId: string,
  change: (links: SavedLink[]) => SavedLink[],
): Promise<void> {
  // Here first, so that a link can be revoked even if the drive has no room for it.
  linksOf(fileId).set(change(linksOf(fileId).get() ?? []))
  const drive = await driveOf(cloud)
  while (drive) {
    const ifVersion = (await drive.stat(LINKS + fileId).catch(unlessAbsent))?.version ?? null
    try {
      await drive.put(LINKS + fileId, JSON.stringify(change(await readLinks(cloud, fileId))), { ifVersion })
      return
    } catch (error) {
      if (Object(error).code !== 'conflict') throw error
    }
  }
}
