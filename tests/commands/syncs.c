/* Loaded into a broker. It prints the path of each fsync. If the file $FAIL_SYNC exists, it deletes
   that and fails the next commit's last fdatasync after carrying it out, as a disk may. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int fsync(int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) > 0) fprintf(stderr, "synced %s\n", path);
    return syscall(SYS_fsync, file);
}

int fdatasync(int file) {
    /* A commit syncs its pages, and then the header that makes them count. */
    static int syncs;
    int result = syscall(SYS_fdatasync, file);
    if (access(getenv("FAIL_SYNC"), F_OK) != 0 || ++syncs < 2) return result;
    unlink(getenv("FAIL_SYNC"));
    errno = EIO;
    return -1;
}
