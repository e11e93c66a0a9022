// Reads a file of the package where there is a disk. Under Jest's jsdom there is no `Response`, and `URL` is not Node's.

/** What is used of a `Response`. */
export type Download = Pick<Response, 'ok' | 'status' | 'arrayBuffer'>

export async function fromDisk(
  location: string,
  { readFile }: typeof import('node:fs/promises'),
  { fileURLToPath }: typeof import('node:url'),
): Promise<Download> {
  const bytes = await readFile(location.startsWith('file:') ? fileURLToPath(location) : location)
  return { ok: true, status: 200, arrayBuffer: async () => new Uint8Array(bytes).buffer }
}
