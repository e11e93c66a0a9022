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
 * A new passkey is used once before its root is given, so the person is asked twice.
 * It fails with `unsupported` where there is no PRF, and with `denied` if the person cancels.
 */
export async function rootFromPasskey(options?: PasskeyOptions): Promise<string> {
  const { create, name, rpId, signal } = check.callOptions(options, 'create', 'name', 'rpId')
  const label = check.text(name, 'name') ?? globalThis.location?.hostname
  const random = () => crypto.getRandomValues(new Uint8Array(32))
  // An authenticator's PRF is another without user verification.
  const userVerification = 'required' as const
  const shared = () => ({
    challenge: random(),
    extensions: { prf: { eval: { first: new TextEncoder().encode('safecloud.root.v1') } } },
  })
  const signIn = async (allowCredentials: PublicKeyCredentialDescriptor[]) => {
    const publicKey = { ...shared(), rpId, userVerification, allowCredentials }
    const root = rootOf(given(await navigator.credentials.get({ signal, publicKey })))
    if (!root) throw new TypeError('the passkey has no PRF')
    return root
  }
  const isNew = check.flag(create, 'create')
  try {
    if (!isNew) return await signIn([])
    const made = given(
      await navigator.credentials.create({
        signal,
        publicKey: {
          ...shared(),
          rp: { id: rpId, name: label },
          // Under an id that is in use, it would replace that passkey, and with it a root.
          user: { id: random(), name: label, displayName: label },
          pubKeyCredParams: [-7, -8, -257].map((alg) => ({ type: 'public-key', alg })),
          authenticatorSelection: { residentKey: 'required', userVerification },
        },
      }),
    )
    // Only `get` can bring a root back. At creation, authenticators give no value, or another, or deny having a PRF.
    const onlyIt = [{ type: 'public-key' as const, id: bytesOf(made.rawId) ?? made.rawId }]
    const [announced, root] = [rootOf(made), await signIn(onlyIt)]
    if (announced && announced !== root && (await signIn(onlyIt)) !== root)
      throw new TypeError("the passkey's PRF gives another value each time")
    return root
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

function given(credential: Credential | null): PublicKeyCredential {
  if (!credential) throw new DOMException('no credential', 'NotAllowedError')
  return credential as PublicKeyCredential
}

function rootOf(credential: PublicKeyCredential): string | undefined {
  const secret = bytesOf(credential.getClientExtensionResults?.()?.prf?.results?.first)
  return secret?.length === 32 ? printRoot(secret) : undefined
}

/** A password manager's extension answers in place of the browser, and its bytes may have passed through JSON. */
function bytesOf(value: unknown): Uint8Array<ArrayBuffer> | undefined {
  if (typeof value === 'string') return fromBase64Url(value)
  const view = check.bytes(value)
  if (view) return new Uint8Array(view)
  const entries = Object.entries(Object(value) as Record<string, number>)
  const isBytes = entries.every(([key, byte], index) => key === String(index) && byte === (byte & 0xff))
  return isBytes && entries.length > 0 ? Uint8Array.from(entries, ([, byte]) => byte) : undefined
}

function fromBase64Url(text: string): Uint8Array<ArrayBuffer> | undefined {
  try {
    return Uint8Array.from(atob(text.replaceAll('-', '+').replaceAll('_', '/')), (byte) => byte.charCodeAt(0))
  } catch {
    return undefined
  }
}
