import { Cloud, generateRoot } from 'safecloud-wasm'
import { randomBytes } from './common.js'

const CHUNK = 16 << 10
let [cloud, file] = []

export async function store(jet, chunks) {
  cloud = await Cloud.connect({ jet, root: generateRoot() })
  file = await cloud.store(new Uint8Array(chunks * CHUNK), { chunkSize: CHUNK })
}

/** The mean over ranges of this length that start anywhere. */
export async function byKeyTree(length, repeats) {
  const starts = Array.from({ length: repeats }, () => Math.floor(Math.random() * (file.tracks[0].chunks - length)))
  const [started, grants] = [performance.now(), []]
  for (const start of starts) grants.push(await cloud.grant(file, { scopes: [{ chunks: [start, start + length] }] }))
  const time = (performance.now() - started) / repeats
  // A grant's text is base32, and one for a single chunk has two keys, one of them for the description.
  const bytes = (grant) => (grant.length * 5) / 8
  const single = bytes(await cloud.grant(file, { scopes: [{ chunks: [0, 1] }] }))
  const mean = (of) => grants.reduce((sum, grant) => sum + of(grant), 0) / repeats
  return {
    time,
    bytes: mean(bytes),
    keys: mean((grant) => 1 + Math.round((bytes(grant) - single) / 32)),
    fixed: single - 32,
  }
}

/** The baseline derives one key for each chunk with WebCrypto's HKDF, and signs nothing. */
export async function byChunkKeys(length, repeats) {
  const [root, started] = [
    await crypto.subtle.importKey('raw', randomBytes(32), 'HKDF', false, ['deriveBits']),
    performance.now(),
  ]
  const derive = (_, index) =>
    crypto.subtle.deriveBits(
      { name: 'HKDF', hash: 'SHA-256', salt: new Uint8Array(), info: Uint32Array.of(index) },
      root,
      256,
    )
  for (let repeat = 0; repeat < repeats; repeat++) await Promise.all(Array.from({ length }, derive))
  return { time: (performance.now() - started) / repeats }
}
