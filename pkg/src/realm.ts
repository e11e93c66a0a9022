// Tells what a value is, and where this runs. `instanceof` is false for what an iframe, a `vm` context or jsdom made.

/** Node, Bun or Deno, even where a test runner has given it a browser's globals. */
export const isServer = (): boolean => globalThis.process?.versions?.node !== undefined
export const isBun = (): boolean => 'Bun' in globalThis

/** Such as `Date`, `URL` or `ArrayBuffer`. */
export function kindOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice(8, -1)
}

export function isError(value: unknown): value is Error {
  return value instanceof Error || /^(Error|DOMException)$/.test(kindOf(value))
}
