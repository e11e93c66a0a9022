// Signing in. The server keeps the root locked, and never sees what unlocks it.

import { Cloud, generateRoot, lockRoot, rootFromPasskey, unlockRoot } from './sdk/index.js'

async function post(path, fields) {
  const answer = await (await fetch(path, { method: 'POST', body: JSON.stringify(fields) })).json()
  if (answer.problem) throw new Error(answer.problem)
  return answer
}

/** What the server gets in place of the password or the passkey's root. It is as slow to guess from as the locked root. */
async function proofOf(name, { password, key }) {
  const bytes = (text) => new TextEncoder().encode(text.normalize())
  const secret = await crypto.subtle.importKey('raw', bytes(password ?? key), 'PBKDF2', false, ['deriveBits'])
  const stretching = { name: 'PBKDF2', hash: 'SHA-256', salt: bytes(`team sign-in ${name}`), iterations: 600_000 }
  return btoa(String.fromCharCode(...new Uint8Array(await crypto.subtle.deriveBits(stretching, secret, 256))))
}

/** `lock` is `{ password }`, or `{ key }` for a passkey. */
export async function signIn(name, lock, isNew) {
  const proof = await proofOf(name, lock)
  const { locked, jet, token } = isNew
    ? await post('sign-up', { name, proof, locked: await lockRoot(generateRoot(), lock) })
    : await post('sign-in', { name, proof })
  const root = await unlockRoot(locked, lock)
  const addPasskey = async () => {
    const key = await rootFromPasskey({ create: true, name })
    await post('ways-in', {
      name,
      proof,
      newProof: await proofOf(name, { key }),
      locked: await lockRoot(root, { key }),
    })
  }
  return { name, cloud: await Cloud.connect({ jet, root, token }), addPasskey }
}
