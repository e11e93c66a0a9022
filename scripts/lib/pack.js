import { copyFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { binary } from './build.js'
import { root, run } from './shell.js'

/** Makes both tarballs from what is built, and returns their paths. */
export function pack(destination) {
  const { name, version, license, engines } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
  const jet = {
    name: 'safecloud-jet',
    description: 'The Safecloud server, with its example page and the SDK built in',
    ...{ version, license, engines, type: 'module' },
    bin: { 'safecloud-jet': 'run.js' },
    os: [process.platform],
    cpu: [process.arch],
  }
  const stage = join(root, 'target/safecloud-jet')
  rmSync(stage, { recursive: true, force: true })
  mkdirSync(stage)
  writeFileSync(join(stage, 'package.json'), JSON.stringify(jet, null, 2))
  const files = [binary, ...['pkg/jet/run.js', 'LICENSE-APACHE', 'LICENSE-MIT'].map((file) => join(root, file))]
  for (const file of files) copyFileSync(file, join(stage, basename(file)))

  for (const cwd of [root, stage]) run('npm', ['pack', '--silent', '--pack-destination', destination], { cwd })
  return { sdk: join(destination, `${name}-${version}.tgz`), jet: join(destination, `${jet.name}-${version}.tgz`) }
}
