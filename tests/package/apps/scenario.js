/** What every app does with the package. The Jet has no Drop of its own, so the page's must work. */
export async function scenario({ Cloud, Drop, generateRoot }) {
  const jet = new URLSearchParams(location.search).get('jet')
  const drop = await Drop.start({ jet })
  const cloud = await Cloud.connect({ jet, root: generateRoot(), drop, direct: true })
  const file = await cloud.store('there and back')
  const [text, { blocks }] = [await (await cloud.fetch(file)).text(), await drop.stats()]

  // These load their code on first use. The last two then refuse what is no recording; a failure to load is `offline`.
  const drive = await cloud.drive('test')
  await drive.put('note', 'in a drive')
  const refusals = [await cloud.storeMedia(new Blob(['no film'])).catch(({ code }) => code)]
  if (globalThis.document) refusals.push(await cloud.play(new Audio(), file).catch(({ code }) => code))
  return [text, blocks, await (await drive.get('note')).text(), refusals.includes('offline')]
}
