import { until } from '../../tests/support/util.js'

const LONGEST_DELETION = 300_000

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1]
}

/**
 * Runs the contenders in turn, round after round, so that all meet the same machine. The first round
 * warms up. Each gives an object of figures, and gets back the median of each.
 */
export async function inTurn(rounds, contenders) {
  const samples = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]))
  for (let round = 0; round <= rounds; round++) {
    for (const [name, run] of Object.entries(contenders)) {
      const figures = await run(round)
      if (round > 0) samples[name].push(figures)
    }
  }
  const medians = (runs) =>
    Object.fromEntries(Object.keys(runs[0]).map((key) => [key, median(runs.map((run) => run[key]))]))
  return Object.fromEntries(Object.entries(samples).map(([name, runs]) => [name, medians(runs)]))
}

/** A Jet frees a deleted file's blocks in the background, which would slow whoever has the next turn. */
export async function thenEmptied(jet, turn) {
  const figures = await turn
  await until(() => jet.blocks().length === 0, LONGEST_DELETION)
  return figures
}
