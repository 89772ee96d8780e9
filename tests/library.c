/* The example's storage, behind callbacks that work in blocks and can be made to fail. Variables set the options. */
#define main example_main
#include "files.c"
#undef main

static long number(const char *name, long otherwise) { return getenv(name) ? atol(getenv(name)) : otherwise; }

static long calls_left;

static size_t write_block(uint8_t *bytes, size_t len, void *stream) {
    return calls_left-- == 0 ? len - 1 : (size_t)write_stream((char *)bytes, len, stream);
}

static c_buffer_t read_block(void *stream) {
    static unsigned char block[10007];
    if (calls_left-- == 0) return (c_buffer_t){NULL, 1};
    return (c_buffer_t){block, read_stream((char *)block, sizeof block, stream)};
}

static CSink *block_sink(const char *id, void *directory) {
    CSink *sink = get_sink(id, directory);
    if (sink) sink->write = NULL, sink->write_one = write_block;
    return sink;
}

static CSource *block_source(const char *id, void *directory) {
    CSource *source = get_source(id, directory);
    if (source) source->read = NULL, source->read_one = read_block;
    return source;
}

static void forget(PgproBackup *backup, void *directory) { (void)backup, (void)directory; }

static PgproBackup *find_nothing(const char *id, void *directory) { return (void)id, (void)directory, NULL; }

int main(int argc, char **argv) {
    DIR *directory = opendir("kept");
    MetadataProviderLib provider = {
        block_sink, block_source, register_backup, get_backup, free_backup, list_ids, write_status, directory,
    };
    ConnectOptionsLib server = {0};
    BackupOptionsLib taking = {
        .backup_mode = number("MODE", BACKUP_MODE_FULL),
        .backup_source = number("SOURCE", BACKUP_SOURCE_BASE_BACKUP),
        .backup_id = argv[2],
        .stream_wal = number("STREAM", 1),
        .compress_alg = LZ4_COMPRESS,
    };
    RestoreOptionsLib reading = {.pgdata = "restored", .backup_id = argv[2], .config_content = getenv("CONFIG")};
    if (getenv("FORGETFUL")) provider.register_backup = forget;
    if (getenv("BLIND")) provider.get_backup_by_id = find_nothing;
    calls_left = number("FAIL_AFTER", -1);
    if (argc < 3) return backup(NULL, NULL, NULL) || restore(&reading, &(MetadataProviderLib){0});
    if (strcmp(argv[1], "backup") == 0) return !backup(&server, &taking, &provider);
    if (strcmp(argv[1], "restore") == 0) return !restore(&reading, &provider);
    if (strcmp(argv[1], "validate") == 0) return !validate(&reading, &provider, true);
    if (strcmp(argv[1], "merge") == 0) return !merge(&(MergeOptionsLib){.backup_id = argv[2]}, &provider);
    PgproBackup *found = get_backup(argv[2], directory);
    printf("%d %d %s\n", found->backup_status, found->backup_mode, found->parent_backup_id);
}
