import { randomBytes } from 'node:crypto'
import { entriesOf } from '../tests/support/drives.js'
import { startLine } from '../tests/support/line.js'
import { startJet } from '../tests/support/processes.js'
import { newDevice, person, teamOn } from '../tests/support/teams.js'
import { table } from './lib/report.js'
import { FAR, medianTrips, numbers, timed } from './lib/trips.js'

async function fill(drive, count) {
  for (let done = 0; done < count; done += 1000)
    await Promise.all(numbers(1000).map((number) => drive.put(`${done}/${number}`, randomBytes(1000))))
}

async function roundTrips(t, jet, admin, size) {
  const line = await startLine(t, jet, FAR)
  const join = async () => {
    const [{ cloud }, link] = [await person(t, line), await admin.drive.invite({ role: 'write' })]
    let joined
    const time = await timed(async () => {
      joined = await cloud.join(link)
    })
    await joined.leave()
    return time
  }
  const puts = (drive) => medianTrips(21, (round) => timed(() => drive.put(`far/${round}`, randomBytes(1000))))
  return [
    [`Round trips to join ${size}`, await medianTrips(5, join), 8],
    ['For a put there', await puts(await newDevice(t, line, admin)), ''],
    ['For a put in a private drive', await puts(await (await person(t, line)).cloud.drive('bench')), ''],
  ]
}

export default async function members(t) {
  const jet = await startJet(t)
  const [admin] = await teamOn(t, jet)
  const own = await admin.cloud.drive('bench')
  const rows = await roundTrips(t, jet, admin, 'a drive of 3 members')
  const writing = (await timed(() => fill(admin.drive, 20_000))) / (await timed(() => fill(own, 20_000)))
  const listing = (await timed(() => entriesOf(admin.drive))) / (await timed(() => entriesOf(own)))
  rows.push(['Time to write 20,000 entries, over a private drive', writing, ''], ['To list them', listing, ''])

  const link = await admin.drive.invite({ role: 'write', uses: 996 })
  for (const number of numbers(996)) {
    const { cloud } = await person(t, jet)
    await cloud.join(link, { name: `member ${number}` }).finally(() => cloud.close())
  }
  rows.push(...(await roundTrips(t, jet, admin, 'as the 1,000th, among 20,000 entries')))
  await (await person(t, jet)).cloud.join(await admin.drive.invite({ role: 'read' }))
  const [all, blocks] = [await admin.drive.members(), await jet.metric('stored_bytes_total')]
  rows.push(
    [`Seconds to remove one of ${all.length}`, (await timed(() => admin.drive.removeMember(all[500]))) / 1000, 2],
    ['kB of content that it sends again', ((await jet.metric('stored_bytes_total')) - blocks) / 1000, ''],
    ['Seconds for a new device to open that drive', (await timed(() => newDevice(t, jet, admin))) / 1000, ''],
  )
  table('A shared drive', ['What', 'Measured', 'Target'], rows)
}
