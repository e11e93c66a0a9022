// Gets back a connection that no call needs, for as long as somebody listens for it.

const [FIRST_WAIT, LONGEST_WAIT] = [250, 5000]

type Listener = EventListenerOrEventListenerObject

export class Redialer {
  /** With what each was added: one that is for `once`, or whose signal has fired, is gone unannounced. */
  readonly #listeners = new Map<Listener, AddEventListenerOptions>()
  readonly #dial: () => Promise<unknown>
  #isOffline = false
  #timer: ReturnType<typeof setTimeout> | undefined

  constructor(dial: () => Promise<unknown>) {
    this.#dial = dial
  }

  add(listener: Listener, options: AddEventListenerOptions): void {
    this.#listeners.set(listener, options)
    if (this.#timer === undefined) this.#dialAfter(FIRST_WAIT)
  }

  remove(listener: Listener): void {
    this.#listeners.delete(listener)
  }

  /** Call it just before the listeners are told. */
  changed(isOffline: boolean): void {
    for (const [listener, { once }] of this.#listeners) if (once) this.remove(listener)
    this.#isOffline = isOffline
    this.#dialAfter(FIRST_WAIT)
  }

  #dialAfter(wait: number): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    if (!this.#isOffline) return
    const timer = setTimeout(
      async () => {
        for (const [listener, { signal }] of this.#listeners) if (signal?.aborted) this.remove(listener)
        if (this.#listeners.size === 0) this.#timer = undefined
        else await this.#dial().catch(() => {})
        if (this.#timer === timer) this.#dialAfter(Math.min(2 * wait, LONGEST_WAIT))
      },
      wait * (1 - Math.random() / 2),
    )
    // Node must be free to exit.
    Object(timer).unref?.()
    this.#timer = timer
  }
}
