// Paying and being paid in a real browser.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { start as startShop } from '../../examples/sell-a-chapter/main.js'
import { startDemoChain } from '../../scripts/lib/paid.js'
import { launch, SDK_PAGE, volunteer } from '../support/browser.js'
import { blockCost, newAccount, paidOwner, payWith, SBX, walletOf } from '../support/chain.js'
import { ffmpeg, H264_AAC, timeCoded, tone, VIDEO_HELPERS } from '../support/media.js'
import { startJet } from '../support/processes.js'
import { startSite } from '../support/site.js'
import { assertBytes, defer, KiB, MiB, noise, sha256, temporaryFolder, until } from '../support/util.js'

test("a tab's Drop is paid to its user's address, and keeps its claim through a reload", async (t) => {
  const { chain, jet, cloud } = await paidOwner(t, ['--no-local-drop'])
  const [browser, site, { address }] = [await launch(t), await startSite(t, SDK_PAGE), newAccount()]
  const page = await browser.open(site.url)
  const earn = { address, rpc: chain.url, prices: { serve: 1e9, store: 0 } }
  assert.equal(
    await page.evaluate((options) => codeOf(sdk.Drop.start(options)), {
      jet: jet.url,
      earn: { ...earn, address: '0x12' },
    }),
    'invalid',
  )
  assert.deepEqual((await volunteer(page, jet, { earn })).claims, [])

  const bytes = noise(MiB)
  await assertBytes(cloud.fetch(await cloud.store(bytes)), bytes)
  const earned = BigInt(MiB + 4 * 28)
  await until(async () => (await page.evaluate(() => drop.stats())).claims[0]?.message.max === earned)
  await until(async () => (await chain.spentOn(jet.account, { address })) === earned)

  await jet.kill()
  await page.reload()
  const { claims } = await volunteer(page, jet, { earn, keepTrying: true })
  assert.deepEqual(
    [claims[0].message.max, await page.evaluate((claim) => sdk.verifyClaim(claim), claims[0])],
    [earned, jet.account.address],
  )
  assert.deepEqual(browser.errors, [])
})

test('a script tag that has started by itself earns once it is told where', async (t) => {
  const { chain, jet, cloud } = await paidOwner(t, ['--no-local-drop'])
  const site = await startSite(t, { '/': `<script src="${jet.url}/drop.js" data-consent="granted"></script>` })
  const [page, { address }] = [await (await launch(t)).open(site.url), newAccount()]
  await jet.untilDrops(1)
  await page.evaluate((earn) => safecloudDrop.start({ earn }), { address, rpc: chain.url })
  await page.waitForFunction(() => safecloudDrop.state === 'online')
  await assertBytes(cloud.fetch(await cloud.store(noise(MiB))), noise(MiB))
  await until(async () => (await chain.spentOn(jet.account, { address })) > 0n)
})

test('two tabs of one payer read at once, and no signature is wasted', async (t) => {
  const { chain, jet, cloud } = await paidOwner(t, ['--credit', String(12n * blockCost(256 * KiB))])
  const [browser, site, payer, bytes] = [
    await launch(t),
    await startSite(t, SDK_PAGE),
    await chain.payer(),
    noise(16 * MiB),
  ]
  const grant = await cloud.grant(await cloud.store(bytes))
  const read = async (page) =>
    page.evaluate(
      async ([options, grant]) => {
        const cloud = await sdk.Cloud.connect(options)
        const file = await cloud.fetch(grant)
        return [isSecureContext && (await sha256(file)), cloud.spending]
      },
      [{ jet: jet.url, payment: payWith(chain, payer) }, grant],
    )
  const cost = 64n * blockCost(256 * KiB)
  const pages = [await browser.open(site.url), await browser.open(site.url)]
  assert.deepEqual(await Promise.all(pages.map(read)), Array(2).fill([sha256(bytes), { paid: cost, left: SBX - cost }]))
  assert(Number.isNaN(await jet.metric('claims_total{outcome="refused"}')))
  await until(async () => (await chain.spentOn(payer, jet.account)) === 2n * cost)

  // With no crypto.subtle and no locks.
  assert.deepEqual((await read(await browser.open(`http://plain.test:${site.port}`)))[1].paid, cost)
})

test('watching a video asks a wallet once', async (t) => {
  const { chain, jet, cloud } = await paidOwner(t)
  const film = await cloud.storeMedia(
    new Blob([readFileSync(ffmpeg(t, 'film.mp4', [timeCoded(90), tone(90), H264_AAC]))]),
  )
  const [browser, wallet] = [await launch(t), walletOf(chain, await chain.payer())]
  await browser.context.exposeFunction('askWallet', wallet.request)
  const page = await browser.open(
    (await startSite(t, { ...SDK_PAGE, '/setup.js': `${SDK_PAGE['/setup.js']}\n${VIDEO_HELPERS}` })).url,
  )
  const frames = await page.evaluate(
    async ([jet, payment, grant]) => {
      const cloud = await sdk.Cloud.connect({ jet, payment: { ...payment, wallet: { request: askWallet } } })
      await cloud.play(video, grant)
      return [await seek(10), await seek(50), await seek(80)]
    },
    [jet.url, { token: chain.token.address, budget: SBX }, await cloud.grant(film)],
  )
  assert.deepEqual([frames, wallet.prompts.length], [[250, 1250, 2000], 1])
  assert(BigInt(wallet.prompts[0].max) < BigInt(film.size + 8 * KiB) * 1000n)
})

test('the page of a paid Jet shows prices, balances and earnings, and renews', async (t) => {
  const data = temporaryFolder(t)
  const { chain, flags } = await startDemoChain(data)
  defer(t, chain.stop)
  const [jet, browser, { address }] = [
    await startJet(t, [...flags, '--no-local-drop'], { data }),
    await launch(t, { viewport: { width: 1280, height: 1700 } }),
    newAccount(),
  ]
  const page = await browser.open(jet.url)
  await page.getByText('charges 100 tokens for a GB served, and 10 for a GB stored').waitFor()
  await page.locator('#balance-own', { hasText: /^1,000$/ }).waitFor()
  await page.locator('#pay-to').fill(address)
  await page.getByRole('checkbox').check()
  await page.getByText('Serving', { exact: true }).waitFor()

  await page.locator('#file-input').setInputFiles({ name: 'ten.bin', mimeType: '', buffer: noise(10e6) })
  const day = (days) => new Date(Date.now() + days * 86_400_000).toLocaleDateString('en-US')
  await page.getByText(`paid until ${day(30)}`).waitFor()
  await page.locator('#balance-own', { hasText: /^996\.89/ }).waitFor()
  await page.getByRole('button', { name: 'Add 30 days' }).click()
  await page.getByText(`paid until ${day(60)}`).waitFor()
  await Promise.all([page.waitForEvent('download'), page.getByRole('button', { name: 'Download' }).click()])
  await page.locator('#drop-earned', { hasText: /^0\.5/ }).waitFor()
  await page.locator('#balance-own', { hasText: /^992\.89/ }).waitFor()
  assert.deepEqual(browser.errors, [])
})

test('the example sells a chapter, once for each claim', async (t) => {
  const { url, chain, seller } = await startShop(t)
  const browser = await launch(t, { args: ['--autoplay-policy=no-user-gesture-required'] })
  const page = await browser.open(url)
  const buy = page.getByRole('button', { name: 'Buy chapter 2' })
  await buy.waitFor()
  await page.locator('video').evaluate((video) => Object.assign(video, { currentTime: 9.5 }).play())
  await page.getByText('This chapter is locked.').waitFor()

  const [order] = await Promise.all([page.waitForRequest('**/buy'), buy.click()])
  await page.getByText('Chapter 2 is yours.').waitFor()
  await page.waitForFunction(() => document.querySelector('video').currentTime > 11)
  const replay = await fetch(`${url}/buy`, {
    method: 'POST',
    body: order.postData().replace('"chapter":1', '"chapter":2'),
  })
  assert.deepEqual([replay.status, await replay.text()], [402, 'the claim is not for the price, or was used already'])
  assert.equal(await chain.token.read('balanceOf', seller), (198n * SBX) / 100n)
})
