/** `audio`, then `audio.2`. Names are public, so they say nothing of languages. */
export function numbered(kind: string, index: number): string {
  return index === 0 ? kind : `${kind}.${index + 1}`
}
