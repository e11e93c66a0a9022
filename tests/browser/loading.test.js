// Pages that are not set up for us: plain HTTP, strict policies, wrong media types, no IndexedDB.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { launch, launchFirefox, SDK_PAGE, volunteer } from '../support/browser.js'
import { ownerOnJet } from '../support/cloud.js'
import { startJet } from '../support/processes.js'
import { mailbox, startSite } from '../support/site.js'
import { assertBytes, MiB, noise } from '../support/util.js'

const roundTrip = (page, jet) =>
  page.evaluate(async (jet) => {
    const cloud = await sdk.Cloud.connect({ jet, root: sdk.generateRoot() })
    return (await cloud.fetch(await cloud.store('there and back'))).text()
  }, jet.url)

test('plain HTTP has no crypto.subtle, and stores the very same file', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const site = await startSite(t, { ...SDK_PAGE, '/file.bin': noise(MiB) })
  const page = await (await launch(t)).open(`http://plain.test:${site.port}`)
  const [subtle, id, size] = await page.evaluate(
    async (options) => {
      const cloud = await sdk.Cloud.connect(options)
      const file = await cloud.store(await (await fetch('/file.bin')).arrayBuffer())
      return [typeof crypto.subtle, file.id, (await cloud.fetch(file)).size]
    },
    { jet: jet.url, root },
  )
  assert.deepEqual([subtle, id, size], ['undefined', (await cloud.store(noise(MiB))).id, MiB])
  await assertBytes(cloud.fetch(id), noise(MiB))
})

const POLICIES = [
  ["default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; connect-src 'self' ws:", 1],
  ["default-src 'none'; script-src 'self' 'wasm-unsafe-eval'; connect-src 'self' ws:; worker-src 'none'", 0],
  ["require-trusted-types-for 'script'", 0],
]
for (const [policy, workers] of POLICIES) {
  test(`it loads with a wrong wasm media type, and uses ${workers ? 'a worker' : 'the page'}, under ${policy}`, async (t) => {
    const jet = await startJet(t, ['--no-local-drop'])
    const site = await startSite(t, SDK_PAGE, {
      headers: { 'content-security-policy': policy },
      types: { '.wasm': 'text/plain' },
    })
    const browser = await launch(t)
    const page = await browser.open(site.url)
    await volunteer(page, jet)
    assert.deepEqual([await roundTrip(page, jet), page.workers().length], ['there and back', workers])
    await page.evaluate(() => drop.stop({ erase: true }))
    assert.deepEqual(browser.errors, [])
  })
}

test('a policy that forbids wasm, or a missing file, is named; and the location can be overridden', async (t) => {
  const [jet, browser] = [await startJet(t), await launch(t)]
  const failure = (page) =>
    page.evaluate((jet) => sdk.Cloud.connect({ jet }).catch(({ code, message }) => `${code}: ${message}`), jet.url)
  const strict = await startSite(t, SDK_PAGE, { headers: { 'content-security-policy': "script-src 'self'" } })
  assert.match(await failure(await browser.open(strict.url)), /^unsupported: .*'wasm-unsafe-eval'/)

  const page = await browser.open((await startSite(t, { ...SDK_PAGE, '/safecloud.wasm': '<!doctype html>' })).url)
  assert.match(await failure(page), /^unsupported: .*configure/)
  await page.evaluate((wasm) => sdk.configure({ wasm }), `${jet.url}/sdk/safecloud.wasm`)
  assert.equal(await roundTrip(page, jet), 'there and back')
  await page.evaluate(() => sdk.configure({ worker: '/missing.js' }))
  assert.equal(await page.evaluate((jet) => codeOf(sdk.Drop.start({ jet })), jet.url), 'offline')
})

test("the SDK imported from the Jet's origin loads nothing until it is used, and then gets its worker", async (t) => {
  const jet = await startJet(t, ['--no-local-drop'])
  const browser = await launch(t)
  const requested = []
  browser.context.on('request', (request) => request.url().startsWith(jet.url) && requested.push(request.url()))
  const page = await browser.open(
    (
      await startSite(t, {
        ...SDK_PAGE,
        '/setup.js': `import * as sdk from '${jet.url}/sdk/index.js'; window.sdk = sdk`,
      })
    ).url,
  )
  assert.deepEqual([await page.evaluate(() => sdk.generateRoot().length), requested], [65, [`${jet.url}/sdk/index.js`]])
  await volunteer(page, jet)
  assert.deepEqual([await roundTrip(page, jet), page.workers().length], ['there and back', 1])
})

test('where IndexedDB is missing or forbidden, a Drop declines and a Cloud still works', async (t) => {
  const [jet, browser] = [await startJet(t), await launch(t)]
  const sandboxed = { 'content-security-policy': 'sandbox allow-scripts', 'access-control-allow-origin': '*' }
  const missing = { ...SDK_PAGE, '/setup.js': `${SDK_PAGE['/setup.js']}; delete window.indexedDB` }
  for (const site of [await startSite(t, SDK_PAGE, { headers: sandboxed }), await startSite(t, missing)]) {
    const page = await browser.open(site.url)
    assert.equal(await page.evaluate((jet) => codeOf(sdk.Drop.start({ jet })), jet.url), 'unsupported')
    assert.equal(await roundTrip(page, jet), 'there and back')
  }
  assert.deepEqual(browser.errors, [])
})

test('the wasm imports nothing but its own glue', () => {
  const module = new WebAssembly.Module(readFileSync(new URL('../../pkg/dist/safecloud.wasm', import.meta.url)))
  assert.deepEqual(
    new Set(WebAssembly.Module.imports(module).map((entry) => entry.module)),
    new Set(['./safecloud_bg.js']),
  )
})

test('Firefox stores, fetches, grants and is a Drop', async (t) => {
  const [jet, mail] = [await startJet(t, ['--no-local-drop']), mailbox()]
  const site = await startSite(t, {
    '/mail': mail.handler,
    '/file.bin': noise(5 * MiB),
    '/': `<script type="module">
      import { Cloud, Drop, generateRoot } from '${jet.url}/sdk/index.js'
      async function run(jet) {
        const bytes = await (await fetch('/file.bin')).bytes()
        const same = async (blob, start, end) => String(await blob.bytes()) === String(bytes.subarray(start, end))
        const drop = await Drop.start({ jet })
        const cloud = await Cloud.connect({ jet, root: generateRoot() })
        const file = await cloud.store(new Blob([bytes]))
        const link = await cloud.share(await cloud.grant(file, { scopes: [{ chunks: [1, 2] }] }))
        const guest = await Cloud.connect({ jet })
        const results = [
          await same(await cloud.fetch(file.id)),
          await same(await new Response(guest.stream(link, { start: 300000, end: 400000 })).blob(), 300000, 400000),
          await guest.fetch(link).catch((error) => error.code),
          (await drop.stats()).blocks,
        ]
        await drop.stop({ erase: true })
        return [...results, (await indexedDB.databases()).length]
      }
      run('${jet.url}').catch(String).then((outcome) => fetch('/mail', { method: 'POST', body: JSON.stringify(outcome) }))
    </script>`,
  })
  await launchFirefox(t, site.url)
  assert.deepEqual(await mail.next(), [true, true, 'denied', 25, 0])
})
