/** PBKDF2-HMAC-SHA256, or nothing where there is no WebCrypto. The wasm then does it. */
export async function stretch(
  password: string,
  salt: BufferSource,
  iterations: number,
): Promise<ArrayBuffer | undefined> {
  const { subtle } = crypto
  const key = await subtle?.importKey('raw', new TextEncoder().encode(password), 'PBKDF2', false, ['deriveBits'])
  return subtle?.deriveBits({ name: 'PBKDF2', hash: 'SHA-256', salt, iterations }, key, 256)
}
