// Deleting is final, and costs its owner nothing.

import assert from 'node:assert/strict'
import { join } from 'node:path'
import { test } from 'node:test'
import { connect, ownerOnJet } from '../support/cloud.js'
import { recordsIn } from '../support/folder.js'
import { assertBytes, KiB, noise, rejects, until } from '../support/util.js'

test('what was granted before a deletion opens nothing that is stored after it', async (t) => {
  const { jet, cloud } = await ownerOnJet(t)
  const [guest, grants, ids] = [await connect(t, jet), [], new Set()]
  for (let round = 0; round < 6; round++) {
    const file = await cloud.store(noise(300 * KiB))
    assert.equal((await cloud.store(noise(300 * KiB))).id, file.id, 'storing again gives the same file')
    assert.deepEqual(
      file.tracks.map(({ name }) => name),
      ['data'],
    )
    for (const grant of grants) await rejects(guest.fetch(grant), 'not-found')
    const grant = await cloud.grant(file)
    grants.push(grant, await cloud.share(grant))
    await assertBytes(guest.fetch(grant), noise(300 * KiB))
    await cloud.delete(file)
    ids.add(file.id)
    if (round === 2) await jet.restart()
  }
  assert.equal(ids.size, 6)
})

test('an account with no files can always store, and what its deletions leave has a bound', async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--account-quota', '200kB'])
  const first = await cloud.store('first')
  const grant = await cloud.grant(first)
  await cloud.delete(first)
  const cycle = async (worker) => {
    for (let round = 0; round < 150; round++) {
      const file = await cloud.store(`${worker} ${round}`)
      await cloud.revoke(await cloud.grant(file))
      await cloud.delete(file)
    }
  }
  await Promise.all([0, 1, 2, 3].map(cycle))
  await until(() => recordsIn(join(jet.data, 'drop')).length <= 1024)
  await cloud.delete(await cloud.store(noise(170_000)))

  assert.notEqual((await cloud.store('first')).id, first.id)
  await rejects((await connect(t, jet)).fetch(grant), 'not-found')
})

test('an upload that was given up makes way for the next', async (t) => {
  const { cloud } = await ownerOnJet(t, ['--account-quota', '1MB'])
  await rejects(cloud.store(noise(2_000_000)), 'quota')
  await until(() => cloud.store(noise(900_000, 1)).catch(({ code }) => assert.equal(code, 'quota')))
})

test("a grantee's links and revocations take nothing of the owner's quota", async (t) => {
  const { jet, cloud } = await ownerOnJet(t, ['--account-quota', '200kB'])
  const [guest, file] = [await connect(t, jet), await cloud.store('shared')]
  const grant = await cloud.grant(file, { delegable: true })
  for (let round = 0; round < 60; round++) await guest.revoke(await guest.share(await guest.grant(grant)))
  await cloud.store(noise(150_000))
})
