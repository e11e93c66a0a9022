// Three browsers, each on a network of its own, with a Jet on the router between them. The third can reach only the Jet.
// It runs in a network namespace of its own, so none of this touches the machine. It prints what each viewer read.

import { execFileSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Cloud, generateRoot } from 'safecloud-wasm'
import { binary } from '../../scripts/lib/build.js'
import { findProgram } from '../../scripts/lib/system.js'
import { launch } from './browser.js'
import { startProcess } from './processes.js'
import { defer, MiB, noise, scoped, temporaryFolder, until } from './util.js'

const [ROUTER, BYTES] = ['10.77.0.1', noise(6 * MiB)]
const JET = `http://${ROUTER}:8787`
const run = (command) => execFileSync('sh', ['-ec', command])

async function viewerOn(t, number) {
  const { pid } = await startProcess(t, 'unshare', ['--net', 'sh', '-c', 'echo made; exec sleep 600'], /made/)
  const [inside, network] = [`nsenter --target ${pid} --net`, `10.77.${number}`]
  run(`ip link add to${number} type veth peer name uplink netns ${pid}
    ip address add ${network}.1/24 dev to${number}; ip link set to${number} up
    ${inside} sh -ec 'ip link set lo up; ip address add ${network}.2/24 dev uplink; ip link set uplink up
      ip route add default via ${network}.1'`)
  const executablePath = join(temporaryFolder(t), 'chromium')
  writeFileSync(executablePath, `#!/bin/sh\nexec ${inside} ${findProgram('chromium')} "$@"`, { mode: 0o755 })
  const args = [
    `--unsafely-treat-insecure-origin-as-secure=${JET}`,
    `--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE ${ROUTER}`,
  ]
  const page = await (await launch(t, { executablePath, args })).open(`${JET}/healthz`)
  await page.evaluate(async () => {
    const { Cloud, Drop } = await import('/sdk/index.js')
    window.drop = await Drop.start({ jet: location.origin, direct: true })
    window.cloud = await Cloud.connect({ jet: location.origin, direct: true, drop })
  })
  return page
}

async function read(link) {
  const digest = await crypto.subtle.digest('SHA-256', await (await cloud.fetch(link)).arrayBuffer())
  return { digest: new Uint8Array(digest).toHex(), ...cloud.traffic }
}

await scoped(async (t) => {
  run(`ip link set lo up; ip address add ${ROUTER}/32 dev lo; echo 1 > /proc/sys/net/ipv4/ip_forward
    ip rule add iif to3 blackhole`)
  await startProcess(
    t,
    binary,
    ['jet', '--listen', `${ROUTER}:8787`, '--data', temporaryFolder(t), '--open'],
    /listening on/,
  )
  const owner = await Cloud.connect({ jet: JET, root: generateRoot() })
  defer(t, () => owner.close())
  const [link, reads] = [await owner.share(await owner.grant(await owner.store(BYTES))), []]
  for (const number of [1, 2, 3]) {
    const page = await viewerOn(t, number)
    reads.push(await page.evaluate(read, link))
    await until(async () => (await page.evaluate(() => drop.stats())).bytes >= BYTES.length)
  }
  console.log(JSON.stringify(reads))
})
