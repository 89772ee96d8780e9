/*
 * A wrapper around a program's storage, loaded with LD_PRELOAD. Each call that changes something below FAULT_PATH
 * is a step; with FAULT_READS, each that reads there is one instead.
 *
 *   FAULT_STEP    the step that goes wrong, from 1
 *   FAULT_ERRNO   how it fails; without this, the program gets SIGKILL
 *   FAULT_LASTS   later steps fail too
 *   FAULT_WHILE   every step fails while this file exists
 *   FAULT_LOG     a directory in which "log" gets a line for each step, and for what each sync makes durable.
 *                 Every file that is named there is kept by a link, under its inode number.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static void note(const char *text, size_t len) {
    char path[PATH_MAX];
    if (!getenv("FAULT_LOG")) return;
    snprintf(path, sizeof path, "%s/log", getenv("FAULT_LOG"));
    int log = syscall(SYS_openat, AT_FDCWD, path, O_WRONLY | O_APPEND | O_CREAT, 0644);
    syscall(SYS_write, log, text, len);
    close(log);
}

static int is_watched(const char *path) {
    const char *root = getenv("FAULT_PATH");
    return root && strncmp(path, root, strlen(root)) == 0;
}

static int fails(const char *path, int is_read) {
    static atomic_long steps;
    if (!is_watched(path) || is_read != (getenv("FAULT_READS") != NULL)) return 0;
    long step = ++steps, chosen = getenv("FAULT_STEP") ? atol(getenv("FAULT_STEP")) : LONG_MAX;
    note("step\n", 5);
    int is_switched_on = getenv("FAULT_WHILE") && access(getenv("FAULT_WHILE"), F_OK) == 0;
    if (step < chosen && !is_switched_on) return 0;
    if (!getenv("FAULT_ERRNO")) kill(getpid(), SIGKILL);
    if (step > chosen && !getenv("FAULT_LASTS")) return 0;
    errno = atoi(getenv("FAULT_ERRNO"));
    return 1;
}

static const char *path_of(int fd, char *path) {
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t len = readlink(link, path, PATH_MAX - 1);
    path[len < 0 ? 0 : len] = 0;
    return path;
}

static int fails_at(int fd, int is_read) {
    char path[PATH_MAX];
    return fails(path_of(fd, path), is_read);
}

static void keep(int directory, const char *name, unsigned long inode) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%lu", getenv("FAULT_LOG"), inode);
    syscall(SYS_linkat, directory, name, AT_FDCWD, path, 0);
}

/* No disk is waited for: the test alone decides what a power cut leaves. */
int fsync(int fd) {
    char path[PATH_MAX], *text;
    struct stat found;
    size_t len;
    if (fails(path_of(fd, path), 0)) return -1;
    if (!is_watched(path) || !getenv("FAULT_LOG")) return 0;
    FILE *lines = open_memstream(&text, &len);
    DIR *directory = opendir(path);
    if (directory) {
        fprintf(lines, "directory %s\n", path);
        for (struct dirent *entry; (entry = readdir(directory));) {
            if (entry->d_type != DT_REG) continue;
            keep(dirfd(directory), entry->d_name, entry->d_ino);
            fprintf(lines, "name %lu %s/%s\n", entry->d_ino, path, entry->d_name);
        }
        closedir(directory);
    } else if (fstat(fd, &found) == 0) {
        keep(AT_FDCWD, path, found.st_ino);
        fprintf(lines, "file %lu %ld\n", found.st_ino, found.st_size);
    }
    fclose(lines);
    note(text, len);
    free(text);
    return 0;
}

int fdatasync(int fd) { return fsync(fd); }

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = flags & (O_CREAT | O_TMPFILE) ? va_arg(rest, int) : 0;
    va_end(rest);
    return fails(path, !(flags & O_CREAT)) ? -1 : syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}

ssize_t write(int fd, const void *bytes, size_t len) {
    return fails_at(fd, 0) ? -1 : syscall(SYS_write, fd, bytes, len);
}

ssize_t pwrite64(int fd, const void *bytes, size_t len, off64_t at) {
    return fails_at(fd, 0) ? -1 : syscall(SYS_pwrite64, fd, bytes, len, at);
}

ssize_t pread64(int fd, void *bytes, size_t len, off64_t at) {
    return fails_at(fd, 1) ? -1 : syscall(SYS_pread64, fd, bytes, len, at);
}

int ftruncate64(int fd, off64_t len) { return fails_at(fd, 0) ? -1 : syscall(SYS_ftruncate, fd, len); }

int mkdir(const char *path, mode_t mode) { return fails(path, 0) ? -1 : syscall(SYS_mkdirat, AT_FDCWD, path, mode); }

int unlink(const char *path) { return fails(path, 0) ? -1 : syscall(SYS_unlinkat, AT_FDCWD, path, 0); }

int rename(const char *from, const char *to) {
    return fails(to, 0) ? -1 : syscall(SYS_renameat2, AT_FDCWD, from, AT_FDCWD, to, 0);
}
