// A Drop in a tab: its storage, and its life among other tabs.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { launch, launchBare, SDK_PAGE, volunteer } from '../support/browser.js'
import { connect, ownerOnJet } from '../support/cloud.js'
import { startDrop } from '../support/processes.js'
import { startProxy } from '../support/proxy.js'
import { mailbox, startSite } from '../support/site.js'
import { assertBytes, KiB, MiB, noise, rejects, until } from '../support/util.js'
import { audience } from '../support/viewers.js'

const BLOCK = 256 * KiB + 28

async function scene(t, flags = ['--no-local-drop']) {
  const [owner, site, browser] = [await ownerOnJet(t, flags), await startSite(t, SDK_PAGE), await launch(t)]
  return { ...owner, site, browser, page: await browser.open(site.url) }
}

const stats = (page) => page.evaluate(() => drop.stats())
const untilState = (page, state) => until(() => page.evaluate((state) => drop.state === state, state))
const databases = (page) => page.evaluate(async () => (await indexedDB.databases()).map(({ name }) => name))

test('it runs in a worker, and keeps its identity and its blocks when the browser restarts', async (t) => {
  const { jet, cloud, site, browser, page } = await scene(t)
  await page.evaluate(() => {
    navigator.storage.persist = async () => Object.assign(window, { askedToPersist: true })
  })
  const { id } = await volunteer(page, jet, { quota: '20MiB' })
  assert.deepEqual([page.workers().length, await page.evaluate(() => askedToPersist)], [1, true])
  const file = await cloud.store(noise(4 * MiB))
  await cloud.fetch(file, { end: 1 })
  const { blocks, bytes, quota, received, served, state } = await stats(page)
  assert.deepEqual(
    [blocks, quota, received, served, state],
    [20, 20 * MiB, { blocks, bytes }, { blocks: 1, bytes: BLOCK }, 'online'],
  )
  await browser.close()

  const again = await (await launch(t, { profile: browser.profile })).open(site.url)
  const restarted = await volunteer(again, jet)
  assert.deepEqual([restarted.id, restarted.bytes], [id, bytes])
  await assertBytes(cloud.fetch(file), noise(4 * MiB))

  await again.evaluate(() => drop.stop())
  await jet.untilDrops(0)
  assert.deepEqual([(await stats(again)).state, await databases(again)], ['stopped', ['safecloud-drop']])
  await again.evaluate(() => drop.stop({ erase: true }))
  assert.deepEqual([(await stats(again)).bytes, await databases(again)], [0, []])
})

test('it checks a block against its CID before it keeps it', async (t) => {
  const { jet, cloud, page } = await scene(t)
  const spoil = (frame) => (frame.length > BLOCK ? frame.fill(frame[999] ^ 1, 999, 1000) : undefined)
  await volunteer(page, await startProxy(t, jet, { down: spoil }))
  await rejects(cloud.store(noise(256 * KiB)), 'unavailable')
  assert.equal((await stats(page)).blocks, 0)
})

test('it acknowledges nothing until its transaction has committed', async (t) => {
  const { jet, cloud, page } = await scene(t)
  const proxy = await startProxy(t, jet)
  await volunteer(page, proxy)
  // A transaction that is kept busy holds up every later one on the same store.
  await page.evaluate(async () => {
    const database = await new Promise((resolve) =>
      indexedDB.open('safecloud-drop').addEventListener('success', ({ target }) => resolve(target.result)),
    )
    const store = database.transaction('blocks', 'readwrite').objectStore('blocks')
    const spin = () => window.released || store.count().addEventListener('success', spin)
    spin()
  })
  const before = proxy.bytes.up
  const storing = cloud.store(noise(256 * KiB))
  await until(() => proxy.bytes.down > BLOCK)
  for (let i = 0; i < 50; i++)
    await page.evaluate(() => crypto.subtle.digest('SHA-256', new Uint8Array(1 << 20)).then(() => {}))
  assert.equal(proxy.bytes.up, before)
  await page.evaluate(() => Object.assign(window, { released: true }).released)
  assert.equal((await storing).copies, 1)
})

test("it refuses blocks past its own quota or the browser's, and they go elsewhere", async (t) => {
  for (const limit of ['own', 'browser']) {
    const { jet, cloud, site, browser, page } = await scene(t, ['--no-local-drop', '--replicas', '1'])
    if (limit === 'browser')
      await (await browser.context.newCDPSession(page)).send('Storage.overrideQuotaForOrigin', {
        origin: site.url,
        quotaSize: 2 * MiB,
      })
    await volunteer(page, jet, limit === 'own' ? { quota: 2 * MiB } : {})
    const bytes = noise(12 * MiB)
    await rejects(cloud.store(bytes), 'quota', /Drops are full/)
    await startDrop(t, jet.url)
    await assertBytes(cloud.fetch(await cloud.store(bytes)), bytes)
    const held = await stats(page)
    const isWithin = held.received.bytes > 0 && held.bytes < 4 * MiB
    assert(isWithin && held.state === 'online', `${limit}: ${JSON.stringify(held)}`)
    assert.deepEqual(browser.errors, [])
  }
})

test('it survives many stores and deletes at once', async (t) => {
  const { jet, cloud, page } = await scene(t)
  await volunteer(page, jet)
  const churn = async (_, worker) => {
    for (let round = 0; round < 5; round++) {
      const bytes = noise(worker * 30 * KiB + round, worker)
      const file = await cloud.store(bytes)
      await assertBytes(cloud.fetch(file), bytes)
      await cloud.delete(file)
    }
  }
  await Promise.all(Array.from({ length: 20 }, churn))
  // Only the Jet's record of each deletion is left.
  await until(async () => (await stats(page)).blocks === 100)
  assert((await stats(page)).bytes < 100 * 200)
})

test('when the browser wipes its data it comes back as a new, empty Drop, and storing again mends a file that only it held', async (t) => {
  const { jet, cloud, site, browser, page } = await scene(t)
  const { id } = await volunteer(page, jet)
  const file = await cloud.store(noise(MiB))
  await (await browser.context.newCDPSession(page)).send('Storage.clearDataForOrigin', {
    origin: site.url,
    storageTypes: 'indexeddb',
  })
  const wiped = await until(() =>
    stats(page).then(
      (now) => now.id !== id && now.state === 'online' && now,
      () => false,
    ),
  )
  // The Jet may have given it the file's record already.
  assert(wiped.bytes < 4096, `${wiped.bytes}`)
  await rejects(cloud.fetch(file), 'unavailable')
  assert.equal((await cloud.store(noise(MiB))).sent.chunks, 4)
  await assertBytes(cloud.fetch(file), noise(MiB))
  assert.deepEqual(browser.errors, [])
})

for (const [where, host] of [
  ['with locks', '127.0.0.1'],
  ['on plain HTTP, without locks', 'plain.test'],
]) {
  test(`the tabs of one origin are one Drop, and another takes over when the serving one closes: ${where}`, async (t) => {
    const { jet, cloud, site, browser } = await scene(t)
    const tabs = []
    for (let i = 0; i < 3; i++) tabs.push(await browser.open(`http://${host}:${site.port}`))
    const started = []
    for (const tab of tabs) started.push(await volunteer(tab, jet))
    assert.deepEqual(
      started.map(({ id, state }) => [id, state]),
      ['online', 'standby', 'standby'].map((state) => [started[0].id, state]),
    )
    assert.equal((await jet.status()).drops, 1)
    const file = await cloud.store(noise(MiB))

    await tabs[0].close()
    const states = () => Promise.all(tabs.slice(1).map(async (tab) => (await stats(tab)).state))
    await until(async () => String((await states()).sort()) === 'online,standby')
    await assertBytes(cloud.fetch(file), noise(MiB))

    await tabs[2].evaluate(() => drop.stop({ erase: true }))
    await untilState(tabs[1], 'stopped')
    await jet.untilDrops(0)
    await until(async () => (await databases(tabs[1])).length === 0)
  })
}

test('neither a Drop nor a Cloud leans on timers, which a hidden tab throttles', async (t) => {
  const { jet, page } = await scene(t)
  await volunteer(page, jet)
  for (const scope of [page, page.workers()[0]]) {
    await scope.evaluate(() => {
      for (const name of ['setTimeout', 'setInterval', 'requestAnimationFrame']) self[name] = () => 0
    })
  }
  const size = await page.evaluate(async (jet) => {
    const cloud = await sdk.Cloud.connect({ jet, root: sdk.generateRoot() })
    return (await cloud.fetch(await cloud.store(new Uint8Array(40 << 20)))).size
  }, jet.url)
  assert.equal(size, 40 * MiB)
})

test('a tab that hangs with its socket open is read around, and rejoins', async (t) => {
  const { jet, cloud, page } = await scene(t)
  await volunteer(page, jet)
  await startDrop(t, jet.url)
  const file = await cloud.store(noise(8 * MiB))
  // A synchronous request holds the worker still until it is answered.
  let held
  const gate = await startSite(t, { '/': (_, response) => (held = response) })
  const hanging = page.workers()[0].evaluate((url) => {
    const request = new XMLHttpRequest()
    request.open('GET', url, false)
    request.send()
  }, gate.url)
  await until(() => held)
  await assertBytes(cloud.fetch(file), noise(8 * MiB))
  await jet.untilDrops(1)
  held.writeHead(200, { 'access-control-allow-origin': '*' }).end()
  await hanging
  await jet.untilDrops(2)
})

test('a frozen tab lets go, and rejoins on resume', async (t) => {
  const { jet, cloud, page } = await scene(t)
  await volunteer(page, jet)
  const file = await cloud.store('kept')
  // Chromium freezes no page that a debugger keeps in the foreground, so its events are sent by hand.
  await page.evaluate(() => document.dispatchEvent(new Event('freeze')))
  await jet.untilDrops(0)
  await page.evaluate(() => document.dispatchEvent(new Event('resume')))
  await untilState(page, 'online')
  assert.equal(await (await cloud.fetch(file)).text(), 'kept')
})

test('a page with a Drop and a Cloud gets the back/forward cache, and reconnects once', async (t) => {
  const { jet } = await ownerOnJet(t, ['--no-local-drop'])
  const [dropProxy, cloudProxy, mail] = [await startProxy(t, jet), await startProxy(t, jet), mailbox()]
  let goBack
  const site = await startSite(t, {
    '/mail': mail.handler,
    '/wait': (_, response) => (goBack = () => response.end()),
    '/away': '<script>fetch("/wait").then(() => history.back())</script>',
    '/': `<script type="module">
      import { Cloud, Drop, generateRoot } from '/index.js'
      const tell = (news) => fetch('/mail', { method: 'POST', body: JSON.stringify(news) }).then((response) => response.text())
      const blocked = performance.getEntriesByType('navigation')[0].notRestoredReasons
      if (blocked) await tell({ blocked })
      const drop = await Drop.start({ jet: '${dropProxy.url}' })
      const cloud = await Cloud.connect({ jet: '${cloudProxy.url}', root: generateRoot() })
      const file = await cloud.store('before')
      addEventListener('pageshow', ({ persisted }) => {
        drop.addEventListener('statechange', async () => tell([persisted, drop.state, await (await cloud.fetch(file)).text()]))
      })
      location.assign('/away')
    </script>`,
  })
  await launchBare(t, site.url)
  await until(() => goBack && dropProxy.open() + cloudProxy.open() === 0)
  goBack()
  assert.deepEqual(await mail.next(), [true, 'online', 'before'])
  assert.deepEqual([dropProxy.connections, cloudProxy.connections], [2, 2])
})

for (const [doing, direction, transfer] of [
  ['reads', 'down', (link) => cloud.fetch(link)],
  ['stores', 'up', () => cloud.store(new Uint8Array(6 << 20))],
]) {
  test(`it is sent no backup while another tab of its origin ${doing}, and gets all of it afterwards`, async (t) => {
    const { jet, cloud, share, viewer, site, line } = await audience(t, { flags: ['--repair-grace', '300ms'] })
    const [origin, link] = [await site(), await share(noise(6 * MiB))]
    const serving = await viewer({ direct: false, site: origin })
    const busy = await viewer({ direct: false, drop: false, site: origin, cloud: { root: generateRoot() } })
    const tabs = async () => (await jet.status()).tabs
    await until(async () => (await tabs()).recoverable === 1)

    // The transfer lasts for as long as the line is slow. Its second block shows that it has gone on for a while.
    line.rate = 400_000
    const moved = line.delivered[direction]
    const transferring = busy.evaluate(`(${transfer})(${JSON.stringify(link)}).then(() => {})`)
    const untilMoved = (blocks) => until(() => line.delivered[direction] > moved + blocks * 256 * KiB)
    await untilMoved(2)
    const before = (await tabs()).sent
    await cloud.store(noise(MiB, 1))
    await untilMoved(6)
    assert.equal((await tabs()).sent, before)

    line.rate = Number.POSITIVE_INFINITY
    await transferring
    await until(async () => (await serving.evaluate(() => drop.stats())).bytes > 7 * MiB)
  })
}

test('it keeps to its bandwidth cap', async (t) => {
  const { jet, cloud, page } = await scene(t)
  await volunteer(page, jet, { bandwidth: '1MB' })
  const started = Date.now()
  await assertBytes(cloud.fetch(await cloud.store(noise(1.5e6))), noise(1.5e6))
  // A slow machine only makes this longer. The last block goes out before its own time is up.
  assert(Date.now() - started >= 3000 - BLOCK / 1000)
})

test('reshare has a Drop take just what a grant covers, and serve it when nobody else can', async (t) => {
  const { jet, cloud, page } = await scene(t, ['--no-local-drop', '--replicas', '1', '--volunteers', 'eager'])
  const [original, bytes] = [await startDrop(t, jet.url), noise(4 * MiB)]
  const file = await cloud.store(bytes)
  const grant = await cloud.grant(file, { scopes: [{ chunks: [3, 11] }] })
  await volunteer(page, jet)
  const outcome = await page.evaluate(
    async ({ jet, grant }) => {
      const toWorker = []
      const { postMessage } = Worker.prototype
      Worker.prototype.postMessage = function (message) {
        toWorker.push(message.command)
        postMessage.call(this, message)
      }
      return [await (await sdk.Cloud.connect({ jet })).reshare(grant, drop), toWorker]
    },
    { jet: jet.url, grant },
  )
  assert.deepEqual(
    outcome,
    [{ chunks: 8, bytes: 2 * MiB }, [{ do: 'invite', file: file.id }]],
    'the Drop is told an id, and no key',
  )
  assert.equal((await stats(page)).blocks, 9)

  await original.kill('SIGTERM')
  const range = { start: 3 * 256 * KiB, end: 11 * 256 * KiB }
  await assertBytes((await connect(t, jet)).fetch(grant, range), bytes.subarray(range.start, range.end))
  await rejects(cloud.fetch(file, { end: 1 }), 'unavailable')
  await cloud.delete(file)
  await until(async () => (await stats(page)).bytes < 200)
})

test('a start that cannot work says why, and leaves nothing running', async (t) => {
  const { jet, page } = await scene(t, ['--allow-origin', 'https://app.example'])
  const start = (options) => page.evaluate((options) => codeOf(sdk.Drop.start(options)), options)
  assert.equal(await start({ jet: jet.url }), 'denied')
  for (const options of [{ quota: 'lots' }, { quota: -1 }, { bandwidth: 5 }, { jet: 'ftp://127.0.0.1' }])
    assert.equal(await start({ jet: jet.url, ...options }), 'invalid')
  await jet.kill()
  assert.equal(await start({ jet: jet.url }), 'offline')
  await until(() => page.workers().length === 0)
})
