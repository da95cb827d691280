/* Preloaded, this makes fsync and fdatasync do nothing for the paths that hold $NO_SYNC_OF. */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int sync_unless_chosen(long number, int fd) {
    char link[64], path[4096] = {0};
    const char *part = getenv("NO_SYNC_OF");
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (part && readlink(link, path, sizeof path - 1) > 0 && strstr(path, part))
        return 0;
    return (int)syscall(number, fd);
}

int fsync(int fd) { return sync_unless_chosen(SYS_fsync, fd); }

int fdatasync(int fd) { return sync_unless_chosen(SYS_fdatasync, fd); }
