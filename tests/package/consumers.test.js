// The tarballs, installed outside the checkout and used as their users would.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { gzipSync } from 'node:zlib'
import { pack } from '../../scripts/lib/pack.js'
import { root } from '../../scripts/lib/shell.js'
import { launch } from '../support/browser.js'
import { startJet, startProcess } from '../support/processes.js'
import { startSite } from '../support/site.js'
import { filesUnder, temporaryFolder, until } from '../support/util.js'

const QUIET = { NEXT_TELEMETRY_DISABLED: '1', NEXT_IGNORE_INCORRECT_LOCKFILE: '1', NO_COLOR: '1' }

function run(cwd, command, ...args) {
  try {
    return execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe', env: { ...process.env, ...QUIET } })
  } catch (error) {
    assert.fail(`${command} ${args.join(' ')} failed:\n${error.stdout}${error.stderr}`)
  }
}

const install = (folder, ...what) => run(folder, 'npm', 'install', '--no-audit', '--no-fund', ...what)

async function assertWorksInBrowser(t, url) {
  const [jet, browser] = [await startJet(t, ['--no-local-drop']), await launch(t)]
  const page = await browser.open(`${url}?jet=${jet.url}`)
  await until(() => page.evaluate(() => 'outcome' in window))
  assert.deepEqual(await page.evaluate(() => outcome), ['there and back', 4])
  assert(page.workers().length > 0, 'the Drop got its worker')
  assert.deepEqual(browser.errors, [])
}

test('the tarballs', async (t) => {
  const apps = temporaryFolder(t)
  cpSync(new URL('apps', import.meta.url), apps, { recursive: true })
  const tarballs = pack(apps)
  install(apps, '--ignore-scripts', tarballs.sdk, tarballs.jet)
  const tool = (name) => join(apps, 'node_modules/.bin', name)
  const serve = async (t, name, args, cwd) =>
    (await startProcess(t, tool(name), args, /(http:\/\/127\.0\.0\.1:\d+)\D/, { cwd, env: QUIET, detached: true }))
      .match[1]
  const siteOf = async (t, folder) => (await startSite(t, {}, { folder })).url

  await t.test('are clean under publint and arethetypeswrong, and their types hold', () => {
    for (const tarball of Object.values(tarballs)) run(apps, tool('publint'), '--strict', tarball)
    const assets = ['drop.js', 'drop-worker.js', 'sw.js', 'safecloud.wasm']
    run(
      apps,
      tool('attw'),
      tarballs.sdk,
      '--profile',
      'esm-only',
      '--no-definitely-typed',
      '--exclude-entrypoints',
      ...assets,
    )
    run(
      apps,
      tool('tsc'),
      '--strict',
      '--noEmit',
      '--module',
      'nodenext',
      '--target',
      'es2022',
      '--types',
      ' ',
      'types.ts',
    )
    const declarations = filesUnder(join(apps, 'node_modules/safecloud-wasm/pkg/dist/types')).map((path) =>
      readFileSync(path, 'utf8'),
    )
    assert.doesNotMatch(declarations.join('').replace(/\/\*.*?\*\//gs, ''), /\bany\b/)
  })

  await t.test('are within their size budgets', () => {
    const gzipped = (name) => gzipSync(readFileSync(join(apps, 'node_modules/safecloud-wasm/pkg/dist', name))).length
    const toStoreAndFetch = gzipped('safecloud.wasm') + gzipped('index.js')
    assert(toStoreAndFetch <= 350_000, `the wasm and the SDK are ${toStoreAndFetch} bytes`)
    assert(gzipped('drop.js') <= 5000, `drop.js is ${gzipped('drop.js')} bytes`)
  })

  await t.test("work in Vite's dev server", async (t) => {
    await assertWorksInBrowser(t, await serve(t, 'vite', ['--host', '127.0.0.1', '--port', '0'], join(apps, 'vite')))
  })

  await t.test('work in a Vite build', async (t) => {
    run(join(apps, 'vite'), tool('vite'), 'build')
    await assertWorksInBrowser(t, await siteOf(t, join(apps, 'vite/dist')))
  })

  await t.test('work in webpack', async (t) => {
    run(join(apps, 'webpack'), tool('webpack'), '../vite/main.js', '--mode', 'production')
    await assertWorksInBrowser(t, await siteOf(t, join(apps, 'webpack')))
  })

  await t.test('work in Next.js, with server rendering', async (t) => {
    run(apps, tool('next'), 'build', 'next')
    const url = await serve(t, 'next', ['start', 'next', '--hostname', '127.0.0.1', '--port', '0'], apps)
    assert.match(await (await fetch(url)).text(), /<p>server 65<\/p>/)
    await assertWorksInBrowser(t, url)
  })

  await t.test('work with no bundler, in a page and in a Web Worker', async (t) => {
    const url = await siteOf(t, apps)
    for (const page of ['index.html', 'in-worker.html']) await assertWorksInBrowser(t, `${url}/plain/${page}`)
  })

  await t.test('give a Jet by npx, with its page built in, and a Cloud in Node', async (t) => {
    const jet = await startProcess(
      t,
      'npx',
      ['--no', '--', 'safecloud-jet', '--listen', '127.0.0.1:0'],
      /listening on (\S+)\n/,
      { cwd: apps, detached: true },
    )
    assert.equal(run(apps, 'node', 'node.js', jet.match[1]), 'there and back\nunsupported\n')
    await (await (await launch(t)).open(jet.match[1])).getByText('Nothing is stored yet').waitFor()
  })
})

test('the package installs from a git URL', async (t) => {
  const [repository, app] = [temporaryFolder(t), temporaryFolder(t)]
  const sources = run(root, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard')
    .split('\0')
    .filter(Boolean)
  for (const name of sources) if (existsSync(join(root, name))) cpSync(join(root, name), join(repository, name))
  const git = (...args) =>
    run(repository, 'git', '-c', 'user.name=Test', '-c', 'user.email=test@example.invalid', ...args)
  for (const args of [['init'], ['add', '.'], ['commit', '-m', 'The work tree']]) git(...args)

  writeFileSync(join(app, 'package.json'), '{ "type": "module" }')
  cpSync(new URL('apps/node.js', import.meta.url), join(app, 'node.js'))
  install(app, `git+file://${repository}`)
  assert.equal(run(app, 'node', 'node.js', (await startJet(t)).url), 'there and back\nunsupported\n')
})
