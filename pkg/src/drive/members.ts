import type { TypedEventTarget } from '../platform/types.js'
import type { Abortable, Duration } from '../types.js'
import type { DriveCalls, DriveEventMap } from './types.js'

/** A reader reads all of a drive. A writer also changes it and makes links. An admin also changes its members. */
export type Role = 'read' | 'write' | 'admin'

/** A root in a shared drive: a person, a device or a server. */
export interface Member {
  /** What an entry's `author` holds. It is the same for one root in every drive, and is no secret. */
  id: string
  /** What it called itself when it came in. Nobody has checked that. */
  name: string
  role: Role
}

/** A shared drive that a root is a member of. */
export interface DriveInfo {
  /** What `openDrive` takes. It holds no secret. */
  id: string
  name: string
  role: Role
}

export interface CreateDriveOptions extends Abortable {
  /** The drive's name, in at most 255 bytes. */
  name?: string | undefined
  /** Its maker's name as a member. */
  memberName?: string | undefined
}

export interface JoinOptions extends Abortable {
  /** The new member's name, in at most 255 bytes. */
  name?: string | undefined
}

export interface InviteOptions extends Abortable {
  role: Role
  /** By default in 7 days. */
  expires?: Date | Duration | undefined
  /** How many may join by it, up to 1,000. By default one. */
  uses?: number | undefined
  /** The page that opens the link. By default the Jet's own. */
  viewer?: string | URL | undefined
}

/** An invitation that somebody could still join by. */
export interface Invitation {
  id: string
  /** The admin that made it. */
  author: string
  role: Role
  /** How many more may join by it. */
  uses: number
  expires?: Date
  /** Only its author has this. */
  link?: string
}

export interface SharedDriveEventMap extends DriveEventMap {
  /** Its members, their roles or its invitations may have changed. */
  members: Event
  /** This root was removed or has left, or the drive was destroyed. Calls fail with `revoked` until it joins again. */
  revoked: Event
}

/** A drive with members. A call that this member's role does not allow fails with `denied`. */
export interface SharedDrive extends DriveCalls, TypedEventTarget<SharedDriveEventMap> {
  readonly id: string
  readonly name: string
  /** This root's id as a member. */
  readonly member: string
  /** This root's role, as of the last call or event. It has none once it is out. */
  readonly role: Role | undefined
  /** True if the members changed on two sides of a fork, and a removal, a role or a joining had to be set aside. */
  readonly isContested: boolean
  /** In the order in which they came in. */
  members(options?: Abortable): Promise<Member[]>
  /** A link with which anyone can join, though no member is online. Its secret is in the fragment. */
  invite(options: InviteOptions): Promise<string>
  /** Oldest first. */
  invitations(options?: Abortable): Promise<Invitation[]>
  /** Withdraws an invitation. Those who have joined by it stay. */
  uninvite(invitation: string | URL | Invitation, options?: Abortable): Promise<void>
  /** The last admin cannot take a lower role. */
  setRole(member: string | Member, role: Role, options?: Abortable): Promise<void>
  /** Ends a member's access, its links and all open invitations. What is written from now on has keys that it never had. */
  removeMember(member: string | Member, options?: Abortable): Promise<void>
  /** Takes this root out. That too withdraws all open invitations. The last admin cannot leave. */
  leave(options?: Abortable): Promise<void>
  /** Deletes the drive and all that is in it, for every member and for good. */
  destroy(options?: Abortable): Promise<void>
}
