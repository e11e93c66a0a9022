import { generateRoot } from '../pkg/dist/node.js'
import { connect, ownerOnJet } from '../tests/support/cloud.js'
import { assertBytes, KiB, MiB, noise } from '../tests/support/util.js'
import { plot, table } from './lib/report.js'

const SIZE = 16 * MiB
const VERSIONS = 8

/** The same places in every run. */
const place = (bytes, number) => noise(4, number).readUInt32LE() % (bytes.length - 4 * KiB)
const insert = (bytes, at, number) => Buffer.concat([bytes.subarray(0, at), noise(100, number), bytes.subarray(at)])

/** Each turns one version into the next. */
const CHANGES = {
  'Uploaded again': (bytes) => bytes,
  '1 MiB appended': (bytes, number) => Buffer.concat([bytes, noise(MiB, number)]),
  '4 KiB edited in 3 places': (bytes, number) => {
    const edited = Buffer.from(bytes)
    for (const offset of [0, 50, 100]) noise(4 * KiB, number).copy(edited, place(bytes, number + offset))
    return edited
  },
  '100 bytes inserted anywhere': (bytes, number) => insert(bytes, place(bytes, number), number),
  '100 bytes inserted at the start': (bytes, number) => insert(bytes, 0, number),
}

export default async function dedup(t) {
  const [{ jet, cloud }, rows] = [await ownerOnJet(t), []]
  async function shareSent(change, seed, nextCloud, isVersion) {
    let bytes = noise(SIZE, seed)
    let [file, offered, sent] = [await cloud.store(bytes), 0, 0]
    for (let number = 1; number <= VERSIONS; number++) {
      const owner = await nextCloud()
      bytes = change(bytes, number)
      file = await owner.store(bytes, isVersion ? { versionOf: file } : {})
      await assertBytes(owner.fetch(file), bytes)
      offered += bytes.length
      sent += file.sent.bytes
    }
    return (100 * sent) / offered
  }
  let seed = 200
  for (const [label, change] of Object.entries(CHANGES))
    rows.push([
      label,
      await shareSent(change, seed++, () => cloud, true),
      await shareSent(change, seed++, () => cloud, false),
    ])
  const strangers = await shareSent(
    (bytes) => bytes,
    seed,
    () => connect(t, jet, { root: generateRoot() }),
    false,
  )
  table(
    'Of 8 later versions of a 16 MiB file, the share that is sent and stored, in percent',
    ['Each is', 'With versionOf', 'Without'],
    [...rows, ['Uploaded by another owner', 'Refused', strangers]],
  )
  await plot('dedup', 'Percent sent', ['', 'With versionOf', 'Without'], rows)
}
