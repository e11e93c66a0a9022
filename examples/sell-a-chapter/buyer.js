// The buyer's page: it plays the free chapter, and signs a claim for each of the others.

const shop = await (await fetch('shop')).json()
const { Cloud, signClaim } = await import(`${shop.jet}/sdk/index.js`)

// A real page uses `window.ethereum`. The test chain's node signs for a funded account of its own.
const wallet = {
  async request(call) {
    const body = JSON.stringify({ jsonrpc: '2.0', id: 1, ...call })
    return (
      await (await fetch(shop.rpc, { method: 'POST', headers: { 'content-type': 'application/json' }, body })).json()
    ).result
  },
}

const [video, status] = [document.querySelector('video'), document.querySelector('[role=status]')]
const player = await (await Cloud.connect({ jet: shop.jet })).play(video, shop.preview)
player.addEventListener('locked', () => status.replaceChildren('This chapter is locked.'))

async function buy(chapter) {
  const max = await (await fetch(`total?payer=${shop.buyer}`)).text()
  const claim = await signClaim({ wallet, account: shop.buyer, ...shop.terms, max })
  const body = JSON.stringify({ chapter, claim }, (_, value) => (typeof value === 'bigint' ? String(value) : value))
  const response = await fetch('buy', { method: 'POST', body })
  if (!response.ok) throw new Error(await response.text())
  await player.unlock(await response.text())
}

for (let chapter = 1; chapter < shop.chapters.length; chapter++) {
  const button = document.getElementById('chapters').appendChild(document.createElement('button'))
  button.textContent = `Buy chapter ${chapter + 1} for ${shop.price} SBX`
  button.onclick = async () => {
    button.disabled = true
    try {
      await buy(chapter)
      status.textContent = `Chapter ${chapter + 1} is yours.`
    } catch (error) {
      button.disabled = false
      status.textContent = error.message
    }
  }
}
