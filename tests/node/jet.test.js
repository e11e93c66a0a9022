// Running the binary: crashes, shutdown, flags and routes.

import assert from 'node:assert/strict'
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { Cloud, generateRoot } from 'safecloud-wasm'
import { connect, ownerOnJet } from '../support/cloud.js'
import { signPass, TOKEN } from '../support/passes.js'
import { assertRefuses, safecloud, startDrop, startJet } from '../support/processes.js'
import { assertBytes, KiB, MiB, noise, rejects, temporaryFolder, until, untilHealth } from '../support/util.js'

test('kill -9 at any moment loses nothing that was acknowledged, and stores carry on', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const acknowledged = []
  let killing = true
  const keepStoring = async (worker) => {
    for (let i = 0; killing; i++) {
      const bytes = Buffer.concat([Buffer.from(`${worker} ${i}`), noise(((i * 7 + worker) % 11) * 100 * KiB)])
      acknowledged.push([(await cloud.store(bytes)).id, bytes])
    }
  }
  const workers = Promise.all([0, 1, 2, 3].map(keepStoring))
  for (let round = 1; round <= 12; round++) {
    const target = acknowledged.length + round
    await Promise.race([workers, until(() => acknowledged.length >= target)])
    await jet.restart()
  }
  killing = false
  await workers
  await jet.restart()

  const device = await connect(t, jet, { root })
  assert.equal((await device.list()).length, acknowledged.length)
  for (const [id, bytes] of acknowledged) await assertBytes(device.fetch(id), bytes)
})

test('a transfer carries on through a restart of a Jet whose Drops are all elsewhere', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--no-local-drop'])
  await Promise.all([startDrop(t, jet.url), startDrop(t, jet.url)])
  const restartOnce = () => {
    let restarted = false
    return ({ loaded }) => {
      if (restarted || loaded < 4 * MiB) return
      restarted = true
      jet.restart()
    }
  }
  const bytes = noise(64 * MiB)
  const file = await cloud.store(bytes, { onProgress: restartOnce() })
  // A block that only one Drop had written before the restart is not sent again, but repaired.
  await untilHealth(cloud, file, 'yellow', 1)
  await assertBytes(cloud.fetch(file, { onProgress: restartOnce() }), bytes)
})

test('SIGTERM ends a busy Jet and a Drop cleanly, and a copy of the folder is a backup', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t)
  const drop = await startDrop(t, jet.url)
  const file = await cloud.store(noise(MiB))
  const busy = cloud.store(noise(64 * MiB)).catch(() => {})
  await until(() => jet.blocks().length > 10)
  assert.deepEqual([await jet.kill('SIGTERM'), await drop.kill('SIGTERM')], [0, 0])
  assert.doesNotMatch(jet.log(), /ERROR|panic/)
  assert(!existsSync(join(jet.data, 'index.sqlite-wal')), 'the index is not whole in one file')
  cloud.close()
  await busy

  const data = temporaryFolder(t)
  cpSync(jet.data, data, { recursive: true })
  await assertBytes((await connect(t, await startJet(t, [], { data }), { root })).fetch(file.id), noise(MiB))
})

test("the Jet's own copy is on top of the volunteers', who keep their identity and their quota", async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--replicas', '2'])
  const drops = await Promise.all([[], [], ['--quota', '600KiB']].map((flags) => startDrop(t, jet.url, flags)))
  const file = await cloud.store(noise(8 * MiB))
  assert.deepEqual([file.copies, jet.blocks().length, drops.flatMap((drop) => drop.blocks()).length], [3, 35, 70])
  assert(drops[2].blocks().reduce((sum, { size }) => sum + size, 0) <= 600 * KiB)

  for (const block of jet.blocks()) block.rot()
  await Promise.all(drops.map((drop) => drop.kill('SIGTERM')))
  await rejects(cloud.fetch(file), 'unavailable', /bytes \[0, 262144\)/)
  await startDrop(t, jet.url, [], drops[0].store)
  await startDrop(t, jet.url, [], drops[1].store)
  await assertBytes(cloud.fetch(file), noise(8 * MiB))
})

test('it refuses to start in a way that would do harm, and says why', async (t) => {
  const data = temporaryFolder(t)
  const jetArgs = ['jet', '--data', data, '--listen']
  await assertRefuses([...jetArgs, '0.0.0.0:0'], /--upload-token, or --open/)
  await assertRefuses([...jetArgs, '127.0.0.1:0', '--trust-proxy'], /--upload-token, or --open/)
  await assertRefuses([...jetArgs, '127.0.0.1:0', '--upload-token', 'short'], /16 to/)
  await assertRefuses([...jetArgs, '127.0.0.1:0', '--replicas', '0'], /--replicas/)
  await assertRefuses([...jetArgs, '127.0.0.1:0', '--allow-origin', 'app.example'], /https:\/\/app.example/)
  await assertRefuses(['drop', '--jet', 'nowhere', '--store', data], /http:\/\//)

  const jet = await startJet(t, [], { data })
  await assertRefuses([...jetArgs, '127.0.0.1:0'], /another process/)
  await assertRefuses(['jet', '--data', temporaryFolder(t), '--listen', new URL(jet.url).host], /cannot listen/)
  await jet.kill('SIGTERM')

  // Where each keeps its version: SQLite's user_version, and the byte after the magic.
  for (const [name, offset] of [
    ['index.sqlite', 63],
    ['drop/identity', 3],
    ['identity.key', 3],
  ]) {
    const original = readFileSync(join(data, name))
    writeFileSync(join(data, name), Buffer.from(original).fill(99, offset, offset + 1))
    await assertRefuses([...jetArgs, '127.0.0.1:0'], /format version 99.*upgrade/)
    writeFileSync(join(data, name), original)
  }
})

test('every flag is a variable too, help has examples, and logs can be JSON', async (t) => {
  for (const command of ['jet', 'drop', 'pass']) {
    const { stdout } = await safecloud([command, '--help'], { SAFECLOUD_UPLOAD_TOKEN: TOKEN })
    const flags = [...stdout.split('Example')[0].matchAll(/^ {6}--([a-z-]+)/gm)].map((match) => match[1])
    assert(flags.length >= 5 && /Examples?:/.test(stdout) && !stdout.includes(TOKEN))
    for (const flag of flags) assert(stdout.includes(`env: SAFECLOUD_${flag.toUpperCase().replaceAll('-', '_')}`), flag)
  }
  const env = { SAFECLOUD_NO_LOCAL_DROP: '1', SAFECLOUD_REPLICAS: '5', SAFECLOUD_LOG_FORMAT: 'json' }
  const jet = await startJet(t, [], { env })
  const { drops, replicas, peers } = await jet.status()
  assert.deepEqual([drops, replicas, peers], [0, 5, 0])
  await startDrop(t, jet.url)
  const line = await until(() => jet.log().match(/^\{.*\}$/m))
  assert.equal(JSON.parse(line[0]).message, 'a Drop connected')
})

test('it serves its page, the SDK, its health and its metrics', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const types = {
    '/': 'text/html',
    '/sdk/index.js': 'text/javascript',
    '/drop.js': 'text/javascript',
    '/sdk/safecloud.wasm': 'application/wasm',
    '/healthz': 'text/plain',
  }
  for (const [path, type] of Object.entries(types)) {
    const response = await fetch(jet.url + path)
    assert.deepEqual([response.status, response.headers.get('content-type').split(';')[0]], [200, type], path)
  }
  for (const path of ['/nothing', '/sdk/..%2f..%2fCargo.toml', '/index.sqlite'])
    assert.equal((await fetch(jet.url + path)).status, 404)

  await rejects(cloud.fetch('bafkreicugmgtyp7oz7hohrvcrg3vt2xflzdpzhcyuxuniv5ihnb2zbi7va'), 'not-found')
  assert.deepEqual(
    await Promise.all(['drops', 'clouds', 'requests_total{outcome="not-found"}'].map(jet.metric)),
    [1, 1, 1],
  )
})

test('with a token set, uploads need it and reads do not', async (t) => {
  const { jet, root, cloud } = await ownerOnJet(t, ['--upload-token', TOKEN, '--log-level', 'debug'])
  await rejects(cloud.store('x'), 'denied', /token/)
  await rejects(Cloud.connect({ jet: jet.url, root, token: `${TOKEN}!` }), 'denied', /token is wrong/)
  const file = await (await connect(t, jet, { root, token: TOKEN })).store('allowed')
  assert.equal(await (await cloud.fetch(file.id)).text(), 'allowed')
  assert(!jet.log().includes(TOKEN))
})

test('an upload pass expires, and its quota covers every root of its user', async (t) => {
  const jet = await startJet(t, ['--upload-token', TOKEN])
  const mint = async (user) =>
    (await safecloud(['pass', '--user', user, '--quota', '1MB'], { SAFECLOUD_UPLOAD_TOKEN: TOKEN })).stdout.trim()
  const as = (token, root = generateRoot()) => connect(t, jet, { root, token })

  const root = generateRoot()
  const file = await (await as(await mint('ada'), root)).store(noise(600_000))
  await rejects((await as(await mint('ada'))).store(noise(600_000)), 'quota', /1000000 bytes/)
  await rejects((await as(await mint('bo'), root)).store('x'), 'denied', /another user/)
  await (await as(await mint('bo'))).store(noise(600_000))

  const expired = await as(signPass({ sub: 'ada', quota: 1e9, exp: Math.floor(Date.now() / 1000) }), root)
  await rejects(expired.store('x'), 'expired', /pass/)
  await assertBytes(expired.fetch(file), noise(600_000))
  const claims = { sub: 'ada', quota: 1e9, exp: 4e9 }
  for (const forged of [
    signPass(claims, 'another key'),
    signPass(claims).replace(/[^.]*$/, ''),
    signPass({ sub: 'ada' }),
  ])
    await rejects(as(forged), 'denied')
})
