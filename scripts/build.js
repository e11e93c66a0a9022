import { buildAll } from './lib/build.js'
import { setUp } from './lib/setup.js'

setUp()
await buildAll()
