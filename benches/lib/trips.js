// Times in round trips of a long line.

import { performance } from 'node:perf_hooks'
import { median } from './measure.js'

const ROUND_TRIP = 100
export const FAR = { rate: 12.5e6, delay: ROUND_TRIP / 2 }

export const numbers = (count) => Array.from({ length: count }, (_, number) => number)

export async function timed(work) {
  const started = performance.now()
  await work()
  return performance.now() - started
}

export async function medianTrips(rounds, work) {
  const times = []
  for (const round of numbers(rounds)) times.push(await work(round))
  return median(times) / ROUND_TRIP
}
