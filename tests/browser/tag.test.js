// The script tag, on pages of another origin.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { launch } from '../support/browser.js'
import { ownerOnJet } from '../support/cloud.js'
import { startSite } from '../support/site.js'
import { until } from '../support/util.js'

const HOSTILE_CSS = `<style>
  html *, html *::before { display: none !important; visibility: hidden !important; opacity: 0 !important; color: #fff !important; font-size: 99px !important }
  html { transform: scale(1); pointer-events: none; letter-spacing: 20px }
</style>`

async function scene(t, attributes, { head = '', src, headers, flags = ['--no-local-drop'], init } = {}) {
  const owner = await ownerOnJet(t, flags)
  const html = (attributes) =>
    `<!doctype html><title>Host</title>${head}<script async src="${src ?? `${owner.jet.url}/drop.js`}" ${attributes.replace('JET', owner.jet.url)}></script><p>Host`
  const site = await startSite(t, { '/': html(attributes), '/greedy': html('data-quota="2GB"') }, { headers })
  const browser = await launch(t)
  const requested = []
  browser.context.on(
    'request',
    (request) => request.url().startsWith(owner.jet.url) && requested.push(new URL(request.url()).pathname),
  )
  if (init) await browser.context.addInitScript(init)
  return { ...owner, site, browser, requested, page: await browser.open(site.url) }
}

const untilState = (page, state) => until(() => page.evaluate((state) => window.safecloudDrop?.state === state, state))
const button = (page, name) => page.getByRole('button', { name })
const stored = (page) => page.evaluate(async () => [localStorage.length, (await indexedDB.databases()).length])

test('it loads, opens and stores nothing before consent, then remembers it, and leaves a way to stop and erase', async (t) => {
  const { jet, cloud, site, browser, requested, page } = await scene(t, 'data-quota="50MB"', { head: HOSTILE_CSS })
  const dialog = page.getByRole('dialog', { name: 'Help this site store files?' })
  assert.match(await dialog.innerText(), /up to 50 MB .* for 127\.0\.0\.1:\d+, .* up to 2 MB a second/)
  const box = await dialog.boundingBox()
  assert(box.width === 340 && box.height < 260 && box.y + box.height < page.viewportSize().height, JSON.stringify(box))
  assert.deepEqual([requested, await stored(page), (await jet.status()).drops], [['/drop.js'], [0, 0], 0])

  await page.keyboard.press('Tab')
  await page.keyboard.press('Enter')
  await untilState(page, 'online')
  await cloud.store(new Uint8Array(2e6))
  assert.equal(page.workers().length, 1)

  await page.reload()
  await untilState(page, 'online')
  const second = await browser.open(site.url)
  await untilState(second, 'standby')
  await untilState(await browser.open(`${site.url}/greedy`), 'asking')

  await button(second, 'Sharing storage').click()
  assert.match(await second.getByRole('dialog').innerText(), /keeps 2 MB of encrypted files, of at most 50 MB/)
  await button(second, 'Stop and erase').click()
  await Promise.all([untilState(page, 'declined'), untilState(second, 'declined'), jet.untilDrops(0)])
  await until(async () => String(await stored(page)) === '1,0')
  assert.deepEqual(browser.errors, [])
})

test('a no is remembered until the site asks again, and Escape only puts the question off', async (t) => {
  const { requested, page } = await scene(t, '')
  await button(page, 'Allow').press('Escape')
  await untilState(page, 'stopped')
  await page.reload()
  await button(page, 'No thanks').click()
  await untilState(page, 'declined')
  await page.reload()
  await untilState(page, 'declined')
  assert.deepEqual([await page.locator('safecloud-drop').count(), new Set(requested)], [0, new Set(['/drop.js'])])
  await page.evaluate(() => safecloudDrop.ask())
  await button(page, 'Allow').click()
  await untilState(page, 'online')
})

test('a site that asks by itself gets no prompt, and has a handle and events', async (t) => {
  const head =
    '<script>window.seen = []; addEventListener("safecloud:drop", ({ detail }) => seen.push(detail.state))</script>'
  const { jet, page } = await scene(t, 'data-consent="granted" data-quota="1GiB"', { head })
  await untilState(page, 'online')
  assert.deepEqual(
    [
      await page.locator('safecloud-drop').count(),
      await page.evaluate(async () => (await safecloudDrop.stats()).quota),
    ],
    [0, 2 ** 30],
  )
  await page.evaluate(() => safecloudDrop.stop())
  await jet.untilDrops(0)
  await page.evaluate(() => safecloudDrop.start())
  assert.deepEqual(await page.evaluate(() => seen), ['connecting', 'online', 'stopped', 'connecting', 'online'])
})

test("a site can serve the package's files itself, under a strict policy, and take only a socket from the Jet", async (t) => {
  const headers = {
    'content-security-policy': "default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; connect-src 'self' ws:",
  }
  const { jet, requested, page } = await scene(t, 'data-jet="JET"', { src: '/drop.js', headers })
  assert.equal((await page.getByRole('dialog').boundingBox()).width, 340)
  await button(page, 'Allow').click()
  await jet.untilDrops(1)
  assert.deepEqual([requested, page.workers().length], [[], 1])
})

test('it does no storage, socket or crypto work on the main thread', async (t) => {
  const init = () => {
    window.used = []
    for (const [owner, name] of [
      [IDBFactory.prototype, 'open'],
      [SubtleCrypto.prototype, 'digest'],
      [WebSocket.prototype, 'send'],
      [WebAssembly, 'instantiate'],
    ]) {
      owner[name] = () => used.push(name)
    }
  }
  const { cloud, page } = await scene(t, 'data-consent="granted"', { init })
  await untilState(page, 'online')
  await cloud.fetch(await cloud.store('x'))
  assert.deepEqual(await page.evaluate(() => used), [])
})

test('it honours Save-Data', async (t) => {
  const init = () => Object.defineProperty(NetworkInformation.prototype, 'saveData', { value: true })
  const { requested, page } = await scene(t, 'data-consent="granted"', { init })
  await untilState(page, 'declined')
  assert.deepEqual([requested, await stored(page)], [['/drop.js'], [0, 0]])
})

test('it never throws into the host page', async (t) => {
  const troubles = [
    ['data-quota="plenty"', {}, 'invalid'],
    ['data-consent="granted" data-jet="nowhere"', {}, 'invalid'],
    ['data-consent="granted"', { init: () => delete window.indexedDB }, 'unsupported'],
    ['data-consent="granted"', { headers: { 'content-security-policy': 'sandbox allow-scripts' } }, 'unsupported'],
    ['data-consent="granted"', { headers: { 'content-security-policy': 'script-src http:' } }, 'unsupported'],
  ]
  for (const [attributes, options, code] of troubles) {
    const { browser, page } = await scene(t, attributes, options)
    await untilState(page, 'unavailable')
    assert.equal(await page.evaluate(() => safecloudDrop.error.code), code)
    await page.evaluate(() => Promise.all([safecloudDrop.stats(), safecloudDrop.stop({ erase: true })]))
    assert.deepEqual(browser.errors, [])
    await browser.close()
  }
})

test('it waits out a Jet that is away', async (t) => {
  const { jet, browser, page } = await scene(t, 'data-jet="JET"', { src: '/drop.js' })
  await jet.kill()
  await button(page, 'Allow').click()
  await button(page, 'Sharing storage').waitFor()
  await until(() => page.evaluate(() => safecloudDrop.stats()))
  await jet.restart()
  await untilState(page, 'online')
  assert.deepEqual(browser.errors, [])
})

test("`data-direct` is asked for again, in plain words, and the tag then serves as a Cloud's `drop`", async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const html = (attribute) => `<!doctype html><script async src="${jet.url}/drop.js" ${attribute}></script>`
  const site = await startSite(t, { '/': html(''), '/direct': html('data-direct') })
  const page = await (await launch(t)).open(site.url)
  assert.doesNotMatch(await page.getByRole('dialog').innerText(), /address/)
  await button(page, 'Allow').click()
  await untilState(page, 'online')
  await page.goto(`${site.url}/direct`)
  assert.match(await page.getByRole('dialog').innerText(), /see each other’s IP address/)

  const grant = await cloud.grant(await cloud.store(new Uint8Array(2e6)))
  await page.evaluate(async (jet) => {
    window.reader = await (await import('/index.js')).Cloud.connect({ jet, direct: true, drop: safecloudDrop })
  }, jet.url)
  const readLocally = () => page.evaluate((grant) => reader.fetch(grant).then(() => reader.traffic.local), grant)
  assert.equal(await readLocally(), 0)
  await button(page, 'Allow').click()
  await until(readLocally)
  await page.getByText(/2 MB kept, 0 bytes served/).waitFor()
})
