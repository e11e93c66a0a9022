// The switch that makes this tab a Drop, and its live figures.

import { Drop } from 'safecloud-wasm'
import { attempt, byId, count, formatSize } from './dom.js'
import { jet, volunteering } from './settings.js'

const STATES = { online: 'Serving', connecting: 'Connecting…', standby: 'Another tab is serving', stopped: 'Stopped' }

export function setUpVolunteering(): void {
  const toggle = byId<HTMLInputElement>('volunteer')
  let drop: Drop | undefined

  const showFigures = async () => {
    const stats = await drop?.stats().catch(() => undefined)
    if (!stats) return
    const amount = ({ blocks, bytes }: { blocks: number; bytes: number }) =>
      `${formatSize(bytes)} in ${count(blocks, 'block')}`
    byId('drop-state').textContent = STATES[stats.state]
    byId('drop-held').textContent = amount(stats)
    byId('drop-received').textContent = amount(stats.received)
    byId('drop-served').textContent = amount(stats.served)
    byId('drop-figures').hidden = false
    if (!toggle.disabled) toggle.checked = stats.state !== 'stopped'
  }

  const change = (on: boolean) =>
    attempt(async () => {
      Object.assign(toggle, { disabled: true, checked: on })
      try {
        volunteering.set(on || undefined)
        if (on) drop = await Drop.start({ jet, quota: '500MB', keepTrying: true })
        else await drop?.stop({ erase: true })
      } finally {
        Object.assign(toggle, { disabled: false, checked: drop !== undefined && drop.state !== 'stopped' })
        await showFigures()
      }
    })

  toggle.onchange = () => change(toggle.checked)
  setInterval(showFigures, 1000)
  if (volunteering.get()) change(true)
}
