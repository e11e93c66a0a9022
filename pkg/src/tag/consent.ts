// The visitor's answer, kept in the site's localStorage.

/** What the visitor is asked to give. */
export interface Offer {
  jet: string
  quota: number
  bandwidth: number
  direct: boolean
}

export type Answer = 'yes' | 'no'

const KEY = 'safecloud.consent'
const VERSION = 1

/** A yes covers what was asked for and no more. A no stands whatever is asked. */
export function recall(offer: Offer): Answer | undefined {
  try {
    const kept = JSON.parse(localStorage[KEY]) as Offer & { version: number; answer: Answer }
    if (kept.answer === 'no') return 'no'
    const covers =
      kept.jet === offer.jet &&
      kept.quota >= offer.quota &&
      kept.bandwidth >= offer.bandwidth &&
      (kept.direct || !offer.direct)
    return kept.version === VERSION && covers ? 'yes' : undefined
  } catch {
    return undefined
  }
}

export function remember(answer: Answer, offer: Offer): void {
  try {
    localStorage[KEY] = JSON.stringify({ version: VERSION, answer, ...offer })
  } catch {
    // Without storage the answer lasts for this page only.
  }
}

export function onAnswerElsewhere(listener: () => void): void {
  addEventListener('storage', ({ key }) => key === KEY && listener())
}
