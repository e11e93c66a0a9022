// `npm run example -- NAME` runs one of `examples/`.

import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { scoped } from '../tests/support/util.js'
import { buildAll } from './lib/build.js'
import { setUp } from './lib/setup.js'
import { fail, root } from './lib/shell.js'
import { ensurePrograms } from './lib/system.js'

const [name = 'sell-a-chapter'] = process.argv.slice(2)
const examples = readdirSync(join(root, 'examples'))
if (!examples.includes(name)) fail(`there is no example "${name}": choose from ${examples.join(', ')}`)

setUp()
if (name === 'sell-a-chapter') ensurePrograms(['ffmpeg'])
await buildAll({ canBeLean: true })
const { start } = await import(`../examples/${name}/main.js`)
await scoped(async (scope) => {
  console.log(`\nOpen ${(await start(scope)).url}/ in a browser. Ctrl-C stops it.\n`)
  await Promise.race([once(process, 'SIGINT'), once(process, 'SIGTERM')])
})
