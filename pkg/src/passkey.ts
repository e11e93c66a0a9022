import * as check from './arguments.js'
import { SafecloudError } from './errors.js'
import { printRoot } from './root.js'
import type { Abortable } from './types.js'

export interface PasskeyOptions extends Abortable {
  /** Makes a new passkey, and so a new root. Otherwise the person picks one that they have. */
  create?: boolean | undefined
  /** What the person's password manager calls a new one. By default the site's name. */
  name?: string | undefined
  /** The domain that it belongs to. By default the page's own. */
  rpId?: string | undefined
}

/**
 * A root from a passkey's PRF, so that a synced passkey opens the same files on every device. Call it from a click.
 * It fails with `unsupported` where there is no PRF, and with `denied` if the person cancels.
 */
export async function rootFromPasskey(options?: PasskeyOptions): Promise<string> {
  const { create, name, rpId, signal } = check.callOptions(options, 'create', 'name', 'rpId')
  const label = check.text(name, 'name') ?? globalThis.location?.hostname
  const random = () => crypto.getRandomValues(new Uint8Array(32))
  // An authenticator's PRF is another without user verification.
  const userVerification = 'required' as const
  const shared = {
    challenge: random(),
    extensions: { prf: { eval: { first: new TextEncoder().encode('safecloud.root.v1') } } },
  }
  const prfOf = (made: Credential | null) => (made as PublicKeyCredential).getClientExtensionResults().prf
  const isNew = check.flag(create, 'create')
  try {
    const made = isNew
      ? await navigator.credentials.create({
          signal,
          publicKey: {
            ...shared,
            rp: { id: rpId, name: label },
            // Under an id that is in use, it would replace that passkey, and with it a root.
            user: { id: random(), name: label, displayName: label },
            pubKeyCredParams: [-7, -8, -257].map((alg) => ({ type: 'public-key', alg })),
            authenticatorSelection: { residentKey: 'required', userVerification },
          },
        })
      : null
    let prf = made && prfOf(made)
    // Many authenticators give a value only when they are asked again.
    if (!made || (prf?.enabled && !prf.results)) {
      const allowCredentials = made ? [{ type: 'public-key' as const, id: (made as PublicKeyCredential).rawId }] : []
      prf = prfOf(
        await navigator.credentials.get({ signal, publicKey: { ...shared, rpId, userVerification, allowCredentials } }),
      )
    }
    const secret = check.bytes(prf?.results?.first)
    if (secret?.length !== 32) throw new TypeError('no PRF')
    return printRoot(secret)
  } catch (cause) {
    if (signal?.aborted) throw new SafecloudError('aborted', 'the call was aborted', { cause })
    if (Object(cause).name === 'NotAllowedError')
      throw new SafecloudError('denied', 'no passkey was given: try again', { cause })
    throw new SafecloudError(
      'unsupported',
      'a root needs a passkey with PRF, on HTTPS under a domain name: use generateRoot',
      { cause },
    )
  }
}
