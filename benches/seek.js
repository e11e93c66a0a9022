import { createReadStream, statSync } from 'node:fs'
import { ffmpeg, tone } from '../tests/support/media.js'
import { startJet } from '../tests/support/processes.js'
import { MiB } from '../tests/support/util.js'
import { inTurn, table } from './lib/measure.js'
import { openPage } from './lib/page.js'

const [SMALL, LARGE] = [40 * MiB, 4096 * MiB]

/** A plain file server with ranges, and no caching. */
function serveFile(path) {
  const { size } = statSync(path)
  return (request, response) => {
    const start = Number(request.headers.range?.match(/\d+/)[0] ?? 0)
    const range = request.headers.range ? { 'content-range': `bytes ${start}-${size - 1}/${size}` } : {}
    response.writeHead(request.headers.range ? 206 : 200, {
      ...range,
      'content-length': size - start,
      'content-type': 'video/mp4',
      'cache-control': 'no-store',
    })
    createReadStream(path, { start }).pipe(response)
  }
}

export default async function seek(t) {
  const clip = ffmpeg(t, 'clip.mp4', [
    '-f lavfi -i testsrc2=size=1280x720:rate=25:duration=20',
    tone(20),
    '-c:v libx264 -preset veryfast -b:v 3M -g 50 -c:a aac',
  ])
  const film = ffmpeg(t, 'film.mp4', [`-stream_loop 29 -i ${clip} -c copy -movflags +faststart`])
  const [jet, page] = [await startJet(t), await openPage(t, 'seek.js', { pages: { '/film.mp4': serveFile(film) } })]
  await page('connect', jet.url)
  await page('storeFilm')
  const timeFor = (round) => 200 + ((round * 137.3) % 380)
  const { ours, clear } = await inTurn(11, {
    ours: (round) => page('firstFrame', 'ours', timeFor(round)),
    clear: (round) => page('firstFrame', 'clear', timeFor(round)),
  })
  table(
    'From a seek to the first frame, in ms: 10 minutes of 720p H.264',
    ['Safecloud', 'In the clear over HTTP', 'Ratio'],
    [[ours.took, clear.took, ours.took / clear.took]],
  )

  for (const size of [SMALL, LARGE]) await page('store', size)
  const rows = []
  for (const fraction of [0, 0.45, 0.9]) {
    const seeks = (size) => async () => ({ took: await page('firstBytes', size, fraction, 40) })
    const { small, large } = await inTurn(7, { small: seeks(SMALL), large: seeks(LARGE) })
    rows.push([`${fraction * 100}%`, small.took, large.took, large.took / small.took])
  }
  table('From a seek to the first decrypted bytes, in ms', ['Offset', '40 MiB', '4 GiB', 'Ratio'], rows)
}
