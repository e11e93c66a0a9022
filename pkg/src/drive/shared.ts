import type { SharedHandle } from '#bindings'
import * as check from '../arguments.js'
import type { SafecloudError } from '../errors.js'
import type { Abortable } from '../types.js'
import { wellFormed } from './changes.js'
import { type DriveContext, OpenDrive } from './drive.js'
import type { Invitation, InviteOptions, Member, Role, SharedDrive } from './members.js'

const idOf = (member: string | Member): string => wellFormed(typeof member === 'string' ? member : member?.id, 'member')

/** A Cloud has one object for each drive, which remembers what it has seen. */
export function adoptDrive(handle: SharedHandle, open: Map<string, SharedDrive>, cloud: DriveContext): SharedDrive {
  const known = open.get(handle.id()) as OpenSharedDrive | undefined
  if (known) handle.free()
  const drive = known?.resume() ?? new OpenSharedDrive(handle, cloud)
  open.set(drive.id, drive)
  return drive
}

class OpenSharedDrive extends OpenDrive implements SharedDrive {
  readonly id: string
  readonly name: string
  readonly member: string
  readonly #handle: SharedHandle
  readonly #cloud: DriveContext

  constructor(handle: SharedHandle, cloud: DriveContext) {
    super(handle.drive(), cloud)
    this.id = handle.id()
    this.name = handle.name()
    this.member = handle.member()
    this.#handle = handle
    this.#cloud = cloud
  }

  get role(): Role | undefined {
    return this.isEnded ? undefined : this.#handle.role()
  }

  get isContested(): boolean {
    return this.#handle.isContested()
  }

  /** Carries on, since this root is a member, perhaps again. */
  resume(): this {
    if (!this.isEnded) return this
    this.isEnded = false
    this.tell(new Event('reset'))
    return this
  }

  async members(options?: Abortable): Promise<Member[]> {
    return this.run(check.callOptions(options).signal, (cancel) => this.#handle.members(cancel))
  }

  async invite(options: InviteOptions): Promise<string> {
    const { role, expires, uses, viewer, signal } = check.callOptions(options, 'role', 'expires', 'uses', 'viewer')
    const terms = {
      ...check.grantTerms({ expires }),
      role: check.text(role, 'role'),
      uses: check.whole(uses, 'uses'),
      viewer: viewer === undefined ? this.#cloud.jet() : check.url(viewer, 'viewer'),
    }
    return this.run(signal, (cancel) => this.#handle.invite(terms, cancel))
  }

  async invitations(options?: Abortable): Promise<Invitation[]> {
    const open = await this.run(check.callOptions(options).signal, (cancel) => this.#handle.invitations(cancel))
    return open.map(({ expires, link, ...rest }) => ({
      ...rest,
      ...(expires !== undefined && { expires: new Date(expires) }),
      ...(link !== undefined && { link }),
    }))
  }

  async uninvite(invitation: string | URL | Invitation, options?: Abortable): Promise<void> {
    const { text } = check.reference(invitation as string)
    await this.run(check.callOptions(options).signal, (cancel) => this.#handle.uninvite(text, cancel))
  }

  async setRole(member: string | Member, role: Role, options?: Abortable): Promise<void> {
    await this.run(check.callOptions(options).signal, (cancel) =>
      this.#handle.setRole(idOf(member), check.text(role, 'role') ?? '', cancel),
    )
  }

  async removeMember(member: string | Member, options?: Abortable): Promise<void> {
    await this.run(check.callOptions(options).signal, (cancel) => this.#handle.remove(idOf(member), cancel))
    if (!this.#handle.role()) this.#end()
  }

  async leave(options?: Abortable): Promise<void> {
    await this.run(check.callOptions(options).signal, (cancel) => this.#handle.leave(cancel))
    this.#end()
  }

  async destroy(options?: Abortable): Promise<void> {
    await this.run(check.callOptions(options).signal, (cancel) => this.#handle.destroy(cancel))
    this.#end()
  }

  protected override async run<T>(...given: [AbortSignal | undefined, (cancel: Promise<void>) => Promise<T>]) {
    const isRevoked = (thrown: unknown) => (thrown as SafecloudError).code === 'revoked'
    const look = () => super.run(given[0], (cancel) => this.#handle.members(cancel))
    // It may have joined again on another device.
    if (this.isEnded) await look().then(() => this.resume())
    try {
      return await super.run(...given)
    } catch (thrown) {
      // What is revoked may be something else, such as an entry of another drive.
      if (isRevoked(thrown) && !this.isEnded && (await look().then(() => false, isRevoked))) this.#end()
      throw thrown
    }
  }

  #end(): void {
    if (this.isEnded) return
    this.isEnded = true
    this.tell(new Event('revoked'))
  }
}
