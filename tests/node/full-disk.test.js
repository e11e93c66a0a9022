// A real disk that really fills: a small tmpfs, in a mount namespace of its own.

import assert from 'node:assert/strict'
import { appendFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { generateRoot } from 'safecloud-wasm'
import { binary } from '../../scripts/lib/build.js'
import { connect, ownerOnJet } from '../support/cloud.js'
import { BULKY, checkpoint, fillToTheBrim, pathsOf } from '../support/drives.js'
import { blocksIn, repack } from '../support/folder.js'
import { WITHOUT_NAMESPACES as skip, startDrop, startJet, startProcess } from '../support/processes.js'
import { assertBytes, KiB, MiB, noise, rejects, temporaryFolder, until } from '../support/util.js'

const SIZE = 32 * MiB

/** `folder` is on the small disk for whatever is started with `command`. This process finds it at `seen`. */
async function smallDisk(t) {
  const [folder, command] = [temporaryFolder(t), join(temporaryFolder(t), 'safecloud')]
  const mount = `mount -t tmpfs -o size=${SIZE} none "$0" && echo mounted && exec sleep infinity`
  const { pid } = await startProcess(t, 'unshare', ['-rm', 'sh', '-c', mount, folder], /mounted/)
  writeFileSync(command, `#!/bin/sh\nexec nsenter -t ${pid} -U -m --preserve-credentials '${binary}' "$@"\n`, {
    mode: 0o755,
  })
  const seen = `/proc/${pid}/root${folder}`
  const ballast = join(seen, 'ballast')
  return {
    folder,
    seen,
    command,
    fill: () => assert.throws(() => appendFileSync(ballast, Buffer.alloc(SIZE)), { code: 'ENOSPC' }),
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
  const again = await cloud.store(noise(12 * MiB, 3))
  await assertBytes(cloud.fetch(again), noise(12 * MiB, 3))
  await assertBytes(cloud.fetch(kept), noise(MiB, 1))
})

test('a Jet whose disk is filled to the last byte serves, revokes and deletes, and loses nothing', {
  skip,
}, async (t) => {
  const { disk, jet, cloud } = await ownerOnSmallJet(t)
  const [kept, doomed] = [await cloud.store(noise(MiB, 1)), await cloud.store(noise(6 * MiB, 3))]
  const [grant, revoked, guest] = [await cloud.grant(kept), await cloud.grant(kept), await connect(t, jet)]
  disk.fill()
  await jet.untilAlerts('disk-low', 'disk-full')
  await rejects(cloud.store(noise(MiB, 2)), 'quota', /disk.* full/)
  await rejects(cloud.share(grant), 'quota', /disk.* full/)
  await assertBytes(guest.fetch(grant), noise(MiB, 1))
  await cloud.revoke(revoked)

  await jet.kill()
  disk.fill()
  await jet.restart()
  await rejects(guest.fetch(revoked), 'revoked')
  await cloud.delete(doomed)
  const later = await cloud.store(noise(MiB, 2))
  assert.deepEqual(
    (await cloud.list()).map(({ id }) => id),
    [kept.id, later.id],
  )
  await assertBytes(cloud.fetch(kept), noise(MiB, 1))
  await jet.untilAlerts('disk-low')
  disk.free()
  await jet.untilAlerts()
})

for (const filler of ['the drive itself', 'another program']) {
  test(`a drive can be emptied on a disk that ${filler} has filled`, { skip }, async (t) => {
    const { disk, jet, cloud } = await ownerOnSmallJet(t)
    const drive = await cloud.drive('test')
    await Promise.all(Array.from({ length: 80 }, (_, n) => drive.put(`${n}`, noise(50 * KiB, n), { metadata: BULKY })))
    const link = await drive.share('0')
    await checkpoint(drive)
    if (filler === 'another program') disk.fill()
    else await fillToTheBrim(cloud, drive, 2 * MiB)

    const paths = await pathsOf(drive)
    for (const path of paths.splice(0, 20)) await drive.remove(path)
    await Promise.all(paths.map((path) => drive.remove(path)))
    await rejects((await connect(t, jet)).fetch(link), 'not-found')
    await assertBytes(cloud.fetch(await cloud.store(noise(MiB))), noise(MiB))
  })
}

test('a drive whose pages outgrow the reserve can be emptied while another account stores', { skip }, async (t) => {
  const { disk, jet, cloud } = await ownerOnSmallJet(t)
  const [drive, other] = [await cloud.drive('test'), await connect(t, jet, { root: generateRoot() })]
  await Promise.all(Array.from({ length: 450 }, (_, n) => drive.put(`${n}`, noise(500, n), { metadata: BULKY })))
  // Or the ballast could take the reserve while that is lent to one in the background.
  await checkpoint(drive)
  disk.fill()
  let isBusy = true
  const storing = (async () => {
    for (let seed = 0; isBusy; seed++) await other.store(noise(3000, seed)).catch(() => {})
  })()
  try {
    for (let step = 0; step < 450; step += 3)
      await Promise.all([0, 1, 2].map((lane) => drive.remove(`${((step + lane) * 37) % 450}`)))
  } finally {
    isBusy = false
    await storing
  }
  assert.deepEqual(await pathsOf(drive), [])
})

test('a Drop on a full disk deletes a block that shares a pack larger than its reserve', { skip }, async (t) => {
  const [disk, { jet, cloud }] = [await smallDisk(t), await ownerOnJet(t, ['--no-local-drop'])]
  const start = () => startProcess(t, disk.command, ['drop', '--jet', jet.url, '--store', disk.folder], /connected to/)
  const first = await start()
  const [bytes, changed] = [noise(4 * MiB), noise(4 * MiB)]
  changed[0] ^= 1
  const older = await cloud.store(bytes)
  const large = () => blocksIn(disk.seen).filter(({ size }) => size > 256 * KiB)
  await first.kill('SIGTERM')
  repack(disk.seen, large())
  await start()
  const newer = await cloud.store(changed, { versionOf: older })
  assert.equal(large().length, 17)

  disk.fill()
  await cloud.delete(older)
  await until(() => large().length === 16)
  await assertBytes(cloud.fetch(newer), changed)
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
