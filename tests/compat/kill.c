/* Loaded into a broker. It kills the broker just before its sync number $KILL_AT_SYNC, or its write to
   the database number $KILL_AT_WRITE. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static _Atomic int syncs, writes;

static void kill_at(const char *variable, int number) {
    const char *chosen = getenv(variable);
    if (chosen && atoi(chosen) == number) raise(SIGKILL);
}

int fsync(int file) {
    kill_at("KILL_AT_SYNC", ++syncs);
    return syscall(SYS_fsync, file);
}

int fdatasync(int file) {
    kill_at("KILL_AT_SYNC", ++syncs);
    return syscall(SYS_fdatasync, file);
}

ssize_t pwrite64(int file, const void *bytes, size_t count, off64_t offset) {
    kill_at("KILL_AT_WRITE", ++writes);
    return syscall(SYS_pwrite64, file, bytes, count, offset);
}
