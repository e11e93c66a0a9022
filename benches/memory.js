import { startJet } from '../tests/support/processes.js'
import { MiB } from '../tests/support/util.js'
import { inTurn, thenEmptied } from './lib/measure.js'
import { openPage } from './lib/page.js'
import { table } from './lib/report.js'

export default async function memory(t) {
  const [jet, page] = [await startJet(t), await openPage(t, 'memory.js', { flags: ['--enable-precise-memory-info'] })]
  const { small, large } = await inTurn(3, {
    small: () => thenEmptied(jet, page('passThrough', jet.url, 512 * MiB)),
    large: () => thenEmptied(jet, page('passThrough', jet.url, 5120 * MiB)),
  })
  const figures = [
    ['Store, seconds', (run) => run.store / 1000],
    ['Stream and check every byte, seconds', (run) => run.stream / 1000],
    ['Peak of wasm memory and JS heap in the store, MiB', (run) => run.storePeak],
    ['The same in the stream, MiB', (run) => run.streamPeak],
    ['Of which wasm memory, MiB', (run) => run.wasm],
  ]
  const rows = figures.map(([label, of]) => [label, of(small), of(large), of(large) / of(small)])
  table('A file ten times the size', ['', '512 MiB', '5 GiB', 'Ratio'], rows)
}
