import { Cloud, type ConnectOptions, configure } from 'safecloud-wasm'
import { directOptions, offerDirect } from './direct.js'
import { attempt, byId, onSubmit } from './dom.js'
import { showOwnDrive } from './drive/own.js'
import { showSharedDrives } from './drive/shared.js'
import { showFiles } from './files.js'
import { watchNetwork } from './network.js'
import { setUpRootDialogs } from './root.js'
import { chosen, invitation, isOwnJet, jet, pageFor, tokenFor } from './settings.js'
import { TabRoot } from './tab-root.js'
import { showLink } from './viewer.js'
import { setUpVolunteering } from './volunteer.js'
import { findMoney, type Money, watchBalances } from './wallet.js'

const STATES = {
  online: 'Connected to',
  reconnecting: 'Reconnecting to',
  offline: 'Not connected to',
  closed: 'Not connected to',
}

async function connect(options: Partial<ConnectOptions>, finding: Promise<Money | undefined>): Promise<Cloud> {
  const show = (state: keyof typeof STATES) => byId('connection').replaceChildren(`${STATES[state]} ${jet}`)
  const money = await finding
  const cloud = await Cloud.connect({ jet, payment: money?.payment, ...options }).finally(() => show('offline'))
  cloud.addEventListener('statechange', () => show(cloud.state))
  show(cloud.state)
  if (money) watchBalances(money, cloud)
  return cloud
}

async function home(): Promise<void> {
  // Another site could trick clicks out of a frame. Links have nothing to click for it.
  if (top !== self) throw new Error('only a share link can be embedded')
  byId('home').hidden = false
  const [url, token] = [byId<HTMLInputElement>('jet-url'), byId<HTMLInputElement>('jet-token')]
  url.value = jet
  onSubmit('jet-form', () => {
    tokenFor(url.value).set(token.value.trim() || undefined)
    chosen(url.value).set(true)
    if (invitation && url.value === jet) location.reload()
    else location.assign(pageFor(url.value))
  })
  url.oninput = () => {
    token.value = ''
  }
  token.value = tokenFor(jet).get() ?? ''
  if (!isOwnJet && !chosen(jet).get()) {
    byId('connection').textContent = 'Not connected'
    throw new Error('this address names another Jet. Press Connect if you want to use your root there')
  }
  const [root, money] = [new TabRoot(), findMoney()]
  setUpRootDialogs(root, async () => ({ token: tokenFor(jet).get(), payment: (await money)?.payment }))
  byId('payment-slot').replaceWith(byId('payment'))
  setUpVolunteering(money)
  watchNetwork()
  const connecting = connect({ root: root.value, token: token.value || undefined }, money)
  showOwnDrive(root, connecting)
  showSharedDrives(root, connecting)
  await showFiles(root, connecting)
}

async function viewer(): Promise<void> {
  byId('viewer').hidden = false
  document.body.classList.toggle('embedded', top !== self)
  // Consent is never asked for in a frame, where another site could trick a click.
  const [options, money] = top === self ? [await directOptions(), findMoney()] : [{}, Promise.resolve(undefined)]
  const connecting = connect(options, money)
  await showLink(connecting, location.href)
  if (top === self && !(await money)) offerDirect(await connecting)
}

for (const button of document.querySelectorAll('[data-close]'))
  button.addEventListener('click', () => button.closest('dialog')?.close())
configure({ serviceWorker: 'sw.js' })
addEventListener('hashchange', () => location.reload())

attempt(location.hash.length > 1 && !invitation ? viewer : home)
