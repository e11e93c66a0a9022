import assert from 'node:assert/strict'
import { test } from 'node:test'
import { soak } from '../support/soak.js'

test('through random work and kills, every acknowledged file reads back, and nothing deleted or revoked does', async (t) => {
  const counts = await soak(t, { seed: 1, rounds: 12, stepsPerRound: 30 })
  assert(
    ['stores', 'reads', 'grants', 'deletes', 'puts', 'checked'].every((name) => counts[name] > 0),
    JSON.stringify(counts),
  )
  assert(counts.excused < counts.stores, JSON.stringify(counts))
})
