// A real disk that really fills: a small tmpfs, in a mount namespace of its own.

import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { binary } from '../../scripts/lib/build.js'
import { connect, ownerOnJet } from '../support/cloud.js'
import { startDrop, startJet, startProcess } from '../support/processes.js'
import { assertBytes, MiB, noise, rejects, temporaryFolder, until } from '../support/util.js'

const SIZE = 32 * MiB
const skip = spawnSync('unshare', ['-rm', 'true']).status !== 0 && 'this system gives users no namespaces'

/** `folder` is on the small disk for whatever is started with `command`. */
async function smallDisk(t) {
  const [folder, command] = [temporaryFolder(t), join(temporaryFolder(t), 'safecloud')]
  const mount = `mount -t tmpfs -o size=${SIZE} none "$0" && echo mounted && exec sleep infinity`
  const { pid } = await startProcess(t, 'unshare', ['-rm', 'sh', '-c', mount, folder], /mounted/)
  writeFileSync(command, `#!/bin/sh\nexec nsenter -t ${pid} -U -m --preserve-credentials '${binary}' "$@"\n`, {
    mode: 0o755,
  })
  const ballast = `/proc/${pid}/root${folder}/ballast`
  return {
    folder,
    command,
    fill: () => assert.throws(() => writeFileSync(ballast, Buffer.alloc(SIZE)), { code: 'ENOSPC' }),
    free: () => rmSync(ballast),
  }
}

async function ownerOnSmallJet(t) {
  const disk = await smallDisk(t)
  const jet = await startJet(t, [], { data: disk.folder, command: disk.command })
  return { disk, jet, cloud: await connect(t, jet, { root: generateRoot() }) }
}

test('a Jet that fills its own disk says so, and takes files again once one is deleted', { skip }, async (t) => {
  const { cloud } = await ownerOnSmallJet(t)
  const [kept, large] = [await cloud.store(noise(MiB, 1)), await cloud.store(noise(20 * MiB, 2))]
  await rejects(cloud.store(noise(12 * MiB, 3)), 'quota', /full|no room/)
  await assertBytes(cloud.fetch(large), noise(20 * MiB, 2))

  await cloud.delete(large)
  const again = await until(() => cloud.store(noise(12 * MiB, 3)).catch(({ code }) => assert.equal(code, 'quota')))
  await assertBytes(cloud.fetch(again), noise(12 * MiB, 3))
  await assertBytes(cloud.fetch(kept), noise(MiB, 1))
})

test('a Jet whose disk is filled to the last byte goes on serving, and loses nothing', { skip }, async (t) => {
  const { disk, jet, cloud } = await ownerOnSmallJet(t)
  const kept = await cloud.store(noise(MiB, 1))
  const grant = await cloud.grant(kept)
  disk.fill()
  await rejects(cloud.store(noise(MiB, 2)), 'quota', /disk.* full/)
  await rejects(cloud.revoke(grant), 'quota', /disk.* full/)
  assert.equal((await fetch(`${jet.url}/healthz`)).status, 503)
  await assertBytes((await connect(t, jet)).fetch(grant), noise(MiB, 1))

  await jet.kill()
  disk.free()
  await jet.restart()
  const later = await cloud.store(noise(MiB, 2))
  assert.deepEqual(
    (await cloud.list()).map(({ id }) => id),
    [kept.id, later.id],
  )
  await assertBytes(cloud.fetch(kept), noise(MiB, 1))
})

test('a Drop whose disk is full refuses blocks, serves what it has, and recovers', { skip }, async (t) => {
  const [disk, { jet, cloud }] = [await smallDisk(t), await ownerOnJet(t, ['--no-local-drop'])]
  await startProcess(t, disk.command, ['drop', '--jet', jet.url, '--store', disk.folder], /connected to/)
  const kept = await cloud.store(noise(MiB, 1))
  disk.fill()
  await rejects(cloud.store(noise(MiB, 2)), 'quota', /full|no room/)
  await assertBytes(cloud.fetch(kept), noise(MiB, 1))

  const roomy = await startDrop(t, jet.url)
  await assertBytes(cloud.fetch(await cloud.store(noise(MiB, 2))), noise(MiB, 2))
  await roomy.kill('SIGTERM')
  await jet.untilDrops(1)
  disk.free()
  const later = await until(() => cloud.store(noise(MiB, 3)).catch(({ code }) => assert.equal(code, 'quota')))
  await assertBytes(cloud.fetch(later), noise(MiB, 3))
})
