/* Preloaded into pbfs, this stands for a machine that a test may not make of the real one. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* The wall clock is off by as many seconds as the target of the symbolic link $CLOCK_LINK says. */
int clock_gettime(clockid_t clock, struct timespec *time) {
    const char *link = getenv("CLOCK_LINK");
    char seconds[32] = {0};
    int result = syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_REALTIME && link && readlink(link, seconds, sizeof seconds - 1) > 0)
        time->tv_sec += atoll(seconds);
    return result;
}

/* Huge pages are all on or all off for a process, as before Linux 6.18. */
int prctl(int option, ...) {
    unsigned long args[4];
    va_list list;
    va_start(list, option);
    for (int i = 0; i < 4; i++)
        args[i] = va_arg(list, unsigned long);
    va_end(list);
    if (option == PR_SET_THP_DISABLE && args[1]) {
        errno = EINVAL;
        return -1;
    }
    return syscall(SYS_prctl, option, args[0], args[1], args[2], args[3]);
}

/* As a program, it prints the setting for huge pages that it inherited, and whether the kernel has the finer one. */
int main(void) {
    long inherited = syscall(SYS_prctl, PR_GET_THP_DISABLE, 0L, 0L, 0L, 0L);
    printf("%ld %d\n", inherited, syscall(SYS_prctl, PR_SET_THP_DISABLE, 1L, 2L, 0L, 0L) == 0);
}
