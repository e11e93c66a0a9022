import { Cloud, generateRoot } from 'safecloud-wasm'
import { assertSame, drain, randomBytes, randomFile, rate, timed } from './common.js'
import { contenders } from './contenders.js'

export { socketAlone, stagesAlone } from './ceilings.js'

/** MiB a second for each step, on fresh bytes. Only Safecloud's store has two passes. */
export async function roundTrip(name, options, size) {
  const [contender, blob] = [await contenders[name](options), await randomFile(size)]
  let [started, scanning] = [0, 0]
  const onProgress = ({ scanned }) => {
    if (scanned === size) scanning ||= performance.now() - started
  }
  const [file, store] = await timed(() => {
    started = performance.now()
    return contender.store(blob, { onProgress })
  })
  const [length, stream] = await timed(async () => drain(await contender.stream(file)))
  const [fetched, fetch] = await timed(() => contender.fetch(file))
  if (length !== size) throw new Error('the stream was cut short')
  await assertSame(fetched, blob)
  await contender.close([file])
  const times = { store, stream, fetch, scan: scanning, upload: store - scanning }
  return Object.fromEntries(Object.entries(times).map(([step, time]) => [step, rate(size, time)]))
}

/** The seconds to store many small files, all at once, and to fetch them. */
export async function smallFiles(name, options, count, size) {
  const [contender, blobs] = [
    await contenders[name](options),
    Array.from({ length: count }, () => new Blob([randomBytes(size)])),
  ]
  const [files, time] = await timed(() => Promise.all(blobs.map((blob) => contender.store(blob))))
  // Through a drive, on a device that has nothing of it yet.
  const reader = await (contender.anotherDevice?.() ?? contender)
  const [fetched, back] = await timed(() => Promise.all(files.map((file) => reader.fetch(file))))
  await assertSame(fetched.at(-1), blobs.at(-1))
  await contender.close([])
  return { store: time / 1000, fetch: back / 1000 }
}

/** The seconds until a drive's pictures show on another device, and the main thread while many puts are made together. */
export async function gallery({ jet }, count, size) {
  const root = generateRoot()
  const [writer, cloud] = await Promise.all([1, 2].map(() => Cloud.connect({ jet, root })))
  const [drive, picture] = [await writer.drive('bench'), '<svg xmlns="http://www.w3.org/2000/svg"/>']
  const put = (number) =>
    drive.put(`${number}.svg`, `${`${picture}<!--${number}`.padEnd(size - 3)}-->`, { type: 'image/svg+xml' })
  await Promise.all(Array.from({ length: count }, (_, number) => put(number)))
  const show = async (entry) => Object.assign(new Image(), { src: await cloud.url(entry) }).decode()
  const [, time] = await timed(async () =>
    Promise.all((await Array.fromAsync((await cloud.drive('bench')).list())).map(show)),
  )
  const putMany = () => Promise.all(Array.from({ length: 10_000 }, (_, number) => drive.put(`many/${number}`, 'text')))
  const [, tasks] = await watchingTasks(putMany)
  for (const each of [writer, cloud]) each.close()
  return { seconds: time / 1000, ...tasks }
}

export async function longTasks(options, size) {
  const [contender, blob] = [await contenders.safecloud(options), await randomFile(size)]
  const [file, tasks] = await watchingTasks(() => contender.store(blob))
  await contender.close([file])
  return tasks
}

export async function listing(options, count) {
  const { cloud, close } = await contenders.safecloud(options)
  for (let stored = (await cloud.list()).length; stored < count; stored += 500)
    await Promise.all(Array.from({ length: 500 }, (_, number) => cloud.store(`File ${stored + number}`)))
  const [[files, time], tasks] = await watchingTasks(() => timed(() => cloud.list()))
  await close([])
  return { ...tasks, perFile: time / files.length }
}

/** Adds the main thread's long tasks during some work, and the longest that a timer had to wait. */
async function watchingTasks(work) {
  const tasks = []
  gc()
  await new Promise((resolve) => setTimeout(resolve, 500))
  const observer = new PerformanceObserver((list) => tasks.push(...list.getEntries()))
  observer.observe({ type: 'longtask' })
  let [last, longestWait] = [performance.now(), 0]
  const timer = setInterval(() => {
    longestWait = Math.max(longestWait, performance.now() - last)
    last = performance.now()
  }, 4)
  const outcome = await work()
  clearInterval(timer)
  await new Promise((resolve) => setTimeout(resolve, 100))
  const found = [...tasks].map((task) => task.duration)

  // The observer must be able to see one, or none would mean nothing.
  for (const end = performance.now() + 80; performance.now() < end; );
  await new Promise((resolve) => setTimeout(resolve, 200))
  if (tasks.length === found.length) throw new Error('long tasks are not reported here')
  observer.disconnect()
  return [outcome, { count: found.length, longest: Math.max(0, ...found), longestWait }]
}

/** The milliseconds to the first byte of a range that a new grant, and a new link, allow. */
export async function firstByte(direct, delayed) {
  const [owner, guest] = [
    await contenders.safecloud(direct),
    await contenders.safecloud({ ...delayed, root: undefined }),
  ]
  const file = await owner.store(new Blob([randomBytes(4 << 20)]))
  const grant = () => owner.cloud.grant(file, { scopes: [{ chunks: [5, 9] }] })
  const read = async (ref) =>
    (
      await timed(() =>
        guest.cloud
          .stream(ref, { start: 5 << 18, end: (5 << 18) + 1000 })
          .getReader()
          .read(),
      )
    )[1]
  const times = { grant: await read(await grant()), link: await read(await owner.cloud.share(await grant())) }
  await Promise.all([owner.close([file]), guest.close([])])
  return times
}

/** MiB a second for a store, both of its passes included, and for a stream. */
export async function oneWayEach(options, size) {
  const [contender, blob] = [await contenders.safecloud(options), await randomFile(size)]
  const [file, up] = await timed(() => contender.store(blob))
  const [length, down] = await timed(() => drain(contender.stream(file)))
  if (length !== size) throw new Error('the stream was cut short')
  await contender.close([file])
  return { up: rate(size, up), down: rate(size, down) }
}
