// npm runs this when the package is installed from a git URL, where `pkg/dist` does not exist yet.

import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { buildSdk } from './lib/sdk.js'
import { setUp } from './lib/setup.js'
import { root } from './lib/shell.js'

if (!existsSync(join(root, 'pkg/dist/index.js'))) {
  setUp({ hasPackages: true })
  await buildSdk()
}
