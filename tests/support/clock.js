// Sets the time of day for one process, and leaves its monotonic clock alone.

import { execFileSync } from 'node:child_process'
import { renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { temporaryFolder } from './util.js'

const SHIM = `
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t clock, struct timespec *time) {
  static int (*real)(clockid_t, struct timespec *);
  if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
  int outcome = real(clock, time);
  if (clock == CLOCK_REALTIME) {
    char text[32] = {0};
    int file = open(getenv("CLOCK_OFFSET"), O_RDONLY);
    if (read(file, text, 31) > 0) time->tv_sec += atol(text);
    close(file);
  }
  return outcome;
}`

/** `env` is for the process, and `set` moves its clock to so many seconds from the true time. */
export function movableClock(t) {
  const folder = temporaryFolder(t)
  const [library, offset] = [join(folder, 'clock.so'), join(folder, 'offset')]
  execFileSync('cc', ['-shared', '-fPIC', '-x', 'c', '-o', library, '-', '-ldl'], { input: SHIM })
  const set = (seconds) => {
    writeFileSync(`${offset}.new`, String(seconds))
    renameSync(`${offset}.new`, offset)
  }
  set(0)
  return { env: { LD_PRELOAD: library, CLOCK_OFFSET: offset }, set }
}
