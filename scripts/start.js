// Arguments after `npm start --` go to `safecloud jet`.

import { spawn } from 'node:child_process'
import { createInterface } from 'node:readline'
import { binary, buildAll } from './lib/build.js'
import { setUp } from './lib/setup.js'
import { root, say } from './lib/shell.js'

setUp()
await buildAll()

say('Starting a Jet')
const jet = spawn(binary, ['jet', ...process.argv.slice(2)], { cwd: root, stdio: ['ignore', 'pipe', 'inherit'] })
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => jet.kill(signal))
jet.on('exit', (code) => {
  process.exitCode = code ?? 1
})
for await (const line of createInterface(jet.stdout)) {
  console.log(line)
  const url = line.match(/^listening on (.*)/)?.[1]
  if (url) console.log(`\nOpen ${url}/ in a browser. Ctrl-C stops the Jet.\n`)
}
