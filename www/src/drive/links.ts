// The dialog that makes and revokes the links to a drive's file.

import type { DriveShare } from 'safecloud-wasm'
import { byId, element, Row } from '../dom.js'
import { jet, pageFor } from '../settings.js'
import { copying, Dialog, labelled, note, quoted } from './controls.js'
import { isSame, titleOf } from './paths.js'
import type { Workspace } from './workspace.js'

export function showLinks(space: Workspace, path: string): Promise<void> {
  const [{ drive }, dialog] = [space, new Dialog(`Share ${quoted(titleOf(path))}`)]
  const { outcome } = dialog
  const list = element('ul', { className: 'rows links', ariaLabel: 'Links' })
  const expiry = element('select', {}, ...[...byId('share-expiry').children].map((option) => option.cloneNode(true)))
  const password = element('input', { type: 'password', autocomplete: 'new-password' })
  const linkRow = ({ link, expires }: DriveShare) => {
    const { item } = new Row(element('code', {}, link), expires ? `until ${expires.toLocaleString()}` : 'no expiry')
    const revoke = async () => {
      await drive.unshare(link)
      await refresh()
      dialog.closer.focus()
      return 'That link no longer works.'
    }
    item.append(outcome.buttons({ ...copying(link), Revoke: revoke }))
    return item
  }
  let [asked, drawn] = [0, '']
  const refresh = async () => {
    const [turn, shares] = [++asked, (await drive.shares()).filter((share) => isSame(share.path, path))]
    if (turn !== asked || drawn === JSON.stringify(shares)) return
    drawn = JSON.stringify(shares)
    list.replaceChildren(...shares.map(linkRow))
  }
  const share = async () => {
    const expires = expiry.value ? { seconds: Number(expiry.value) } : undefined
    const terms = { expires, password: password.value || undefined, viewer: pageFor(jet) }
    await space.write((signal) => drive.share(path, { ...terms, signal }))
    await refresh()
    return terms.password ? 'The link is ready. Send its password another way.' : 'The link is ready.'
  }
  const fields = [labelled('Expires', expiry), labelled('A password, if you want one', password)]
  const form = outcome.form('Make a link', share, ...fields)
  form.append(dialog.closer)
  const follow = () => refresh().catch((thrown) => outcome.fail(thrown))
  drive.addEventListener('change', ({ detail }) => isSame(detail.path, path) && follow(), { signal: dialog.signal })
  follow()
  return dialog.show(
    note('A link gives the file as it is now, not later versions. Deleting the file ends it.'),
    form,
    list,
  )
}
