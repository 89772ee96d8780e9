/*
 * Keeps backups in a directory of its own: ID.data has the bytes, and ID.meta the metadata.
 *
 *     cc files.c $(pkg-config --cflags --libs pgprobackup) -o files
 *     ./files DIRECTORY identify
 *     ./files DIRECTORY full ID PGDATA
 *     ./files DIRECTORY delta ID PGDATA
 *     ./files DIRECTORY validate ID
 *     ./files DIRECTORY merge ID NEW_ID [OLDEST_ID]
 *     ./files DIRECTORY restore ID NEW_PGDATA
 *
 * PGHOST, PGPORT and PGUSER say where the server is.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <probackup_lib.h>

/* Set where a callback has no way to tell the library of a failure. */
static bool has_failed;

static int open_in(void *directory, const char *id, const char *suffix, int flags) {
    char name[NAME_MAX];
    snprintf(name, sizeof name, "%s%s", id, suffix);
    return openat(dirfd(directory), name, flags | O_CLOEXEC, 0600);
}

typedef struct {
    CSink sink;
    CSource source;
    int fd;
} Stream;

static ssize_t write_stream(char *bytes, size_t len, void *stream) { return write(((Stream *)stream)->fd, bytes, len); }

static ssize_t read_stream(char *bytes, size_t len, void *stream) { return read(((Stream *)stream)->fd, bytes, len); }

static void close_stream(void *stream) {
    has_failed |= close(((Stream *)stream)->fd) != 0;
    free(stream);
}

static void sync_and_close_stream(void *stream) {
    has_failed |= fsync(((Stream *)stream)->fd) != 0;
    close_stream(stream);
}

static Stream *open_stream(void *directory, const char *id, int flags) {
    Stream *stream = malloc(sizeof *stream);
    if (!stream || (stream->fd = open_in(directory, id, ".data", flags)) < 0) {
        free(stream);
        return NULL;
    }
    stream->sink = (CSink){.write = write_stream, .close = sync_and_close_stream, .thisPointer = stream};
    stream->source = (CSource){.read = read_stream, .close = close_stream, .thisPointer = stream};
    return stream;
}

static CSink *get_sink(const char *id, void *directory) {
    Stream *stream = open_stream(directory, id, O_WRONLY | O_CREAT | O_TRUNC);
    return stream ? &stream->sink : NULL;
}

static CSource *get_source(const char *id, void *directory) {
    Stream *stream = open_stream(directory, id, O_RDONLY);
    return stream ? &stream->source : NULL;
}

/* The metadata is stored as its numbers, and then its strings. */
#define EACH_NUMBER(DO) \
    DO(backup_status) DO(backup_mode) DO(tli) DO(start_lsn) DO(stop_lsn) DO(start_time) DO(minxid) DO(minmulti) \
    DO(stream) DO(from_replica) DO(block_size) DO(wal_block_size) DO(server_version) DO(uncompressed_bytes) \
    DO(data_bytes) DO(compress_alg) DO(compress_level) DO(end_time) DO(end_validation_time) DO(backup_source) \
    DO(wal_bytes)
#define WRITE(field) fwrite(&backup->field, sizeof backup->field, 1, file);
#define READ(field) is_whole &= fread(&backup->field, sizeof backup->field, 1, file) == 1;
#define STRINGS_OF(b) {&(b)->backup_id, &(b)->parent_backup_id, &(b)->primary_conninfo, &(b)->note, &(b)->program_version}

static bool save(PgproBackup *backup, void *directory) {
    char **strings[] = STRINGS_OF(backup), name[NAME_MAX];
    FILE *file = fdopen(open_in(directory, "new", ".part", O_WRONLY | O_CREAT | O_TRUNC), "w");
    if (!file) return false;
    EACH_NUMBER(WRITE)
    for (size_t i = 0; i < sizeof strings / sizeof *strings; i++) fwrite(*strings[i], strlen(*strings[i]) + 1, 1, file);
    bool is_written = fflush(file) == 0 && !ferror(file) && fsync(fileno(file)) == 0;
    int in = dirfd(directory);
    snprintf(name, sizeof name, "%s.meta", backup->backup_id);
    return fclose(file) == 0 && is_written && renameat(in, "new.part", in, name) == 0 && fsync(in) == 0;
}

static void register_backup(PgproBackup *backup, void *directory) { has_failed = has_failed || !save(backup, directory); }

static void free_backup(PgproBackup *backup, void *directory) {
    char **strings[] = STRINGS_OF(backup);
    (void)directory;
    for (size_t i = 0; i < sizeof strings / sizeof *strings; i++) free(*strings[i]);
    free(backup);
}

static PgproBackup *get_backup(const char *id, void *directory) {
    int fd = open_in(directory, id, ".meta", O_RDONLY);
    FILE *file = fd < 0 ? NULL : fdopen(fd, "r");
    if (!file) return NULL;
    PgproBackup *backup = malloc(sizeof *backup);
    if (!backup) abort();
    char **strings[] = STRINGS_OF(backup);
    bool is_whole = true;
    EACH_NUMBER(READ)
    for (size_t i = 0, room; i < sizeof strings / sizeof *strings; i++) {
        *strings[i] = NULL;
        is_whole &= getdelim(strings[i], &room, 0, file) > 0;
    }
    fclose(file);
    if (!is_whole) free_backup(backup, directory);
    return is_whole ? backup : NULL;
}

static char **list_ids(void *directory) {
    char **ids = calloc(1, sizeof *ids);
    size_t count = 0;
    rewinddir(directory);
    for (struct dirent *entry; ids && (entry = readdir(directory));) {
        char *suffix = strrchr(entry->d_name, '.');
        if (!suffix || strcmp(suffix, ".meta") != 0) continue;
        ids = realloc(ids, (count + 2) * sizeof *ids);
        if (!ids || !(ids[count++] = strndup(entry->d_name, suffix - entry->d_name))) abort();
        ids[count] = NULL;
    }
    return ids;
}

static bool remove_file(void *directory, const char *id, const char *suffix) {
    char name[NAME_MAX];
    snprintf(name, sizeof name, "%s%s", id, suffix);
    return unlinkat(dirfd(directory), name, 0) == 0;
}

static bool write_status(const char *id, BackupStatus status, void *directory) {
    if (has_failed) return false;
    if (status == BACKUP_STATUS_DELETING) return remove_file(directory, id, ".meta") && remove_file(directory, id, ".data");
    PgproBackup *backup = get_backup(id, directory);
    if (!backup) return false;
    backup->backup_status = status;
    bool is_saved = save(backup, directory);
    free_backup(backup, directory);
    return is_saved;
}

static void print(const char *message) { fprintf(stderr, "%s\n", message); }

static bool run(MetadataProviderLib *provider, const char *command, char *id, const char *third, const char *fourth) {
    ConnectOptionsLib server = {0};
    BackupOptionsLib taking = {
        .backup_mode = strcmp(command, "full") == 0 ? BACKUP_MODE_FULL : BACKUP_MODE_DIFF_DELTA,
        .backup_source = BACKUP_SOURCE_DIRECT,
        .pgdata = third,
        .backup_id = id,
        .stream_wal = true,
        .verify_checksums = true,
        .compress_alg = ZSTD_COMPRESS,
        .compress_level = 1,
    };
    RestoreOptionsLib reading = {.pgdata = third, .backup_id = id, .verify_checksums = true};
    MergeOptionsLib merging = {.backup_id = id, .target_backup_id = third, .merge_from_id = fourth};

    if (strcmp(command, "identify") == 0) {
        uint64_t identifier = identify_system(&server);
        return identifier != 0 && printf("%" PRIu64 "\n", identifier) > 0;
    }
    if (strcmp(command, "full") == 0 || strcmp(command, "delta") == 0) return backup(&server, &taking, provider);
    if (strcmp(command, "validate") == 0) return validate(&reading, provider, true);
    if (strcmp(command, "merge") == 0) return merge(&merging, provider);
    if (strcmp(command, "restore") == 0) return restore(&reading, provider);
    print("unknown command");
    return false;
}

int main(int argc, char **argv) {
    char *words[6] = {0};
    memcpy(words, argv, (argc < 6 ? argc : 6) * sizeof *argv);
    DIR *directory = argc < 3 ? NULL : opendir(words[1]);
    if (!directory) {
        print("usage: files DIRECTORY identify | full | delta | validate | merge | restore ...");
        return 2;
    }
    MetadataProviderLib provider = {
        get_sink, get_source, register_backup, get_backup, free_backup, list_ids, write_status, directory,
    };
    set_probackup_logger(print, print, print);
    bool is_done = run(&provider, words[2], words[3], words[4], words[5]);
    closedir(directory);
    if (has_failed) print("a file could not be saved");
    return is_done && !has_failed ? 0 : 1;
}
