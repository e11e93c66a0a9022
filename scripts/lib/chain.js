// A local chain on loopback, with the contracts deployed: for `npm start -- --paid`, the example and the tests.

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { createWalletClient, getAddress, getContractAddress, http, publicActions, toHex } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { foundry } from 'viem/chains'
import { compileContracts } from './contracts.js'
import { root } from './shell.js'

/** One Safebux. */
export const SBX = 10n ** 18n

/** The package's own launcher would stand between a signal and the chain. */
const ANVIL = join(
  root,
  `node_modules/@foundry-rs/anvil-${process.platform}-${process.arch.replace('x64', 'amd64')}/bin`,
  process.platform === 'win32' ? 'anvil.exe' : 'anvil',
)

async function startAnvil(flags) {
  const anvil = spawn(ANVIL, ['--host', '127.0.0.1', '--port', '0', '--accounts', '2', ...flags], {
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  const closed = once(anvil, 'close')
  const kill = () => anvil.kill()
  process.once('exit', kill)
  for await (const line of createInterface(anvil.stdout)) {
    const address = line.match(/^Listening on (\S+)/)?.[1]
    if (!address) continue
    // It logs every request, and would stall on a full pipe.
    setImmediate(() => anvil.stdout.resume())
    const stop = async () => {
      process.off('exit', kill)
      kill()
      await closed
    }
    return { url: `http://${address}`, stop }
  }
  throw new Error('anvil did not start')
}

/** With `state`, the chain is kept in that file, and goes on from it. Times are in seconds, and `fee` in hundredths of a percent. */
export async function startChain({
  state,
  fee = 100n,
  minimum = 100n * SBX,
  bond = SBX,
  window = 3600n,
  term = 86_400n,
} = {}) {
  const compiled = compileContracts()
  const { url, stop } = await startAnvil(state ? ['--state', state, '--state-interval', '1'] : [])
  const client = createWalletClient({ chain: foundry, transport: http(url), pollingInterval: 20 }).extend(publicActions)
  // The node signs for these two itself.
  const [bank, visitor] = await client.getAddresses()
  const treasury = getAddress(`0x${'7e'.repeat(20)}`)

  const mined = async (sent) => {
    const receipt = await client.waitForTransactionReceipt({ hash: await sent })
    if (receipt.status !== 'success') throw new Error('a transaction reverted')
    return receipt
  }
  let nonce = 0n
  const deploy = async (name, ...args) => {
    const [{ abi }, address] = [compiled[name], getContractAddress({ from: bank, nonce: nonce++ })]
    if (!(await client.getCode({ address })))
      await mined(client.deployContract({ ...compiled[name], args, account: bank }))
    return {
      address,
      abi,
      read: (functionName, ...args) => client.readContract({ address, abi, functionName, args }),
      // Tried first, so that a refusal comes with its reason.
      write: (account, functionName, ...args) =>
        mined(
          client
            .simulateContract({ address, abi, functionName, args, account })
            .then(({ request }) => client.writeContract(request)),
        ),
    }
  }
  const token = await deploy('Safebux', 10n ** 9n * SBX)
  const rail = await deploy('PaymentRail', token.address, treasury, fee)
  const stakes = await deploy('Stakes', token.address, treasury, minimum, bond, window, term)

  /** Gives an account gas, tops it up to so many tokens, and has it approve the rail for those. */
  async function fund(account, amount, allowance = amount) {
    const address = account.address ?? account
    await client.request({ method: 'anvil_setBalance', params: [address, toHex(100n * SBX)] })
    const lacking = amount - (await token.read('balanceOf', address))
    if (lacking > 0n) await token.write(bank, 'transfer', address, lacking)
    if (allowance > 0n) await token.write(account, 'approve', rail.address, allowance)
  }

  /** Funds a Jet's account, and returns the flags that make it a paid one. */
  async function jetFlags(key, keyFile, { serve, store }, float = 1000n * SBX) {
    await fund(privateKeyToAccount(key), float, 0n)
    writeFileSync(keyFile, key, { mode: 0o600 })
    const flags = {
      'chain-rpc': url,
      'chain-id': foundry.id,
      rail: rail.address,
      token: token.address,
      stakes: stakes.address,
      'wallet-key': keyFile,
      'price-serve': serve,
      'price-store': store,
    }
    return Object.entries(flags).flatMap(([name, value]) => [`--${name}`, String(value)])
  }

  return { url, id: foundry.id, stop, client, bank, visitor, treasury, token, rail, stakes, fund, jetFlags }
}
