import { assertSame, drain, MiB, randomFile, timed } from './common.js'
import { contenders } from './contenders.js'

/** MiB a second for each step, on fresh bytes. */
export async function roundTrip(name, options, size) {
  const [contender, blob] = [await contenders[name](options), await randomFile(size)]
  const [file, store] = await timed(() => contender.store(blob))
  const [length, stream] = await timed(async () => drain(await contender.stream(file)))
  const [fetched, fetch] = await timed(() => contender.fetch(file))
  if (length !== size) throw new Error('the stream was cut short')
  await assertSame(fetched, blob)
  await contender.close()
  const rate = (milliseconds) => size / MiB / (milliseconds / 1000)
  return { store: rate(store), stream: rate(stream), fetch: rate(fetch) }
}
