import assert from 'node:assert/strict'
import { cpSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { connect, ownerOnJet } from './cloud.js'
import { ifPresent, noise, temporaryFolder, until } from './util.js'

/** A Jet, and one drive on two devices. */
export async function twoDevices(t, flags) {
  const { jet, root, cloud } = await ownerOnJet(t, flags)
  const other = await connect(t, jet, { root })
  return { jet, root, cloud, other, a: await cloud.drive('test'), b: await other.drive('test') }
}

export async function entriesOf(drive, options) {
  const entries = []
  for await (const entry of drive.list(options)) entries.push(entry)
  return entries
}

export const pathsOf = async (drive, options) => (await entriesOf(drive, options)).map(({ path }) => path)
export const textAt = async (drive, path) => (await drive.get(path)).text()

/** Every path with its text. */
export async function contentsOf(drive) {
  return Object.fromEntries(
    await Promise.all((await pathsOf(drive)).map(async (path) => [path, await textAt(drive, path)])),
  )
}

export async function untilContents(drive, expected) {
  let last
  const look = async () => {
    last = await contentsOf(drive).catch((error) => error)
    return isDeepStrictEqual(last, expected)
  }
  await until(look).catch(() => assert.deepEqual(last, expected))
}

/** Whether a Cloud's frame appends a record to a drive's log. */
export const isAppend = (frame) => frame.includes('SLQ\x01\x02')

/** A drive's deleted files stay for a grace, which is no longer than an upload's time. */
export const SHORT_GRACE = ['--upload-ttl', '1s']

export async function untilEmpty(jet) {
  await jet.restart(SHORT_GRACE)
  await until(() => jet.blocks().length === 0)
}

/** Content that is too large to go in a commit. */
export const large = (text) => text.padEnd(70_000)

export const numbered = (count, prefix = '') =>
  Array.from({ length: count }, (_, index) => prefix + String(index).padStart(5, '0'))

/** Makes a checkpoint that holds all that came before. With no page lost, accepting loss gives up nothing. */
export const checkpoint = (drive) => drive.acceptLoss()

/** The `detail` of each change, as it comes. */
export function changesOf(drive) {
  const changes = []
  drive.addEventListener('change', ({ detail }) => changes.push(detail))
  return changes
}

/** Metadata of which few entries fill a page, so that a small drive is a deep tree. */
export const BULKY = { padding: 'x'.repeat(3000) }

/** Puts ever smaller entries, until the Jet takes not even a file of one byte. */
export async function fillToTheBrim(cloud, drive, largest = 200_000) {
  const fits = (storing) =>
    storing.then(
      () => true,
      ({ code }) => assert.equal(code, 'quota'),
    )
  let count = 0
  for (let size = largest; size > 0; size >>= 4) while (await fits(drive.put(`filler ${++count}`, noise(size, count))));
  while (await fits(cloud.store(`filler ${++count}`)));
}

/** A Jet's folder, as a snapshot of the file system would have it. */
export function copyOf(t, jet) {
  const copy = temporaryFolder(t)
  process.kill(jet.pid(), 'SIGSTOP')
  // Each thread first ends the system call that it is in.
  const threads = `/proc/${jet.pid()}/task`
  const stateOf = (thread) => ifPresent(() => readFileSync(join(threads, thread, 'stat'), 'utf8').split(') ')[1][0])
  while (ifPresent(() => readdirSync(threads))?.some((thread) => /[RSD]/.test(stateOf(thread) ?? '')));
  cpSync(jet.data, copy, { recursive: true })
  process.kill(jet.pid(), 'SIGCONT')
  return copy
}
