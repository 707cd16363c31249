/*
 * Preloaded into one process, this library shifts its wall clock and makes its syncs hang. The monotonic clock stays true.
 * It maps the file that FAULTS_FILE names, so faults.ts can change both settings while the process runs.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

struct settings {
  int64_t shift_seconds;
  int64_t syncs_hang;
};

/* Other libraries may ask for the time before the file is mapped. */
static struct settings none;
static volatile struct settings *settings = &none;

/* Declares `real`, the C library's own function of that name. */
#define FIND_REAL(name)          \
  static __typeof__(name) *real; \
  if (!real) real = dlsym(RTLD_NEXT, #name)

__attribute__((constructor)) static void map_settings(void) {
  const char *path = getenv("FAULTS_FILE");
  int fd = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
  void *mapped = mmap(NULL, sizeof none, PROT_READ, MAP_SHARED, fd, 0);
  if (mapped == MAP_FAILED) abort();
  close(fd);
  settings = mapped;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
  FIND_REAL(clock_gettime);
  int result = real(clock, now);
  if (result == 0 && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) now->tv_sec += settings->shift_seconds;
  return result;
}

int gettimeofday(struct timeval *restrict now, void *restrict zone) {
  (void)zone;
  struct timespec exact;
  int result = clock_gettime(CLOCK_REALTIME, &exact);
  TIMESPEC_TO_TIMEVAL(now, &exact);
  return result;
}

time_t time(time_t *out) {
  struct timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  if (out) *out = now.tv_sec;
  return now.tv_sec;
}

/*
 * The kernel judges a deadline by the true clock, so one that came from the shifted clock is shifted back. A deadline on the
 * monotonic clock counts from the boot, and is told apart by being under ten years.
 */
int pthread_cond_timedwait(pthread_cond_t *restrict condition, pthread_mutex_t *restrict mutex,
                           const struct timespec *restrict deadline) {
  FIND_REAL(pthread_cond_timedwait);
  struct timespec true_deadline = *deadline;
  if (true_deadline.tv_sec > 10L * 365 * 24 * 3600) true_deadline.tv_sec -= settings->shift_seconds;
  return real(condition, mutex, &true_deadline);
}

static void wait_while_syncs_hang(void) {
  while (settings->syncs_hang) usleep(10000);
}

int fsync(int fd) {
  FIND_REAL(fsync);
  wait_while_syncs_hang();
  return real(fd);
}

int fdatasync(int fd) {
  FIND_REAL(fdatasync);
  wait_while_syncs_hang();
  return real(fd);
}
