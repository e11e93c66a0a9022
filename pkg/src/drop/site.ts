// What the SDK and the script tag both know about a site's Drop, without loading the wasm.

/** Names the database, the lock and the channel. One origin in one profile is one Drop. */
export const DROP_NAME = 'safecloud-drop'
export const DEFAULT_QUOTA = 500e6

const ERASE_TIMEOUT = 15_000

/** Bytes, from a number or from text such as `500MB` or `1.5 GiB`; nothing if it is neither. */
export function parseSize(size: unknown): number | undefined {
  const [, amount, prefix = '', binary] = /^\s*(\d+(?:\.\d+)?)\s*(?:([kmgt])(i)?)?b?\s*$/i.exec(String(size)) ?? []
  const bytes = Math.floor(
    Number(amount) * (binary ? 1024 : 1000) ** (prefix ? 'kmgt'.indexOf(prefix.toLowerCase()) + 1 : 0),
  )
  return Number.isSafeInteger(bytes) ? bytes : undefined
}

/** Stops the Drop in every other tab, and deletes its blocks and its identity. */
export function eraseSite(): Promise<void> {
  const channel = new BroadcastChannel(DROP_NAME)
  channel.postMessage('erase')
  channel.close()
  return deleteDatabase()
}

export function deleteDatabase(): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined
  return new Promise<void>((resolve, reject) => {
    const refuse = (message: string) => reject({ code: 'unavailable', message })
    timer = setTimeout(
      refuse,
      ERASE_TIMEOUT,
      "another tab has the Drop's database open: it is erased when that tab closes",
    )
    const request = indexedDB.deleteDatabase(DROP_NAME)
    request.onsuccess = () => resolve()
    request.onerror = () => refuse(`cannot erase the Drop's database: ${request.error?.message}`)
  }).finally(() => clearTimeout(timer))
}
