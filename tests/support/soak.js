// Stores, reads, deletes, grants and writes to a drive at random, while Jets and Drops are killed and started again, and
// Jets are restored from backups.

import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { generateRoot } from 'safecloud-wasm'
import { connect } from './cloud.js'
import { BULKY, contentsOf } from './drives.js'
import { lineOfJets } from './federation.js'
import { safecloud, startDrop } from './processes.js'
import { assertBytes, KiB, noise, sha256, temporaryFolder, until } from './util.js'
import { audience, read } from './viewers.js'

const WORKERS = 4
const MAX_FILES = 24
/** What an outage may cause. Anything else, and any wrong byte, is a failure. */
const EXCUSED = ['offline', 'unavailable', 'not-found']

/**
 * `onRound` is told of the Jets after each kill, and the Jet numbered `spared` is not killed. With `restoreEvery`, the
 * second Jet goes back to a backup after so many rounds. `tabs` read from the first, and from each other. Resolves with
 * the counts of what was done.
 */
export async function soak(t, { seed, rounds, stepsPerRound, spared, restoreEvery, tabs = 0, onRound = () => {} }) {
  let draws = 0
  const random = (below) => createHash('sha256').update(`${seed} ${draws++}`).digest().readUInt32LE() % below
  const jets = await lineOfJets(t, 2, ['--jet-copies', '2', '--repair-grace', '2s', '--audit-interval', '500ms'])
  const start = (index, store) => startDrop(t, jets[index % 2].url, ['--jet', jets[1 - (index % 2)].url], store)
  const drops = await Promise.all([0, 1, 2, 3].map((index) => start(index)))
  const [root, urls] = [generateRoot(), jets.map((jet) => jet.url)]
  const owners = await Promise.all([urls, urls.toReversed()].map((url) => connect(t, { url }, { root })))
  const guest = await connect(t, { url: urls })
  const scene = tabs && (await audience(t, { jet: { jet: jets[0] } }))
  const viewers = await Promise.all(Array.from({ length: tabs }, () => scene.viewer()))

  /** Acknowledged, and not being worked on. */
  const [files, deleted, revoked] = [[], [], []]
  const counts = { stores: 0, reads: 0, grants: 0, deletes: 0, puts: 0, kills: 0, restores: 0, direct: 0, excused: 0 }
  let made = 0
  const contentOf = ({ number, size }) => Buffer.concat([Buffer.from(`${number} `), noise(size, number % 256)])
  const steps = {
    async reads(cloud, held) {
      const [bytes, start] = [contentOf(held), random(held.size + 1)]
      await assertBytes(cloud.fetch(held.file.id, { start }), bytes.subarray(start))
    },
    async grants(cloud, held) {
      const grant = await cloud.grant(held.file)
      await assertBytes(guest.fetch(random(2) ? grant : await cloud.share(grant)), contentOf(held))
      for (const viewer of viewers) {
        const { digest, direct } = await read(viewer, grant)
        if (EXCUSED.includes(digest)) counts.excused++
        else assert.equal(digest, sha256(contentOf(held)))
        if (direct > 0) counts.direct++
      }
      await cloud.revoke(grant)
      held.grants.push(grant)
    },
    async deletes(cloud, held) {
      await assertBytes(cloud.fetch(held.file.id), contentOf(held))
      held.isGoing = true
      await cloud.delete(held.file)
      deleted.push(held.file)
    },
  }

  const drives = await Promise.all(owners.map((cloud) => cloud.drive('soak')))
  /** For each path, the text that was last acknowledged, and those since that may have been taken. */
  const written = new Map()
  async function put(worker) {
    const [path, text] = [`${worker}/${random(6)}`, `text ${made++}`]
    written.get(path)?.push(text)
    try {
      await drives[random(2)].put(path, text, { metadata: BULKY })
      written.set(path, [text])
      counts.puts++
    } catch (error) {
      // A Cloud that fails over can be shown an older drive, until the Jets have caught up with each other.
      if (!EXCUSED.includes(error.code) && !/older drive/.test(error.message)) throw error
      counts.excused++
    }
  }

  async function step() {
    const [cloud, name] = [
      owners[random(2)],
      files.length > MAX_FILES ? 'deletes' : ['stores', 'stores', 'reads', 'reads', 'grants', 'deletes'][random(6)],
    ]
    const [held] = name === 'stores' ? [] : files.splice(random(files.length || 1), 1)
    try {
      if (held) await steps[name](cloud, held)
      else {
        const fresh = { number: made++, size: random(2) ? random(8 * KiB) : random(2048 * KiB), grants: [] }
        files.push({ ...fresh, file: await cloud.store(contentOf(fresh), { chunkSize: 64 * KiB }) })
      }
      counts[held ? name : 'stores']++
    } catch (error) {
      if (!EXCUSED.includes(error.code)) throw error
      counts.excused++
    }
    // A deletion that failed may have happened or not.
    if (held && !held.isGoing) files.push(held)
  }

  async function killOne() {
    const drawn = random(jets.length + drops.length)
    const victim = drawn === spared ? 1 - spared : drawn
    counts.kills++
    if (victim < jets.length) return jets[victim].restart()
    const index = victim - jets.length
    await drops[index].kill()
    drops[index] = await start(index, drops[index].store)
  }

  const backup = join(temporaryFolder(t), 'backup')
  async function restore() {
    await jets[1].kill()
    rmSync(jets[1].data, { recursive: true })
    renameSync(backup, jets[1].data)
    await jets[1].restart()
    counts.restores++
  }

  for (let round = 0; round < rounds; round++) {
    let [taken, killing] = [0, undefined]
    const killAt = random(stepsPerRound)
    const work = async (_, worker) => {
      while (taken < stepsPerRound) {
        if (taken++ === killAt) killing = killOne()
        await (random(5) ? step() : put(worker))
      }
    }
    const backingUp =
      (round + 1) % restoreEvery === 0 && safecloud(['backup', backup, '--allow-partial', '--data', jets[1].data])
    await Promise.all(Array.from({ length: WORKERS }, work))
    await killing
    if (backingUp) {
      const { status, stderr } = await backingUp
      assert.equal(status, 0, stderr)
      await restore()
    }
    await onRound(jets, round)
  }

  // Each Jet catches up with the other as it starts.
  for (const jet of jets) await jet.restart()
  revoked.push(...files.flatMap((held) => held.grants))
  for (const jet of jets) {
    const cloud = await connect(t, jet, { root })
    for (const held of files) await assertBytes(cloud.fetch(held.file.id), contentOf(held))
    for (const grant of revoked) await assert.rejects(cloud.fetch(grant), { code: 'revoked' })
    // Where the two Jets took writes apart, the earlier is beside its path.
    const contents = Object.entries(await until(async () => contentsOf(await cloud.drive('soak')).catch(() => false)))
    for (const [path, texts] of written)
      assert(
        contents.some(([at, text]) => at.startsWith(path) && texts.includes(text)),
        path,
      )
    const listed = new Set((await cloud.list()).map(({ id }) => id))
    assert.deepEqual(
      deleted.filter(({ id }) => listed.has(id)),
      [],
    )
  }
  return { ...counts, checked: files.length }
}
