// Keeping the root safe: as a file, or behind a passkey.

import { Cloud, type ConnectOptions, type Drive, rootFromPasskey } from 'safecloud-wasm'
import { DRIVE } from './devices.js'
import { attempt, byId, onSubmit } from './dom.js'
import { save } from './download.js'
import { hasOwnDriveFiles } from './drive/own.js'
import { hasChosenAnotherJet, isRootSaved, isRootUsed, jet, root } from './settings.js'
import { keepRoot, type TabRoot } from './tab-root.js'

const UNSAVED = 'The root in this browser was never saved. Replace it, and lose its files for good?'

/** When in doubt, it has. */
async function mayHaveFiles(kept: string): Promise<boolean> {
  if (isRootUsed.get() || hasChosenAnotherJet()) return true
  try {
    const cloud = await Cloud.connect({ jet, root: kept })
    const asking = Promise.all([cloud.list(), cloud.drives(), hasOwnDriveFiles(cloud)])
    const [files, drives, hasEntries] = await asking.finally(() => cloud.close())
    return files.length + drives.length > 0 || hasEntries || isRootUsed.get() === true
  } catch {
    return true
  }
}

async function replaceRoot(chosen: string): Promise<void> {
  // Connecting checks it, so a slip cannot replace a good root.
  const cloud = await Cloud.connect({ jet, root: chosen })
  cloud.close()
  const kept = root.get()
  if (kept && kept !== chosen && !isRootSaved.get() && (await mayHaveFiles(kept)) && !confirm(UNSAVED))
    throw new Error('nothing was replaced. Back up the root in this browser first')
  if (root.get() !== kept) throw new Error('another tab has just changed the root: try again')
  keepRoot(chosen, { isSaved: true })
}

/** `options` has what the Jet needs to take an upload. */
export function setUpRootDialogs(own: TabRoot, options: () => Promise<Partial<ConnectOptions>>): void {
  const [backup, restoring] = [byId<HTMLDialogElement>('backup-dialog'), byId<HTMLDialogElement>('restore-dialog')]
  const use = async (chosen: string) => {
    const isOwnKept = root.get() === own.value
    await replaceRoot(chosen)
    restoring.close()
    // The person has been asked about this root already, if there was anything to lose.
    if (isOwnKept) own.release()
    own.follow()
  }
  // A passkey has a root of its own. The one that has the files already is kept in a drive of that root.
  const withPasskey = async (create: boolean, work: (drive: Drive) => Promise<unknown>) => {
    const passkeys = await rootFromPasskey({ create, name: `Safecloud at ${location.host}` })
    const cloud = await Cloud.connect({ jet, ...(await options()), root: passkeys })
    await cloud
      .drive(DRIVE)
      .then(work)
      .finally(() => cloud.close())
  }

  byId('back-up').onclick =
    byId('save-now').onclick =
    byId('save-gone').onclick =
      () => {
        byId('root-text').textContent = own.value
        backup.showModal()
      }
  byId('save-root').onclick = () => {
    save(new Blob([`${own.value}\n`]), 'safecloud-root.txt')
    own.noteSaved()
  }
  const addPasskey = async () => {
    await withPasskey(true, (drive) => drive.put('root', own.value))
    byId('passkey-made').hidden = false
    own.noteSaved()
  }
  byId('add-passkey').onclick = () => attempt(addPasskey, 'backup-problem')

  byId('restore').onclick = () => restoring.showModal()
  const restore = () => use(byId<HTMLInputElement>('restore-text').value.trim())
  onSubmit('restore-form', restore, 'restore-problem')
  const usePasskey = () =>
    withPasskey(false, async (drive) => {
      const kept = await drive.get('root').catch((error) => {
        throw error.code === 'not-found' ? new Error('this passkey has no root on this Jet') : error
      })
      await use(await kept.text())
    })
  byId('use-passkey').onclick = () => attempt(usePasskey, 'restore-problem')
}
