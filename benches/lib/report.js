// Tables on standard output, and with their plots in target/bench/.

import { appendFileSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { parse, View } from 'vega'
import { compile } from 'vega-lite'
import { root } from '../../scripts/lib/shell.js'

export const folder = join(root, 'target/bench')
let report

/** What is printed from here on is kept in `NAME.md` too. */
export function startReport(name, heading) {
  mkdirSync(folder, { recursive: true })
  report = join(folder, `${name}.md`)
  writeFileSync(report, `${heading}\n`)
}

export function print(text) {
  console.log(text)
  appendFileSync(report, `${text}\n`)
}

/** Prints a Markdown table. Numbers get three significant digits. */
export function table(title, header, rows) {
  const cell = (value) =>
    typeof value === 'number' ? Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 6 }) : value
  const lines = [header, header.map(() => '---'), ...rows].map((row) => `| ${row.map(cell).join(' | ')} |`)
  print(`\n${title}\n\n${lines.join('\n')}`)
}

/** Draws a table's columns against its first: as bars if that is text, and else as lines on log scales. */
export async function plot(name, unit, [across, ...series], rows) {
  const values = rows.flatMap(([x, ...ys]) => series.map((label, index) => ({ x, y: ys[index], label })))
  const color = { field: 'label', sort: null, legend: { title: null, orient: 'top', labelLimit: 0 } }
  const scale = { type: 'log', nice: false, padding: 12 }
  const axis = { format: '~s', tickCount: 5 }
  const bars = {
    mark: 'bar',
    height: { step: 14 },
    encoding: {
      y: { field: 'x', sort: null, title: null, axis: { labelLimit: 0 } },
      yOffset: { field: 'label', sort: null },
      x: { field: 'y', type: 'quantitative', title: unit },
      color,
    },
  }
  const lines = {
    mark: { type: 'line', point: true },
    height: 200,
    encoding: {
      x: { field: 'x', type: 'quantitative', title: across, scale, axis },
      y: { field: 'y', type: 'quantitative', title: unit, scale, axis },
      color,
    },
  }
  const { spec } = compile({ width: 440, data: { values }, ...(typeof rows[0][0] === 'string' ? bars : lines) })
  writeFileSync(join(folder, `${name}.svg`), await new View(parse(spec), { renderer: 'none' }).toSVG())
}
