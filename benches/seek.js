import { truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { ffmpeg, tone } from '../tests/support/media.js'
import { startJet } from '../tests/support/processes.js'
import { MiB, temporaryFolder } from '../tests/support/util.js'
import { serveFile } from './lib/bare.js'
import { inTurn } from './lib/measure.js'
import { openPage } from './lib/page.js'
import { plot, table } from './lib/report.js'

const SIZES = [4, 64, 1024].map((size) => size * MiB)

export default async function seek(t) {
  const clip = ffmpeg(t, 'clip.mp4', [
    '-f lavfi -i testsrc2=size=1280x720:rate=25:duration=20',
    tone(20),
    '-c:v libx264 -preset veryfast -b:v 3M -g 50 -c:a aac',
  ])
  const film = ffmpeg(t, 'film.mp4', [`-stream_loop 29 -i ${clip} -c copy -movflags +faststart`])
  const plain = join(temporaryFolder(t), 'plain')
  const pages = { '/film.mp4': serveFile(film, 'video/mp4'), '/plain': serveFile(plain) }
  const [jet, page] = [await startJet(t), await openPage(t, 'seek.js', { pages })]
  await page('connect', jet.url)
  await page('storeFilm')
  const timeFor = (round) => 200 + ((round * 137.3) % 380)
  const { ours, clear } = await inTurn(7, {
    ours: (round) => page('firstFrame', 'ours', timeFor(round)),
    clear: (round) => page('firstFrame', 'clear', timeFor(round)),
  })
  table(
    'From a seek to the first frame, in ms: 10 minutes of 720p H.264',
    ['Safecloud', 'In the clear over HTTP', 'Ratio'],
    [[ours.took, clear.took, ours.took / clear.took]],
  )

  const rows = []
  for (const size of SIZES) {
    await page('store', size)
    // Sparse, which can only favour the baselines: neither has to wait for a disk.
    writeFileSync(plain, '')
    truncateSync(plain, size)
    for (const fraction of [0, 0.45, 0.9]) {
      const time = (way, seeks) => async () => ({ took: await page('firstBytes', way, size, fraction, seeks) })
      const { ours, range } = await inTurn(5, { ours: time('ours', 20), range: time('range', 20) })
      const { whole } = await inTurn(1, { whole: time('wholeFileKey', 1) })
      rows.push([size / MiB, `${fraction * 100}%`, ours.took, range.took, whole.took])
    }
  }
  const contenders = ['Safecloud', 'HTTP range, in the clear', 'One key for the file']
  table(
    'From a seek to the first bytes, in ms',
    ['MiB', 'Offset', ...contenders],
    rows.map(([size, ...rest]) => [String(size), ...rest]),
  )
  await plot(
    'seek',
    'ms to the first bytes at 90%',
    ['MiB', ...contenders],
    rows.filter((row) => row[1] === '90%').map((row) => row.toSpliced(1, 1)),
  )
}
