/** What every app does with the package. The Jet has no Drop of its own, so the page's must work. */
export async function scenario({ Cloud, Drop, generateRoot }) {
  const jet = new URLSearchParams(location.search).get('jet')
  const drop = await Drop.start({ jet })
  const cloud = await Cloud.connect({ jet, root: generateRoot() })
  const text = await (await cloud.fetch(await cloud.store('there and back'))).text()
  return [text, (await drop.stats()).blocks]
}
