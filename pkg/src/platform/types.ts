// The platform's types, named so that a project without the DOM library compiles too.

/** An instance of a global class, where the project's libraries declare that class. */
type Instance<Name extends string, Otherwise> =
  typeof globalThis extends Record<Name, { prototype: infer Prototype }> ? Prototype : Otherwise

/** An `HTMLMediaElement`. */
export type MediaElement = Instance<'HTMLMediaElement', never>

/** A `WebAssembly.Module`. */
export type WasmModule = typeof globalThis extends { WebAssembly: { Module: { prototype: infer Module } } }
  ? Module
  : object

/** A `CustomEvent<Detail>`. */
export type DetailEvent<Detail> = Omit<Instance<'CustomEvent', Event>, 'detail'> & { readonly detail: Detail }

type Adding = Parameters<EventTarget['addEventListener']>
type Removing = Parameters<EventTarget['removeEventListener']>
type Listener<Fired> = ((event: Fired) => void) | { handleEvent(event: Fired): void }

/** An `EventTarget` whose listeners know their events. */
export interface TypedEventTarget<Events> extends EventTarget {
  addEventListener<Type extends keyof Events>(type: Type, listener: Listener<Events[Type]>, options?: Adding[2]): void
  addEventListener(...given: Adding): void
  removeEventListener<Type extends keyof Events>(
    type: Type,
    listener: Listener<Events[Type]>,
    options?: Removing[2],
  ): void
  removeEventListener(...given: Removing): void
}
