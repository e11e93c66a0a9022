// Jest's jsdom hides some of Node's globals. The build puts these in their place in every bundle, so none is ever set.

/** One of Node's own modules, where this is Node. */
function builtin<T>(name: string): T {
  return Object(globalThis.process?.getBuiltinModule?.(name))
}

function standard<Name extends keyof typeof globalThis>(name: Name, module: string): (typeof globalThis)[Name] {
  return globalThis[name] ?? builtin<typeof globalThis>(module)[name]
}

export const TextDecoder = /* @__PURE__ */ standard('TextDecoder', 'node:util')
export const TextEncoder = /* @__PURE__ */ standard('TextEncoder', 'node:util')
export const MessageChannel = /* @__PURE__ */ standard('MessageChannel', 'node:worker_threads')
export const ReadableStream = /* @__PURE__ */ standard('ReadableStream', 'node:stream/web')
export const WritableStream = /* @__PURE__ */ standard('WritableStream', 'node:stream/web')
