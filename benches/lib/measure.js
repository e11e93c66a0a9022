/** Runs `work` with what the test helpers take for a test, and then cleans up after them. */
export async function scoped(work) {
  const cleanups = []
  try {
    return await work({ after: (cleanup) => cleanups.push(cleanup) })
  } finally {
    for (const cleanup of cleanups) await cleanup()
  }
}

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

/** Prints a Markdown table. Numbers get three significant digits. */
export function table(title, header, rows) {
  const cell = (value) =>
    typeof value === 'number' ? Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 6 }) : value
  const lines = [header, header.map(() => '---'), ...rows].map((row) => `| ${row.map(cell).join(' | ')} |`)
  console.log(`\n${title}\n\n${lines.join('\n')}`)
}
