// A long line in a process of its own, so that it does not share the benchmark's thread.

import { listenAsLine } from '../../tests/support/line.js'

const [port, delay, rate] = process.argv.slice(2).map(Number)
console.log(`listening on ${(await listenAsLine(port, { rate, delay })).url}`)
