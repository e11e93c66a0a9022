import { Cloud, Drop, generateRoot } from 'safecloud-wasm'

const jet = process.argv[2]
const cloud = await Cloud.connect({ jet, root: generateRoot() })
console.log(await (await cloud.fetch(await cloud.store('there and back'))).text())
console.log(await Drop.start({ jet }).catch((error) => error.code))
cloud.close()
