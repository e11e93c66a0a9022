import { once } from 'node:events'
import { scoped } from '../tests/support/util.js'
import { buildAll } from './lib/build.js'
import { setUp } from './lib/setup.js'
import { ensurePrograms } from './lib/system.js'

setUp()
ensurePrograms(['ffmpeg'])
await buildAll({ canBeLean: true })
const { start } = await import('../examples/sell-a-chapter/main.js')
await scoped(async (scope) => {
  console.log(`\nOpen ${(await start(scope)).url}/ in a browser. Ctrl-C stops the shop.\n`)
  await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')])
})
