// The dialog that makes and revokes links.

import type { Cloud, FileInfo, GrantOptions, Scope } from 'safecloud-wasm'
import { byId, count, element, formatSize, formatTime, onSubmit, Row } from './dom.js'
import { partsOf } from './download.js'
import { jet, linksOf, pageFor, type SavedLink } from './settings.js'

export function openShareDialog(cloud: Cloud, file: FileInfo): void {
  const boxes = file.tracks.map((track) => element('input', { type: 'checkbox', checked: true, value: track.name }))
  const labels = file.tracks.map((track, i) =>
    element(
      'label',
      { className: 'switch' },
      boxes[i] ?? '',
      `${track.path ?? track.name} (${formatSize(track.size)})`,
    ),
  )
  const chosen = () => boxes.filter((box) => box.checked).map((box) => box.value)
  const range = byId<HTMLFieldSetElement>('share-range')
  const offerRangeForOneTrack = () => {
    range.disabled = chosen().length !== 1
  }

  byId<HTMLFormElement>('share-form').reset()
  byId('share-title').textContent = `Share ${file.name}`
  byId('share-problem').hidden = true
  byId('share-track-list').replaceChildren(...labels)
  Object.assign(byId('share-tracks'), { hidden: boxes.length === 1, onchange: offerRangeForOneTrack })
  offerRangeForOneTrack()

  const share = async () => {
    if (chosen().length === 0) throw new Error('choose at least one thing to share')
    const [start, end] = ['share-start', 'share-end'].map((id) => byId<HTMLInputElement>(id).value)
    const bytes: Scope['bytes'] = range.disabled ? undefined : [Number(start), end ? Number(end) : file.size]
    const seconds = Number(byId<HTMLSelectElement>('share-expiry').value)
    const expires = seconds ? { seconds } : undefined
    await makeLink(cloud, file, { scopes: chosen().map((track) => ({ track, bytes })), expires })
    showLinks(cloud, file, byId('links'))
  }
  onSubmit('share-form', share, 'share-problem')
  showLinks(cloud, file, byId('links'))
  byId<HTMLDialogElement>('share-dialog').showModal()
}

/** Makes a link, and remembers it so that it can be revoked. */
export async function makeLink(cloud: Cloud, file: FileInfo, terms: GrantOptions): Promise<void> {
  const grant = await cloud.grant(file, terms)
  const url = await cloud.share(grant, { viewer: pageFor(jet) })
  const granted = await cloud.stat(grant)
  const parts = partsOf(cloud, grant, granted)
  const clip = granted.tracks
    .findLast((track) => track.readable[0]?.seconds)
    ?.readable[0]?.seconds?.map(formatTime)
    .join(' to ')
  const what = clip ?? (parts.length === 1 ? `${parts[0]?.title}, ${parts[0]?.note}` : count(parts.length, 'part'))
  const description = `${what} · ${granted.grant?.expires ? `until ${granted.grant.expires.toLocaleString()}` : 'no expiry'}`
  linksOf(file.id).set([{ url, description }, ...(linksOf(file.id).get() ?? [])])
}

export function showLinks(cloud: Cloud, file: FileInfo, list: HTMLElement): void {
  const saved = linksOf(file.id)
  const linkRow = ({ url, description, revoked }: SavedLink) => {
    if (revoked) return new Row('Revoked', description).item
    const row = new Row(element('code', {}, url), description)
    // Pages on plain HTTP have no clipboard. A click selects the whole link anyway.
    if (navigator.clipboard)
      row.button('Copy', () => navigator.clipboard.writeText(url).then(() => row.say(`Copied · ${description}`)))
    return row.button('Revoke', async () => {
      await cloud.revoke(url)
      saved.set(saved.get()?.map((link) => (link.url === url ? { ...link, revoked: true } : link)))
      showLinks(cloud, file, list)
    }).item
  }
  list.replaceChildren(...(saved.get() ?? []).map(linkRow))
}
