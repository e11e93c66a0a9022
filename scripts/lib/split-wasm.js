// Moves the code of some Rust modules out of the wasm, into parts that load on first use.
//
// A part shares the main module's memory and table, and each calls the other through that table. The SDK must load a
// part before it makes a value of those modules. This works on Binaryen's text, with Rust's v0 names, which spell out
// type parameters.

import { fail } from './shell.js'

const NAME = String.raw`\$(?:"(?:[^"\\]|\\.)*"|[^\s()]+)`
const [CALL, HEAD] = [new RegExp(String.raw`\(call (${NAME})`, 'g'), new RegExp(String.raw`\(func (${NAME})(.*)`)]
/** In lines of text. A shorter function stays where it is called, such as a comparison of a module's plain values. */
const MOVED = 40
/** A part has its own copy of a shared function up to this length, which spares the main module a slot for it. */
const COPIED = 60

function parse(text) {
  const [functions, rest] = [new Map(), []]
  for (const item of text.slice(text.indexOf('\n'), text.search(/(\n ;;.*)*\n\)\s*$/)).split(/\n(?= \()/)) {
    const isImport = item.startsWith(' (import')
    if (!isImport && !item.startsWith(' (func')) {
      rest.push(item)
      continue
    }
    const [, name, signature] = item.match(HEAD) ?? fail('the wasm imports more than functions: update splitWasm')
    const types = (kind) => [...signature.matchAll(new RegExp(String.raw`\(${kind} (?:\$\d+ )?([^)]*)\)`, 'g'))]
    const [params, results] = ['param', 'result'].map((kind) => types(kind).flatMap(([, list]) => list.split(' ')))
    const calls = new Set(Array.from(item.matchAll(CALL), ([, callee]) => callee))
    functions.set(name, { name, item, isImport, params, results, calls, lines: item.split('\n').length })
  }
  return { functions, rest }
}

/** The functions that these lead to, short of those that are cut off. */
function reach(functions, starts, isCut) {
  const [reached, cut] = [new Set(starts), new Set()]
  for (const name of reached)
    for (const callee of functions.get(name).calls) (isCut(callee) ? cut : reached).add(callee)
  return { reached, cut }
}

function trampoline({ name, params, results }, slot) {
  const type = `(param ${params.join(' ')}) (result ${results.join(' ')})`
  const given = params.map((_, index) => `(local.get ${index})`).join(' ')
  return `(func ${name} ${type} (call_indirect $0 ${type} ${given} (i32.const ${slot})))`
}

/** Which functions are a part's own, and which can run only on its values. */
function claim(functions, modules) {
  const path = String.raw`safecloud_wasm\[\w+\]::(${modules.join('|')})::`
  const [mention, definition] = [new RegExp(path), new RegExp(String.raw`^\$"<*${path}`)]
  const mentioning = [...functions.values()].filter(({ name, isImport }) => !isImport && mention.test(name))
  const own = new Set(
    mentioning.filter(({ name, lines }) => lines > MOVED && definition.test(name)).map(({ name }) => name),
  )
  if (own.size === 0) fail(`the wasm has no code of ${modules.join(', ')}: update splitWasm`)
  const bound = new Set(own)
  for (let size = 0; size < bound.size; ) {
    size = bound.size
    for (const { name, calls } of mentioning) if ([...calls].some((callee) => bound.has(callee))) bound.add(name)
  }
  return { own, bound }
}

/** The text of the main module, and of each part. `parts` has each one's modules, such as `cloud::drive`. */
export function splitWasm(text, parts, tableName) {
  const { functions, rest } = parse(text)
  const find = (kind) =>
    rest.find((item) => item.startsWith(` (${kind}`)) ?? fail(`the wasm has no ${kind}: update splitWasm`)
  const names = (item) => item.slice(item.indexOf('func ')).match(new RegExp(NAME, 'g'))
  const table = [undefined, ...names(find('elem $0 (table $0) (i32.const 1)'))]
  const exported = rest.filter((item) => /^ \(export .*\(func /.test(item)).flatMap(names)
  const claims = Object.entries(parts).map(([part, modules]) => ({ part, ...claim(functions, modules) }))

  const isBound = (name) => claims.some(({ bound }) => bound.has(name))
  const isOwn = (name) => claims.some(({ own }) => own.has(name))
  const main = reach(functions, [...exported, ...table.filter((name) => name && !isBound(name))], isOwn)
  const slotOf = (name) => (table.includes(name) ? table.indexOf(name) : table.push(name) - 1)
  const stubs = [...main.cut].filter((name) => !main.reached.has(name))
  const mainCode = stubs.map((name) => trampoline(functions.get(name), slotOf(name)))
  const isShared = (name) =>
    functions.get(name).isImport || (main.reached.has(name) && functions.get(name).lines > COPIED)
  const code = (wanted) => [...functions.values()].filter(({ name }) => wanted(name)).map(({ item }) => item)
  const types = rest.filter((item) => item.startsWith(' (type'))

  const moved = table.map((name) =>
    name && !main.reached.has(name) ? claims.find(({ bound }) => bound.has(name)) : undefined,
  )
  const pieces = claims.map((claimed) => {
    const slots = moved.flatMap((owner, slot) => (owner === claimed ? [slot] : []))
    const { reached, cut } = reach(
      functions,
      slots.map((slot) => table[slot]),
      isShared,
    )
    const imports = [
      '(import "main" "memory" (memory $0 1))',
      `(import "main" "${tableName}" (table $0 1 funcref))`,
      '(import "main" "__wbindgen_externrefs" (table $__wbindgen_externrefs 1 externref))',
      '(import "main" "__stack" (global $__stack_pointer (mut i32)))',
    ]
    const items = [
      ...slots.map((slot) => `(elem (table $0) (i32.const ${slot}) func ${table[slot]})`),
      ...code((name) => reached.has(name)),
      ...[...cut].map((name) => trampoline(functions.get(name), slotOf(name))),
    ]
    return [claimed.part, `(module\n${[...types, ...imports, ...items].join('\n')})`]
  })

  const filled = table.slice(1).map((name, index) => (moved[index + 1] ? '$not_loaded' : name))
  const mainItems = [
    ...code((name) => functions.get(name).isImport),
    ...rest
      .filter((item) => !/^ \((table \$0|elem) /.test(item))
      .map((item) => item.replace(/^ \(table /, `(table $0 ${table.length} ${table.length} funcref)\n$&`)),
    `(elem (table $0) (i32.const 1) func ${filled.join(' ')})`,
    `(export "${tableName}" (table $0)) (export "__stack" (global $__stack_pointer)) (func $not_loaded unreachable)`,
    ...code((name) => main.reached.has(name) && !functions.get(name).isImport),
    ...mainCode,
  ]
  return { main: `(module\n${mainItems.join('\n')})`, parts: Object.fromEntries(pieces) }
}
