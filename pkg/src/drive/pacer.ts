// Thousands of calls that are made together would hold up the page. They start a slice at a time, in order.

const STARTED_AT_ONCE = 128

export class Pacer {
  #started = 0
  #waiting: (() => void)[] = []

  /** Calls `start` now, or in a later task once those before it have started. */
  run<T>(start: () => Promise<T>): Promise<T> {
    if (this.#started < STARTED_AT_ONCE) {
      if (this.#started++ === 0) queueMicrotask(() => this.#endSlice())
      return start()
    }
    return new Promise((resolve) => void this.#waiting.push(() => resolve(start())))
  }

  async #endSlice(): Promise<void> {
    while (this.#waiting.length > 0) {
      const waiting = this.#waiting
      this.#waiting = []
      for (let next = 0; next < waiting.length; next += STARTED_AT_ONCE) {
        await nextTask()
        for (const start of waiting.slice(next, next + STARTED_AT_ONCE)) start()
      }
    }
    this.#started = 0
  }
}

/** Unlike a timer, it is not slowed in a hidden tab. */
export function nextTask(): Promise<void> {
  if (typeof MessageChannel !== 'function') return new Promise((resolve) => setTimeout(resolve))
  const { port1, port2 } = new MessageChannel()
  return new Promise((resolve) => {
    port1.onmessage = () => resolve(port1.close())
    port2.postMessage(undefined)
  })
}
