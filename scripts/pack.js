import { buildAll } from './lib/build.js'
import { pack } from './lib/pack.js'
import { setUp } from './lib/setup.js'
import { root, say } from './lib/shell.js'

setUp()
await buildAll()
say('Packing')
const { sdk, jet } = pack(root)
console.log(`\nIn your own project:\n  npm install ${sdk} ${jet}\n  npx safecloud-jet`)
