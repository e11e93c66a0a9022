// Real browsers, each with a profile of its own on disk.

import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { chromium } from 'playwright-core'
import { findProgram } from '../../scripts/lib/system.js'
import { startProcess } from './processes.js'
import { defer, PATIENCE, temporaryFolder } from './util.js'

/** `plain.test` is this machine too, but not a secure context. No other name resolves. */
const CHROMIUM_FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--host-resolver-rules=MAP plain.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost',
]

/** WebRTC by plain addresses, on a machine that may have only loopback. Nothing is announced by multicast. */
export const WEBRTC_FLAGS = ['--allow-loopback-in-peer-connection', '--use-fake-ui-for-media-stream']

/** Chromium under Playwright. What a page throws is collected in `errors`. */
export async function launch(t, { profile = temporaryFolder(t), args = [], ...options } = {}) {
  const context = await chromium.launchPersistentContext(profile, {
    executablePath: findProgram('chromium'),
    args: [...CHROMIUM_FLAGS, ...args],
    ...options,
  })
  defer(t, () => context.close())
  context.setDefaultTimeout(PATIENCE)
  const errors = []
  context.on('weberror', (thrown) => errors.push(thrown.error()))
  return {
    context,
    profile,
    errors,
    close: () => context.close(),
    async open(url) {
      const page = await context.newPage()
      await page.goto(url)
      return page
    },
  }
}

/** Gives a page a passkey store that always agrees. */
export async function addAuthenticator(page, { hasPrf }) {
  const session = await page.context().newCDPSession(page)
  await session.send('WebAuthn.enable')
  const options = { protocol: 'ctap2', ctap2Version: 'ctap2_1', transport: 'internal', hasResidentKey: true }
  await session.send('WebAuthn.addVirtualAuthenticator', {
    options: { ...options, hasUserVerification: true, isUserVerified: true, hasPrf },
  })
}

/** A page with the SDK at `window.sdk`, and `sha256(blob)`. */
export const SDK_PAGE = {
  '/': '<!doctype html><title>Test</title><script type="module" src="/setup.js"></script>',
  '/setup.js': `
    import * as sdk from '/index.js'
    window.sdk = sdk
    window.sha256 = async (blob) => {
      const digest = await crypto.subtle.digest('SHA-256', await (await blob).arrayBuffer())
      return Array.from(new Uint8Array(digest), (byte) => byte.toString(16).padStart(2, '0')).join('')
    }
    window.codeOf = (promise) => promise.then(() => 'ok', (error) => error instanceof sdk.SafecloudError && error.code)`,
}

/** Starts a Drop at `window.drop`. */
export function volunteer(page, jet, options = {}) {
  return page.evaluate(
    async (options) => {
      window.drop = await sdk.Drop.start(options)
      return drop.stats()
    },
    { jet: jet.url, ...options },
  )
}

/** Chromium with no debugger attached, which would slow its sockets and keep its tabs awake. */
export function launchBare(t, url, flags = []) {
  const sandbox = process.getuid?.() === 0 ? ['--no-sandbox'] : []
  const args = ['--headless', ...CHROMIUM_FLAGS, ...sandbox, ...flags, `--user-data-dir=${temporaryFolder(t)}`, url]
  return startProcess(t, findProgram('chromium'), args, /^/, { detached: true })
}

/** Everything but loopback goes to a proxy that is not there, and nothing is looked up or reported. */
const FIREFOX_PREFERENCES = {
  'network.proxy.type': 1,
  'network.proxy.http': '127.0.0.1',
  'network.proxy.http_port': 1,
  'network.proxy.ssl': '127.0.0.1',
  'network.proxy.ssl_port': 1,
  'network.proxy.allow_bypass': false,
  'network.proxy.failover_direct': false,
  'network.dns.disabled': true,
  'network.trr.mode': 5,
  'network.captive-portal-service.enabled': false,
  'network.connectivity-service.enabled': false,
  'datareporting.policy.dataSubmissionEnabled': false,
  'toolkit.telemetry.enabled': false,
  'app.normandy.enabled': false,
  'app.update.enabled': false,
  'media.autoplay.default': 0,
  'media.peerconnection.ice.loopback': true,
  'media.peerconnection.ice.obfuscate_host_addresses': false,
  'media.navigator.permission.disabled': true,
}

export function launchFirefox(t, url) {
  const profile = temporaryFolder(t)
  const lines = Object.entries(FIREFOX_PREFERENCES).map(
    (entry) => `user_pref(${entry.map((part) => JSON.stringify(part))});`,
  )
  writeFileSync(join(profile, 'user.js'), lines.join('\n'))
  return startProcess(t, findProgram('firefox'), ['--headless', '--no-remote', '--profile', profile, url], /^/, {
    detached: true,
    env: { HOME: profile },
  })
}
