import { readFileSync } from 'node:fs'
import { launch, SDK_PAGE } from './browser.js'
import { VIDEO_HELPERS } from './media.js'
import { startJet } from './processes.js'
import { startProxy } from './proxy.js'
import { startSite } from './site.js'

/** A page with `cloud`, `guest`, `video` and `load(name)` for the given files. Its Clouds go through `proxy`. */
export async function theatre(t, files, { flags, args = [], pages, init, host = '127.0.0.1', engine = launch } = {}) {
  const jet = await startJet(t, flags)
  const proxy = await startProxy(t, jet)
  const served = Object.entries(files).map(([name, path]) => [
    `/${name}`,
    Buffer.isBuffer(path) ? path : readFileSync(path),
  ])
  const setup = `${SDK_PAGE['/setup.js']}\n${VIDEO_HELPERS}
    window.load = async (name, type) => new File([await (await fetch('/' + name)).blob()], name, { type })
    window.ready = Promise.all([new Uint8Array(32), undefined].map((root) => sdk.Cloud.connect({ jet: '${proxy.url}', root })))
      .then(([cloud, guest]) => void Object.assign(window, { cloud, guest }))`
  const site = await startSite(t, { ...SDK_PAGE, '/setup.js': setup, ...Object.fromEntries(served), ...pages })
  const browser = await engine(t, { args: ['--autoplay-policy=no-user-gesture-required', ...args] })
  if (init) await browser.context.addInitScript(init)
  const page = await browser.open(`http://${host}:${site.port}`)
  await page.evaluate(() => ready)
  return { jet, proxy, site, browser, page }
}
