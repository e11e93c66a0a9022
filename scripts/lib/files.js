import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'

/** Makes a folder hold exactly these files. What is unchanged is left untouched, so that cargo sees no change. */
export function replaceFolder(folder, files) {
  const present = existsSync(folder) ? readdirSync(folder, { recursive: true }) : []
  for (const name of present) if (!files.has(name) && statSync(join(folder, name)).isFile()) rmSync(join(folder, name))
  for (const [name, contents] of files) {
    const path = join(folder, name)
    if (existsSync(path) && readFileSync(path).equals(Buffer.from(contents))) continue
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, contents)
  }
}
