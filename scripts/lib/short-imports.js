// wasm-bindgen ends each import's name in a hash, which gzip cannot shrink, and the glue repeats it: 5 kB in all.

import { createHash } from 'node:crypto'
import { fail } from './shell.js'

const IMPORT_SECTION = 2

function leb(value) {
  const bytes = []
  for (let rest = value; bytes.length === 0 || rest > 0; rest >>>= 7) bytes.push((rest & 127) | (rest > 127 ? 128 : 0))
  return Buffer.from(bytes)
}

const prefixed = (bytes) => Buffer.concat([leb(bytes.length), bytes])

function reader(bytes, start) {
  const cursor = {
    offset: start,
    number() {
      let value = 0
      for (let shift = 0, byte = 128; byte > 127; shift += 7) {
        byte = bytes[cursor.offset++]
        value += (byte & 127) * 2 ** shift
      }
      return value
    },
    prefixed() {
      const length = cursor.number()
      cursor.offset += length
      return bytes.subarray(cursor.offset - length, cursor.offset)
    },
  }
  return cursor
}

/** Both, with numbered imports. The first keeps a hash of all, so that a wasm and the glue of another build do not link. */
export function shortenImports(wasm, glue) {
  const sections = reader(wasm, 8)
  while (sections.number() !== IMPORT_SECTION) sections.prefixed()
  const before = wasm.subarray(0, sections.offset)
  const section = reader(sections.prefixed(), 0)
  const imports = Array.from({ length: section.number() }, () => {
    const [from, name, kind] = [section.prefixed(), String(section.prefixed()), section.number()]
    if (kind !== 0) fail('the wasm imports more than functions: update shortenImports')
    return { from, name, type: section.number() }
  })
  const hash = createHash('sha256')
    .update(String(imports.map(({ name }) => name)))
    .digest('hex')
    .slice(0, 12)
  const names = new Map(imports.map(({ name }, place) => [name, `_${place === 0 ? hash : place.toString(36)}`]))
  const entry = ({ from, name, type }) => [prefixed(from), prefixed(Buffer.from(names.get(name))), leb(0), leb(type)]
  const shortened = prefixed(Buffer.concat([leb(imports.length), ...imports.flatMap(entry)]))
  return {
    wasm: Buffer.concat([before, shortened, wasm.subarray(sections.offset)]),
    glue: glue.replace(/\b__wb\w+(?=: function)/g, (name) => names.get(name) ?? name),
  }
}
