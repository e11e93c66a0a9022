// `safecloud check` and `safecloud backup`, beside a Jet that is running and one that is not.

import assert from 'node:assert/strict'
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { copyFileSync, existsSync, readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { binary } from '../../scripts/lib/build.js'
import { connect, ownerOnJet } from '../support/cloud.js'
import { BULKY, contentsOf } from '../support/drives.js'
import { digestsOf } from '../support/folder.js'
import { assertRefuses, safecloud, startDrop, startJet, WITHOUT_NAMESPACES } from '../support/processes.js'
import { assertBytes, defer, KiB, MiB, noise, temporaryFolder, until } from '../support/util.js'

/** A backup that is held up between its copy of the index and that of the last blocks. */
function pausedBackup(t, jet) {
  const data = join(temporaryFolder(t), 'backup')
  const backup = spawn(binary, ['backup', data, '--data', jet.data], { stdio: 'ignore' })
  const ended = once(backup, 'exit').then(([status]) => status)
  defer(t, () => backup.kill('SIGKILL'))
  for (const limit = Date.now() + 30_000; !existsSync(join(data, 'identity.key')); ) assert(Date.now() < limit)
  backup.kill('SIGSTOP')
  assert(existsSync(join(data, 'backup-unfinished')))
  return { data, end: (signal) => backup.kill(signal) && ended }
}

test('`check` names the damaged files, and says which have another copy', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const [alone] = [await cloud.store(noise(300 * KiB), { chunkSize: MiB }), await cloud.store('intact')]
  await startDrop(t, jet.url, ['--quota', '280KiB'])
  const copied = await cloud.store(noise(200 * KiB))
  const check = () => safecloud(['check', '--data', jet.data])
  assert.deepEqual(await check(), {
    status: 0,
    stdout: "files: 3, of which damaged: 0; the Jet's own blocks: 12 intact, 0 missing or wrong\n",
    stderr: '',
  })

  await jet.kill()
  const ofSize = (size) => jet.blocks().find((block) => block.size === size + 28)
  ofSize(300 * KiB).rot()
  ofSize(200 * KiB).lose()
  const { status, stdout } = await check()
  assert.equal(status, 1)
  assert.deepEqual(stdout.match(/^(lost|damaged) \w+/gm).sort(), [`damaged ${copied.id}`, `lost ${alone.id}`])
  await assertRefuses(['check', '--data', temporaryFolder(t)], /not a Jet's data folder/)
})

test('`backup` of a busy Jet has every file from before it, whole', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const kept = await cloud.store(noise(16 * MiB))
  let isBusy = true
  const churn = async (seed) => {
    for (let round = 0; isBusy; round++) await cloud.delete(await cloud.store(noise(MiB + round, seed)))
  }
  const churning = Promise.all([1, 2, 3].map(churn))
  const backups = [1, 2, 3].map(() => join(temporaryFolder(t), 'backup'))
  for (const backup of backups) assert.equal((await safecloud(['backup', backup, '--data', jet.data])).status, 0)
  isBusy = false
  await churning
  await assertRefuses(['backup', backups[0], '--data', jet.data], /not empty/)

  for (const data of backups) {
    assert.equal((await safecloud(['check', '--data', data])).status, 0)
    const device = await connect(t, await startJet(t, [], { data }), { root })
    await assertBytes(device.fetch(kept.id), noise(16 * MiB))
    for (const file of await device.list()) assert.equal((await device.fetch(file)).size, file.size)
  }
  const cutShort = temporaryFolder(t)
  copyFileSync(join(backups[0], 'identity.key'), join(cutShort, 'backup-unfinished'))
  await assertRefuses(['jet', '--listen', '127.0.0.1:0', '--data', cutShort], /cut short/)
})

test('a backup has a drive and its files as of one moment, though all are replaced while it runs', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  await cloud.store(noise(32 * MiB))
  const [witness, drive, file] = [await startDrop(t, jet.url), await cloud.drive('test'), await cloud.store('a file')]
  const paths = [...'abcdefghijklmnopqrst']
  const write = (text) => Promise.all(paths.map((path) => drive.put(path, `${path} ${text}`, { metadata: BULKY })))
  const large = new Set(digestsOf(jet.blocks()))
  await write('before')
  const [expected, replaced] = [await contentsOf(drive), digestsOf(jet.blocks()).filter((digest) => !large.has(digest))]
  const holdsAny = (drop) => digestsOf(drop.blocks()).some((digest) => replaced.includes(digest))

  const [{ data, end }, killed] = [pausedBackup(t, jet), pausedBackup(t, jet)]
  await Promise.all([write('after'), cloud.delete(file)])
  await until(() => !holdsAny(witness))
  assert.equal(await end('SIGCONT'), 0)
  await killed.end('SIGKILL')
  await until(() => !holdsAny(jet))

  await assertRefuses(['check', '--data', killed.data], /cut short/)
  assert.equal((await safecloud(['check', '--data', data])).status, 0)
  const device = await connect(t, await startJet(t, [], { data }), { root })
  assert.deepEqual(await contentsOf(await device.drive('test')), expected)
  assert.equal(await (await device.fetch(file.id)).text(), 'a file')
})

test('a backup that needs other Drops ends with status 0 only if that is allowed, and so does its check', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--local-quota', '100kB'])
  await startDrop(t, jet.url)
  for (const data of ['small', noise(200_000)]) await cloud.store(data)
  const backup = temporaryFolder(t)
  const { status, stdout } = await safecloud(['backup', backup, '--data', jet.data])
  assert.deepEqual([status, stdout.split('\n')[1]], [1, 'files that need other Drops: 1'])
  await assertRefuses(['check', '--data', backup], /partial.*--allow-partial/)
  const accepted = [
    ['check', '--data', backup, '--allow-partial'],
    ['backup', temporaryFolder(t), '--data', jet.data, '--allow-partial'],
    ['check', '--data', jet.data],
  ]
  for (const args of accepted) assert.equal((await safecloud(args)).status, 0, String(args))
})

test('`check` and `backup` write nothing, and so work on a read-only folder', {
  skip: WITHOUT_NAMESPACES,
}, async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  await cloud.store('only in the log')
  const assertWorksOn = (data) => {
    for (const command of ['check', `backup '${temporaryFolder(t)}'`]) {
      const script = `mount --bind "$1" "$1" && mount -o remount,bind,ro "$1" && exec "$0" ${command} --data "$1"`
      const { stdout, stderr } = spawnSync('unshare', ['-rm', 'sh', '-c', script, binary, data], { encoding: 'utf8' })
      assert.match(stdout + stderr, /files: 1, of which damaged: 0; the Jet's own blocks: 4 intact/)
    }
  }
  const backup = temporaryFolder(t)
  await safecloud(['backup', backup, '--data', jet.data])
  const files = readdirSync(backup)
  assertWorksOn(backup)
  await safecloud(['check', '--data', backup])
  assert.deepEqual(readdirSync(backup), files)

  assertWorksOn(jet.data)
  await jet.kill()
  assertWorksOn(jet.data)
  rmSync(join(jet.data, 'index.sqlite-shm'))
  assertWorksOn(jet.data)
})
