#!/usr/bin/env node
// `npx safecloud-jet [flags]` is `safecloud jet [flags]`. The binary's other commands pass through.

import { spawn } from 'node:child_process'
import { fileURLToPath } from 'node:url'

const args = process.argv.slice(2)
const hasCommand = ['jet', 'drop', 'pass', '--version'].includes(args[0])
const binary = fileURLToPath(new URL('safecloud', import.meta.url))
const child = spawn(binary, hasCommand ? args : ['jet', ...args], { stdio: 'inherit' })

for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => child.kill(signal))
child.on('error', (error) => {
  console.error(`cannot run the Jet, which was built for another system or is damaged: ${error.message}`)
  process.exit(1)
})
child.on('exit', (code) => process.exit(code ?? 1))
