// Compiles contracts/ with solc, once for each change to them.

import { createHash } from 'node:crypto'
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { root } from './shell.js'

const require = createRequire(import.meta.url)

/** `{ abi, bytecode }` by name. A warning is an error. */
export function compileContracts() {
  const folder = join(root, 'contracts')
  const names = readdirSync(folder).filter((name) => name.endsWith('.sol'))
  const input = JSON.stringify({
    language: 'Solidity',
    sources: Object.fromEntries(names.map((name) => [name, { content: readFileSync(join(folder, name), 'utf8') }])),
    settings: {
      optimizer: { enabled: true },
      evmVersion: 'cancun',
      outputSelection: Object.fromEntries(names.map((name) => [name, { '*': ['abi', 'evm.bytecode.object'] }])),
    },
  })
  const version = createHash('sha256')
    .update(input)
    .update(readFileSync(join(root, 'package-lock.json')))
    .digest('hex')
  const cached = join(root, 'target/contracts', `${version.slice(0, 16)}.json`)
  if (existsSync(cached)) return JSON.parse(readFileSync(cached, 'utf8'))

  const load = (path) => ({ contents: readFileSync(join(root, 'node_modules', path), 'utf8') })
  const { errors = [], contracts } = JSON.parse(require('solc').compile(input, { import: load }))
  const own = errors.filter((error) => error.severity === 'error' || names.includes(error.sourceLocation?.file))
  if (own.length) throw new Error(own.map((error) => error.formattedMessage).join('\n'))
  const all = names.flatMap((name) => Object.entries(contracts[name]))
  const compiled = Object.fromEntries(
    all.map(([name, { abi, evm }]) => [name, { abi, bytecode: `0x${evm.bytecode.object}` }]),
  )
  mkdirSync(join(root, 'target/contracts'), { recursive: true })
  writeFileSync(cached, JSON.stringify(compiled))
  return compiled
}
