// A viewer's switch for reading from other viewers, and where its bytes came from.

import { type Cloud, type ConnectOptions, Drop } from 'safecloud-wasm'
import { attempt, byId, formatSize } from './dom.js'
import { jet, sharingDirectly, volunteering } from './settings.js'

const BANDWIDTH = '2MB'

let drop: Drop | undefined

/** The viewer's options, as the visitor has chosen. A Drop that cannot start is done without. */
export async function directOptions(): Promise<Partial<ConnectOptions>> {
  if (!sharingDirectly.get()) return {}
  drop = await Drop.start({ jet, direct: true, bandwidth: BANDWIDTH, keepTrying: true }).catch(() => undefined)
  return { direct: true, drop }
}

export function offerDirect(cloud: Cloud): void {
  const toggle = byId<HTMLInputElement>('direct')
  toggle.checked = Boolean(sharingDirectly.get())
  toggle.onchange = () =>
    attempt(async () => {
      sharingDirectly.set(toggle.checked || undefined)
      await drop?.stop({ erase: !volunteering.get() })
      location.reload()
    })
  const show = () => {
    const { jet, direct, local } = cloud.traffic
    byId('traffic').textContent =
      `${formatSize(jet)} from the server, ${formatSize(direct)} from other viewers, ${formatSize(local)} from this browser`
  }
  show()
  setInterval(show, 500)
  byId('direct-offer').hidden = false
}
