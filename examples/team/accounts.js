// The whole back end. It keeps each account's locked roots, and hands out upload passes. It can open nothing.

import { createHash, createHmac } from 'node:crypto'

const [QUOTA, PASS_SECONDS, MAX_BODY, MAX_ACCOUNTS, MAX_WAYS_IN] = [1e9, 12 * 3600, 2048, 10_000, 10]

function pass(name, token) {
  const part = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
  const signed = `${part({ alg: 'HS256' })}.${part({ sub: name, quota: QUOTA, exp: Math.floor(Date.now() / 1000) + PASS_SECONDS })}`
  return `${signed}.${createHmac('sha256', token).update(signed).digest('base64url')}`
}

async function bodyOf(request) {
  let body = ''
  for await (const piece of request.setEncoding('utf8')) {
    body += piece
    if (body.length > MAX_BODY) throw new Error('The request is too long')
  }
  const fields = JSON.parse(body)
  if (
    !/^[\p{L}\p{N} ._-]{1,40}$/u.test(fields.name ?? '') ||
    Object.values(fields).some((it) => typeof it !== 'string')
  )
    throw new Error('A name has up to 40 letters, digits, spaces, dots and hyphens')
  return fields
}

/** A real app keeps these in its database, and limits how often a name is tried. */
export function accountRoutes(jet, token) {
  /** By name: each locked root, by the hash of the proof that asks for it. */
  const accounts = new Map()
  const hash = (proof) => createHash('sha256').update(proof).digest('hex')
  const signIn = ({ name, proof }) => {
    const locked = accounts.get(name)?.get(hash(proof))
    if (!locked) throw new Error('The name, the password or the passkey is wrong')
    return { locked, jet, token: pass(name, token) }
  }
  const signUp = ({ name, proof, locked }) => {
    if (accounts.has(name) || accounts.size >= MAX_ACCOUNTS) throw new Error('That name is taken')
    if (locked) accounts.set(name, new Map([[hash(proof), locked]]))
    return signIn({ name, proof })
  }
  const addWayIn = ({ name, proof, newProof, locked }) => {
    signIn({ name, proof })
    if (accounts.get(name).size >= MAX_WAYS_IN) throw new Error('This account has too many passkeys')
    accounts.get(name).set(hash(newProof), locked)
    return {}
  }
  const route = (handle) => async (request, response) => {
    const answer = await bodyOf(request)
      .then(handle)
      .catch(({ message }) => ({ problem: message }))
    response.writeHead(answer.problem ? 400 : 200, { 'content-type': 'application/json' }).end(JSON.stringify(answer))
  }
  return { '/sign-in': route(signIn), '/sign-up': route(signUp), '/ways-in': route(addWayIn) }
}
