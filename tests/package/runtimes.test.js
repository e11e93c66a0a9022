// The built package where Node's globals are not what they seem: under jsdom, and in Bun.

import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { cpSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { before, describe, test } from 'node:test'
import { ensureNpmPackages } from '../../scripts/lib/setup.js'
import { root } from '../../scripts/lib/shell.js'
import { ffmpeg, H264_AAC, timeCoded, tone } from '../support/media.js'
import { closedPort, startGateway, startUntrusted } from '../support/obstacles.js'
import { startJet } from '../support/processes.js'
import { MiB, noise, PATIENCE, temporaryFolder } from '../support/util.js'

const app = join(root, 'tests/package/runtimes')
const installed = (path) => join(app, 'node_modules', path)

/** Runs a runtime's own test runner, which is given a Jet and files. */
async function assertPasses(t, command, args, more = {}) {
  const [jet, large] = [await startJet(t), join(temporaryFolder(t), 'large')]
  writeFileSync(large, noise(12 * MiB))
  const video = ffmpeg(t, 'clip.mp4', [timeCoded(1), tone(1), H264_AAC])
  const given = JSON.stringify({ jet: jet.url, large, video, ...more })
  const env = { ...process.env, GIVEN: given, DO_NOT_TRACK: '1', NO_COLOR: '1' }
  const failure = await new Promise((resolve) =>
    execFile(command, args, { cwd: app, env, timeout: 2 * PATIENCE }, (error, ...output) =>
      resolve(error && `${error.signal ?? error.code}\n${output.join('')}`),
    ),
  )
  if (failure) assert.fail(failure)
}

describe('the package works', { concurrency: 2 }, () => {
  before(() => {
    ensureNpmPackages(app)
    // A copy, since Vitest treats a linked package as the app's own source.
    rmSync(installed('safecloud-wasm'), { recursive: true, force: true })
    for (const path of ['package.json', 'pkg/dist'])
      cpSync(join(root, path), installed(`safecloud-wasm/${path}`), { recursive: true })
  })

  test('in Vitest under jsdom', (t) =>
    assertPasses(t, process.execPath, [
      installed('vitest/vitest.mjs'),
      ...['run', '--globals', '--environment=jsdom', `--testTimeout=${PATIENCE}`, 'jsdom.spec.js'],
    ]))

  test('in Jest under jsdom', (t) =>
    assertPasses(t, process.execPath, [
      ...['--experimental-vm-modules', installed('jest/bin/jest.js')],
      ...['--env=jsdom', '--transform={}', '--no-watchman', `--testTimeout=${PATIENCE}`, 'jsdom.spec.js'],
    ]))

  test('in Bun', async (t) => {
    const bun = installed(`@oven/${readdirSync(installed('@oven'))[0]}/bin/bun`)
    const obstacles = {
      gateway: await startGateway(t, await startJet(t)),
      untrusted: await startUntrusted(t),
      closed: await closedPort(),
    }
    await assertPasses(t, bun, ['test', `--timeout=${PATIENCE}`, './bun.spec.js'], obstacles)
  })
})
