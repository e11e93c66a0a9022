// A page in a bare browser, whose functions can be called from here.

import { join } from 'node:path'
import { build } from 'esbuild'
import { leaveOut } from '../../scripts/lib/sdk.js'
import { root } from '../../scripts/lib/shell.js'
import { launchBare } from '../../tests/support/browser.js'
import { mailbox, startSite } from '../../tests/support/site.js'

/** Takes one job at a time, and posts back what it gave or threw. */
const JOB_LOOP = `
  import * as jobs from '/jobs.js'
  for (;;) {
    const { name, args } = await (await fetch('/job')).json()
    const outcome = await (async () => jobs[name](...args))().then((value) => ({ value }), (error) => ({ error: String(error?.stack ?? error) }))
    await fetch('/outcome', { method: 'POST', body: JSON.stringify(outcome) })
  }`

export async function bundle(script) {
  const options = {
    bundle: true,
    write: false,
    format: 'esm',
    // Its own bundles for browsers have the parts of Node that it needs.
    alias: Object.fromEntries(
      ['core', 'hlsjs']
        .map((part) => `p2p-media-loader-${part}`)
        .map((name) => [name, join(root, 'benches/node_modules', name, `dist/${name}.es.js`)]),
    ),
    plugins: [leaveOut(/^safecloud-wasm$/, () => '/index.js')],
  }
  return (await build({ ...options, entryPoints: [join(root, 'benches/page', script)] })).outputFiles[0].text
}

/** Returns `(name, ...args)`, which calls an export of `benches/page/SCRIPT`. `pages` are served beside it. */
export async function openPage(t, script, { flags, pages } = {}) {
  const outcomes = mailbox()
  const [jobs, waiting] = [[], []]
  const handOver = () => jobs.length && waiting.length && waiting.pop().end(JSON.stringify(jobs.pop()))
  const site = await startSite(t, {
    ...pages,
    '/': `<!doctype html><body><script type="module">${JOB_LOOP}</script>`,
    '/jobs.js': await bundle(script),
    '/job': (_, response) => waiting.push(response) && handOver(),
    '/outcome': outcomes.handler,
  })
  await launchBare(t, site.url, ['--js-flags=--expose-gc', ...(flags ?? [])])
  return async (name, ...args) => {
    jobs.push({ name, args })
    handOver()
    const { value, error } = await outcomes.next()
    if (error) throw new Error(`${name} failed in the page: ${error}`)
    return value
  }
}
