// The switch that makes this tab a Drop, and its live figures.

import { Drop } from 'safecloud-wasm'
import { attempt, byId, count, formatSize } from './dom.js'
import { jet, payTo, volunteering } from './settings.js'
import type { Money } from './wallet.js'

const STATES = { online: 'Serving', connecting: 'Connecting…', standby: 'Another tab is serving', stopped: 'Stopped' }

export function setUpVolunteering(finding: Promise<Money | undefined>): void {
  const toggle = byId<HTMLInputElement>('volunteer')
  const address = byId<HTMLInputElement>('pay-to')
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
    const [money, claim] = [
      await finding,
      stats.claims.findLast(({ recipients }) => recipients[0]?.toLowerCase() === payTo.get()?.toLowerCase()),
    ]
    if (money && payTo.get()) {
      byId('drop-earned').textContent = money.format(claim?.message.max ?? 0n)
      for (const id of ['drop-earned-label', 'drop-earned']) byId(id).hidden = false
    }
    if (!toggle.disabled) toggle.checked = stats.state !== 'stopped'
  }

  const change = (on: boolean) =>
    attempt(async () => {
      Object.assign(toggle, { disabled: true, checked: on })
      try {
        volunteering.set(on || undefined)
        const rpc = (await finding)?.terms.rpc
        const earn = rpc && address.value.trim() ? { address: address.value.trim(), rpc } : undefined
        payTo.set(earn?.address)
        if (on) drop = await Drop.start({ jet, quota: '500MB', earn, keepTrying: true })
        else await drop?.stop({ erase: true })
      } finally {
        Object.assign(toggle, { disabled: false, checked: drop !== undefined && drop.state !== 'stopped' })
        address.disabled = toggle.checked
        await showFigures()
      }
    })

  address.value = payTo.get() ?? ''
  finding.then(
    (money) => byId('pay-to-label').toggleAttribute('hidden', !money?.terms.rpc),
    () => {},
  )
  toggle.onchange = () => change(toggle.checked)
  setInterval(showFigures, 1000)
  if (volunteering.get()) change(true)
}
