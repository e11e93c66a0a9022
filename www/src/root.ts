// Keeping the root safe: as a file, or behind a passkey.

import { Cloud, type ConnectOptions, type Drive, rootFromPasskey } from 'safecloud-wasm'
import { DRIVE } from './devices.js'
import { attempt, byId, onSubmit } from './dom.js'
import { save } from './download.js'
import { isRootSaved, jet, root, rootOrNew } from './settings.js'

export function askToSaveRoot(): void {
  byId('save-reminder').hidden = isRootSaved.get() === true
}

/** `options` has what the Jet needs to take an upload. */
export function setUpRootDialogs(options: () => Promise<Partial<ConnectOptions>>): void {
  const [backup, restoring] = [byId<HTMLDialogElement>('backup-dialog'), byId<HTMLDialogElement>('restore-dialog')]
  const noteSaved = () => {
    isRootSaved.set(true)
    askToSaveRoot()
  }
  const use = (chosen: string) => {
    root.set(chosen)
    noteSaved()
    location.reload()
  }
  // A passkey has a root of its own. The one that has the files already is kept in a drive of that root.
  const withPasskey = async (create: boolean, work: (drive: Drive) => Promise<unknown>) => {
    const own = await rootFromPasskey({ create, name: `Safecloud at ${location.host}` })
    const cloud = await Cloud.connect({ jet, ...(await options()), root: own })
    await cloud
      .drive(DRIVE)
      .then(work)
      .finally(() => cloud.close())
  }

  byId('back-up').onclick = byId('save-now').onclick = () => {
    byId('root-text').textContent = rootOrNew()
    backup.showModal()
  }
  byId('save-root').onclick = () => {
    save(new Blob([`${rootOrNew()}\n`]), 'safecloud-root.txt')
    noteSaved()
  }
  const addPasskey = async () => {
    await withPasskey(true, (drive) => drive.put('root', rootOrNew()))
    byId('passkey-made').hidden = false
    noteSaved()
  }
  byId('add-passkey').onclick = () => attempt(addPasskey, 'backup-problem')

  byId('restore').onclick = () => restoring.showModal()
  const restore = async () => {
    const typed = byId<HTMLInputElement>('restore-text').value.trim()
    // Connecting checks it, so a slip cannot replace a good root.
    const cloud = await Cloud.connect({ jet, root: typed })
    cloud.close()
    use(typed)
  }
  onSubmit('restore-form', restore, 'restore-problem')
  const usePasskey = () =>
    withPasskey(false, async (drive) => {
      const kept = await drive.get('root').catch((error) => {
        throw error.code === 'not-found' ? new Error('this passkey has no root on this Jet') : error
      })
      use(await kept.text())
    })
  byId('use-passkey').onclick = () => attempt(usePasskey, 'restore-problem')
}
