// Captions as people save them: the same result as a clean file, or a message that names the cause.

import assert from 'node:assert/strict'
import { openAsBlob } from 'node:fs'
import { test } from 'node:test'
import { ownerOnJet } from '../support/cloud.js'
import { ffmpeg, tone } from '../support/media.js'
import { rejects } from '../support/util.js'

const SRT =
  '1\n00:00:01,000 --> 00:00:02,500\nCafé <i>crème</i>\n1984\n\n2\n00:01:03,000 --> 00:01:04,000\n<font color="red">a < b & c</font>\n'
const VTT =
  'WEBVTT\n\n00:00:01.000 --> 00:00:02.500\nCafé <i>crème</i>\n1984\n\n00:01:03.000 --> 00:01:04.000\na &lt; b &amp; c\n'

async function converter(t) {
  const { cloud } = await ownerOnJet(t)
  const song = await openAsBlob(ffmpeg(t, 'song.m4a', [tone(1), '-c:a aac']))
  return async (captions) =>
    (await cloud.fetch(await cloud.storeMedia(song, { captions }), { track: 'captions' })).text()
}

test('every usual way of saving them gives the same WebVTT', async (t) => {
  const convert = await converter(t)
  for (const text of [SRT, VTT]) {
    const utf16 = (text) => Buffer.from(text, 'utf16le')
    const saved = {
      clean: text,
      'a File with a BOM': new File([`\ufeff${text}`], 'captions'),
      CRLF: text.replaceAll('\n', '\r\n'),
      CR: text.replaceAll('\n', '\r'),
      'every line double-spaced': text.replaceAll('\n', '\n\n'),
      'a line break as a tag': text.replace('\n1984', '<br />1984'),
      'CRLF twice over': text.replaceAll('\n', '\r\r\n'),
      'UTF-16 LE': utf16(`\ufeff${text}`),
      'UTF-16 BE': utf16(`\ufeff${text}`).swap16(),
      'UTF-16 with no BOM': utf16(text),
      'a named code page': { data: Buffer.from(text, 'latin1'), encoding: 'windows-1252' },
      'stray white space': `\n\n${text.replaceAll('\n', ' \t\n')}\n\n\x1a`,
      'a line of spaces before the text': text.replace('\nCafé', '\n \nCafé'),
      'a long run of CRs': `${text}${'\r'.repeat(1 << 20)}`,
      'short times': text.replace('00:00:01', '0:01').replace(/02[.,]500/, '02.5'),
    }
    for (const [how, captions] of Object.entries(saved)) assert.equal(await convert(captions), VTT, how)
  }
})

test('what cannot be read for certain is refused, with its line', async (t) => {
  const convert = await converter(t)
  await rejects(convert(Buffer.from(SRT, 'latin1')), 'invalid', /line 3 is not UTF-8.*code page.*encoding/)
  await rejects(
    convert([SRT, SRT.replace('00:01:03,000', '00:61:03,000')]),
    'invalid',
    /captions 2: line 7 should read like/,
  )
  await rejects(convert(SRT.replace('00:01:03,000 -->', '00:01:03,000 –>')), 'invalid', /line 7/)
  await rejects(convert(SRT.replace('00:01:04', '00:00:04')), 'invalid', /line 7 ends before/)
  await rejects(convert('Dear diary'), 'invalid', /no cue/)
  await rejects(convert({ data: 7 }), 'invalid', /expected a File/)
})

test('an arrow in a cue is text, and tags that WebVTT lacks do not show', async (t) => {
  const convert = await converter(t)
  const cue = '00:00:01.000 --> 00:00:02.000'
  for (const start of ['1\n', 'WEBVTT\n\n'])
    assert.equal(
      await convert(`${start}${cue}\nFile --> Save\n2 --> 3\n`),
      `WEBVTT\n\n${cue}\nFile --&gt; Save\n2 --&gt; 3\n`,
    )
  assert.equal(await convert(`${cue}\n<s>No</s> <em>yes</em>\\N<so>\n`), `WEBVTT\n\n${cue}\nNo <i>yes</i>\n&lt;so>\n`)
})
