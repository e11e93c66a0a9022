import { Cloud } from 'safecloud-wasm'
import { byId, onSubmit } from './dom.js'
import { save } from './download.js'
import { jet, root, rootOrNew } from './settings.js'

export function setUpRootDialogs(): void {
  byId('back-up').onclick = () => {
    byId('root-text').textContent = rootOrNew()
    byId<HTMLDialogElement>('backup-dialog').showModal()
  }
  byId('save-root').onclick = () => save(new Blob([`${rootOrNew()}\n`]), 'safecloud-root.txt')

  byId('restore').onclick = () => byId<HTMLDialogElement>('restore-dialog').showModal()
  const restore = async () => {
    const typed = byId<HTMLInputElement>('restore-text').value.trim()
    // Connecting checks it, so a slip cannot replace a good root.
    const cloud = await Cloud.connect({ jet, root: typed })
    cloud.close()
    root.set(typed)
    location.reload()
  }
  onSubmit('restore-form', restore, 'restore-problem')
}
