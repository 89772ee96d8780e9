/*
 * pgthaw's backup engine, for applications that keep the backups themselves.
 *
 * Ownership
 *   - All that you pass to a function stays yours, and is not used once the function has returned.
 *   - All that the library passes to a callback is valid until that callback returns. Copy what you keep.
 *   - What a callback returns is described with that callback.
 *
 * A string that is NULL or empty is not given. Start each structure from zeros. A function that fails returns false
 * or 0, and has told the error logger why. No panic or exception leaves the library, and none may enter it.
 *
 * The callbacks of one call are run one at a time, but on any thread. Loggers may be called from several at once.
 * Calls may run side by side; do not merge or remove backups that another call is using.
 * While it reads a backup, a call keeps its tables and hashes in a temporary file in TMPDIR.
 */
#ifndef PROBACKUP_LIB_H
#define PROBACKUP_LIB_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef uint32_t BackupTimeLineID;
typedef uint64_t BackupXLogRecPtr;
/* Microseconds since 2000-01-01 00:00 UTC, as in PostgreSQL; 0 for none. */
typedef int64_t BackupTimestampTz;
typedef uint32_t BackupTransactionId;
typedef uint32_t BackupMultiXactId;

typedef enum BackupStatus {
    BACKUP_STATUS_INVALID = 0,
    BACKUP_STATUS_OK, /* complete and validated */
    BACKUP_STATUS_ERROR,
    BACKUP_STATUS_RUNNING,
    BACKUP_STATUS_MERGING,
    BACKUP_STATUS_MERGED,
    BACKUP_STATUS_DELETING, /* a merge has replaced it, and you may remove it */
    BACKUP_STATUS_DELETED,
    BACKUP_STATUS_DONE,   /* complete, not validated */
    BACKUP_STATUS_ORPHAN, /* an ancestor is corrupt */
    BACKUP_STATUS_CORRUPT
} BackupStatus;

typedef enum BackupMode {
    BACKUP_MODE_INVALID = 0,
    BACKUP_MODE_DIFF_PAGE,   /* from the WAL summaries of PostgreSQL 17 and later */
    BACKUP_MODE_DIFF_PTRACK, /* from the ptrack extension */
    BACKUP_MODE_DIFF_DELTA,  /* by comparing contents; works everywhere */
    BACKUP_MODE_DIFF_AUTO,   /* PTRACK if that is safe, or else DELTA; FULL if there is no backup yet */
    BACKUP_MODE_FULL
} BackupMode;

typedef enum CompressAlg { NONE_COMPRESS = 0, ZLIB_COMPRESS, LZ4_COMPRESS, ZSTD_COMPRESS } CompressAlg;

typedef enum {
    BACKUP_SOURCE_DIRECT,      /* reads the data directory on this machine */
    BACKUP_SOURCE_BASE_BACKUP, /* through the replication protocol; FULL and DELTA only */
    BACKUP_SOURCE_PRO_BACKUP   /* through several SQL connections */
} BackupSource;

/* A backup's metadata. Keep all of it: a merge registers it again when a backup gets another parent. */
typedef struct {
    BackupStatus backup_status;
    BackupMode backup_mode;
    char *backup_id;
    char *parent_backup_id; /* empty for a FULL backup */
    BackupTimeLineID tli;
    BackupXLogRecPtr start_lsn;
    BackupXLogRecPtr stop_lsn;
    BackupTimestampTz start_time;
    BackupTransactionId minxid;
    BackupMultiXactId minmulti;
    bool stream; /* it holds the WAL that it needs */
    bool from_replica;
    char *primary_conninfo; /* how the server was reached, without a password */
    char *note;
    uint32_t block_size;
    uint32_t wal_block_size;
    char *program_version;
    int server_version;
    size_t uncompressed_bytes;
    size_t data_bytes;
    CompressAlg compress_alg;
    int compress_level;
    BackupTimestampTz end_time;
    BackupTimestampTz end_validation_time;
    BackupSource backup_source;
    size_t wal_bytes;
} PgproBackup;

typedef struct {
    unsigned char *ptr;
    size_t len;
} c_buffer_t;

/* A backup's bytes, from the beginning. Supply read or read_one; read is used if there are both. */
typedef struct {
    /* The next block, which stays yours and must be valid until the next call; a length of 0 at the end. A NULL
     * pointer with any other length is a failure. */
    c_buffer_t (*read_one)(void *thisPointer);
    /* As read(2): up to size bytes, 0 at the end, or -1. */
    ssize_t (*read)(char *buf, size_t size, void *thisPointer);
    /* Called once, last, even after a failure. It may free this structure; the library never does. */
    void (*close)(void *thisPointer);
    void *thisPointer;
} CSource;

/* Takes a new backup's bytes. Supply write or write_one; write is used if there are both. */
typedef struct {
    /* Stores one whole block, and returns size; anything less, or (size_t)-1, is a failure. */
    size_t (*write_one)(uint8_t *buf, size_t size, void *thisPointer);
    /* As write(2): how many bytes were taken, or -1. */
    ssize_t (*write)(char *buf, size_t size, void *thisPointer);
    /* As for a source. Make the bytes durable here. It cannot report a failure, so validate afterwards. */
    void (*close)(void *thisPointer);
    void *thisPointer;
} CSink;

typedef struct {
    /* Opens a new backup, or returns NULL. If the call then fails, nothing is registered: discard the bytes. */
    CSink *(*get_sink_for_backup)(const char *backup_id, void *thisPointer);
    /* Opens a backup from its beginning, or returns NULL. One call may ask twice for the same backup. */
    CSource *(*get_source_for_backup)(const char *backup_id, void *thisPointer);
    /* Stores a backup's metadata, in place of any with that id. No string in it is NULL. */
    void (*register_backup)(PgproBackup *backup, void *thisPointer);
    /* Returns a backup's metadata, or NULL. It stays yours; the library hands it back to free_backup. */
    PgproBackup *(*get_backup_by_id)(const char *backup_id, void *thisPointer);
    void (*free_backup)(PgproBackup *backup, void *thisPointer);
    /* Returns every id in an array that ends with NULL, or NULL for a failure. The array and its strings become the
     * library's, which passes them to free(3). */
    char **(*list_backup_ids)(void *thisPointer);
    bool (*write_backup_status)(const char *backup_id, BackupStatus status, void *thisPointer);
    void *thisPointer;
} MetadataProviderLib;

/* What is not given comes from the environment, as for libpq. */
typedef struct connectOptionsLib {
    const char *pgdatabase;
    const char *pghost;
    const char *pgport;
    const char *pguser;
    const char *password;
} ConnectOptionsLib;

typedef struct backupOptionsLib {
    int num_threads; /* 0 for one on each core */
    BackupMode backup_mode;
    BackupSource backup_source;
    const char *pgdata;           /* for DIRECT */
    const char *backup_id;        /* by default the time */
    const char *parent_backup_id; /* by default the newest usable backup */
    const char *replication_slot; /* by default a temporary one */
    bool create_slot;
    const char *backup_note;
    bool stream_wal; /* otherwise the WAL is left to the server's archive_command, and to you */
    bool progress;
    const char *external_dir_str; /* absolute paths, joined by ":" */
    bool verify_checksums;        /* of the server's pages */
    CompressAlg compress_alg;
    int compress_level;       /* 0 for the codec's usual one */
    uint32_t archive_timeout; /* seconds to wait for WAL; 0 for 300 */
} BackupOptionsLib;

/* validate uses num_threads, backup_id, progress and verify_checksums. */
typedef struct restoreOptionsLib {
    int num_threads;
    const char *pgdata; /* empty or new */
    char *backup_id;    /* by default the newest usable backup */
    bool progress;
    bool skip_external_dirs;
    const char *external_mapping; /* OLD=NEW, joined by ":" */
    const char *tablespace_mapping;
    bool verify_checksums; /* validate: compare each page with its hash, besides the checksums; restore always does */
    /* Lines of configuration, or else a bare restore_command. With this or a signal, recovery is yours. */
    const char *config_content;
    bool need_recovery_signal;
    bool need_standby_signal;
    bool no_sync;
} RestoreOptionsLib;

typedef struct mergeOptionsLib {
    int num_threads;
    const char *pgdata;           /* not needed: a merge restores nothing */
    const char *backup_id;        /* the newest backup to merge, unless interval is set */
    const char *target_backup_id; /* the new backup's id; by default the time */
    bool progress;
    const char *merge_from_id; /* the oldest backup to merge; by default the FULL */
    int interval; /* with only one of those two ids: merge that backup and the later ones within this many hours */
} MergeOptionsLib;

/* Is given one message, without a line break at its end. */
typedef void (*Logger)(const char *message);

/* Backs up a running server, and registers the backup as DONE. */
bool backup(ConnectOptionsLib *conn_opt, BackupOptionsLib *backup_opt, MetadataProviderLib *metadata);

/* Restores a backup into a directory on this machine. If it fails, it removes what it has written. */
bool restore(RestoreOptionsLib *restore_opt, MetadataProviderLib *metadata);

/* Reads a backup, and with withParents its ancestors, and sets each one's status to OK, CORRUPT or ORPHAN. */
bool validate(RestoreOptionsLib *restore_opt, MetadataProviderLib *metadata, bool withParents);

/* Writes a run of backups as one, reads that back and registers it. The children of the newest are registered again
 * with it as their parent. The originals that no other backup needs then get the status DELETING. */
bool merge(MergeOptionsLib *merge_opt, MetadataProviderLib *metadata);

/* Returns the server's system identifier, or 0. */
uint64_t identify_system(ConnectOptionsLib *conn_opt);

/* For the whole process; NULL drops those messages. Until it is called, warnings and errors go to stderr. */
void set_probackup_logger(Logger info, Logger warning, Logger error);

#ifdef __cplusplus
}
#endif

#endif
