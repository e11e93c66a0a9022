// A shared drive, and its members.

import { generateRoot } from 'safecloud-wasm'
import { connect } from './cloud.js'
import { startJet } from './processes.js'
import { until } from './util.js'

/** A new root on a Jet. */
export async function person(t, jet, options) {
  const root = generateRoot()
  return { root, cloud: await connect(t, jet, { root, ...options }) }
}

/** A new root that joins an admin's drive. */
export async function newcomer(t, jet, admin, role, name = role, options = {}) {
  const [joiner, link] = [await person(t, jet, options), await admin.drive.invite({ role })]
  return { ...joiner, link, drive: await joiner.cloud.join(link, { name }) }
}

/** A drive's maker, and a member for each of these roles. */
export async function teamOn(t, jet, roles = ['write', 'read']) {
  const admin = await person(t, jet)
  admin.drive = await admin.cloud.createDrive({ name: 'Team', memberName: 'maker' })
  const members = [admin]
  for (const role of roles) members.push(await newcomer(t, jet, admin, role))
  return members
}

export async function team(t, flags) {
  const jet = await startJet(t, flags)
  const [admin, writer, reader] = await teamOn(t, jet)
  return { jet, admin, writer, reader }
}

/** The same drive, on a device of that member's that has seen nothing yet. */
export const newDevice = async (t, jet, { root, drive }, options) =>
  (await connect(t, jet, { root, ...options })).openDrive(drive.id)

export const rolesOf = async (drive) => (await drive.members()).map(({ name, role }) => `${name}: ${role}`)

/** Counts a drive's events of one type. */
export function countOf(drive, type) {
  const events = { count: 0, until: (count) => until(() => events.count >= count) }
  drive.addEventListener(type, () => events.count++)
  return events
}

/** Whether a Cloud's frame adds a change to a drive's roster. */
export const isRosterChange = (frame) => frame.includes('SMQ\x01\x01')
